"""fmfix demo: a server and two daemons as processes of their own, on simulated air."""

import logging
import subprocess
import sys
import tempfile
import threading
import time
from argparse import ArgumentParser, Namespace
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, cast

import msgspec

from fmfix.cli.groups.files import refuse_inputs_as_outputs
from fmfix.cli.groups.readouts import add_readouts, open_readouts
from fmfix.cli.groups.scene import add_scene, with_listed
from fmfix.cli.groups.stopping import add_seconds, stop_signal
from fmfix.files.scenario import driving, on_ground, read_scenario, scenario_of, scenario_text, site_of, town
from fmfix.files.site import read_site, site_text
from fmfix.playback.worker import APART
from fmfix.simulator.pair import truth_of
from fusion.fix import Fix
from hardware.errors import InputError

log = logging.getLogger(__name__)

START_S = 30.0  # for the processes to start, on the slowest host
LISTENING = "listening on "
# A child ends with its standard input, so not even a killed demo leaves one behind.
# On Windows a thread that waits on that input would block the loading of libraries.
CHILD = (
    "import os, signal, sys, threading; from fmfix.cli import main; os.name == 'posix' and threading.Thread("
    "target=lambda: (os.read(0, 1), os.kill(os.getpid(), signal.SIGTERM)), daemon=True).start();"
    " sys.exit(main())"
)


def add_flags(parser: ArgumentParser) -> None:
    add_seconds(parser, "how many seconds to run for (default 10)", 10.0)
    add_scene(parser, "open")
    add_readouts(parser)


class Child:
    def __init__(self, *arguments: str) -> None:
        pipe = subprocess.PIPE
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", CHILD, *arguments],
            stdin=pipe,
            stdout=pipe,
            stderr=pipe,
            encoding="utf-8",
            errors="replace",
            **APART,
        )
        self.output, self._errors = cast(IO[str], self.process.stdout), cast(IO[str], self.process.stderr)
        self._said: deque[str] = deque(["no reason given"], maxlen=1)

    def address(self) -> str:
        for line in self._errors:
            if line.startswith(LISTENING):
                return line.removeprefix(LISTENING).strip()
            self._said.append(line)
        raise self.failure()

    def drain(self) -> None:
        threading.Thread(target=self._said.extend, args=(self._errors,), daemon=True).start()

    def failure(self) -> InputError:
        return InputError(f"a process of the demo has stopped: {self._said[0].strip()}")


@contextmanager
def _child(*arguments: str) -> Iterator[Child]:
    child = Child(*arguments)
    try:
        yield child
    finally:
        child.process.terminate()
        try:
            child.process.wait(5)
        except subprocess.TimeoutExpired:
            child.process.kill()
            child.process.wait()


def run(args: Namespace) -> int:
    scenario = read_scenario(args.scenario) if args.scenario else town(moving=True)
    if args.site:
        scenario = driving(scenario_of(read_site(args.site), 0, 0.0))
    if args.ground or not args.scenario:
        scenario = on_ground(scenario, args.ground or "open")
    scenario = msgspec.structs.replace(with_listed(args, scenario), start_unix_s=time.time())
    refuse_inputs_as_outputs([args.scenario, args.site, args.list], [args.output])
    site, truth = site_of(scenario), truth_of(scenario, args.seconds + START_S)
    log.info(
        "simulated air: %d stations, two dongles with their own crystals, and a server", len(site.stations)
    )
    with ExitStack() as stack:
        stop = stack.enter_context(stop_signal())
        hub = stack.enter_context(open_readouts(args, site, "fmfix demo (simulated)", 1.0, truth=True))
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fmfix-demo-")))
        (folder / "site.toml").write_text(site_text(site, "simulated"), "utf-8")
        (folder / "air.toml").write_text(scenario_text(scenario), "utf-8")
        server = stack.enter_context(
            _child(
                "serve",
                str(folder / "site.toml"),
                "--bind",
                "127.0.0.1:0",
                "--format",
                "jsonl",
                "--rate",
                str(scenario.rate_hz),
            )
        )
        source = "--server", server.address(), "--source", f"sim:{folder / 'air.toml'}"
        children = [
            server,
            *(stack.enter_context(_child("receive", role, *source)) for role in ("reference", "mobile")),
        ]
        for child in children:
            child.drain()
        until_s, begun = time.monotonic() + START_S, False
        for line in server.output:
            fix = msgspec.json.decode(line, type=Fix)
            if not begun and fix.stations:
                until_s, begun = time.monotonic() + args.seconds - 1.5, True
            hub.show(truth.scored(fix))
            late = time.monotonic() > until_s + (3 if hub.exit_code else 0)
            if stop.is_set() or late or any(child.process.poll() is not None for child in children):
                break
        for child in children:
            if child.process.poll() is not None:
                raise child.failure()
    return hub.exit_code
