"""Real fmfix processes on simulated signals, for the tests and the benchmarks."""

import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any

import msgspec

from fmfix.files.scenario import scenario_text, site_of, town
from fmfix.files.site import site_text
from fmfix.simulator.pair import truth_of
from fusion.fix import Fix
from hardware.sim.scenario import Scenario

FMFIX = (sys.executable, "-m", "fmfix")
Env = dict[str, str] | None


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as sock:
        return sock.getsockname()[1]


def wait_for(condition: Callable[[], Any], seconds: float = 30, about: Callable[[], str] = lambda: "") -> Any:
    until_s = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > until_s:
            raise TimeoutError(f"not within {seconds} s\n{about()}")
        time.sleep(0.02)
    return result


def cpu_s(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


class Process:
    """Keeps each line of its output with the time at which it came."""

    def __init__(self, command: Sequence[object], env: Env = None, stdin: Any = None) -> None:
        pipe = subprocess.PIPE
        self.popen = subprocess.Popen(
            list(map(str, command)),
            stdin=stdin,
            stdout=pipe,
            stderr=pipe,
            env=os.environ | (env or {}),
            text=True,
            errors="replace",
        )
        self.out, self.err = list[tuple[float, str]](), list[tuple[float, str]]()
        self._readers = [
            threading.Thread(target=self._read, args=pair, daemon=True)
            for pair in ((self.popen.stdout, self.out), (self.popen.stderr, self.err))
        ]
        for reader in self._readers:
            reader.start()

    @staticmethod
    def _read(pipe: IO[str], lines: list[tuple[float, str]]) -> None:
        with pipe:
            for line in pipe:
                lines.append((time.time(), line))

    @property
    def text(self) -> str:
        return "".join(line for _, line in self.err + self.out)

    def says(self, words: str, seconds: float = 30) -> "Process":
        wait_for(lambda: words in self.text, seconds, lambda: self.text[-3000:])
        return self

    def wait(self, seconds: float = 30) -> int:
        code = self.popen.wait(seconds)
        for reader in self._readers:
            reader.join(5)
        return code

    def stop(self) -> int:
        self.popen.terminate()
        return self.wait()

    def kill(self) -> None:
        self.popen.kill()
        self.wait()

    def cpu_s(self) -> float:
        return cpu_s(self.popen.pid)


class Field:
    """A folder with a scene that began just now, and the processes that listen to it."""

    def __init__(self, folder: Path, scenario: Scenario | None = None) -> None:
        self.folder, self.processes = folder, list[Process]()
        self.address = f"127.0.0.1:{free_port()}"
        self.site, self.air = folder / "live-site.toml", folder / "air.toml"
        self.set_scene(scenario or town(moving=True))

    def set_scene(self, scenario: Scenario) -> None:
        self.scenario = msgspec.structs.replace(scenario, start_unix_s=time.time())
        self.truth = truth_of(self.scenario, 600)
        self.site.write_text(site_text(site_of(self.scenario), "simulated"), "utf-8")
        self.air.write_text(scenario_text(self.scenario), "utf-8")

    def start(self, *command: object, env: Env = None, stdin: Any = None) -> Process:
        self.processes.append(Process(command, env, stdin))
        return self.processes[-1]

    def serve(self, *flags: object, site: Path | None = None, before: Sequence[object] = ()) -> Process:
        return self.start(
            *before, *FMFIX, "serve", site or self.site, "--bind", self.address, "--format", "jsonl", *flags
        ).says("listening")

    def receive(
        self,
        role: str,
        *flags: object,
        source: str | None = None,
        env: Env = None,
        before: Sequence[object] = (),
    ) -> Process:
        return self.start(
            *before,
            *FMFIX,
            "receive",
            role,
            "--server",
            self.address,
            "--source",
            source or f"sim:{self.air}",
            *flags,
            env=env,
        )

    def epochs(self, server: Process, after_s: float = 0.0) -> list[Fix]:
        return [
            msgspec.json.decode(line, type=Fix)
            for at_s, line in list(server.out)
            if at_s > after_s and line.endswith("\n")
        ]

    def fixes(self, server: Process, after_s: float = 0.0, mobile: str | None = None) -> list[Fix]:
        return [
            self.truth.scored(f)
            for f in self.epochs(server, after_s)
            if f.status == "ok" and mobile in (None, f.mobile)
        ]

    def await_fixes(
        self,
        server: Process,
        count: int = 1,
        after_s: float = 0.0,
        mobile: str | None = None,
        seconds: float = 30,
    ) -> list[Fix]:
        wait_for(
            lambda: len(self.fixes(server, after_s, mobile)) >= count,
            seconds,
            lambda: "\n".join(p.text[-1500:] for p in self.processes),
        )
        return self.fixes(server, after_s, mobile)

    def await_stations(self, server: Process, count: int, mobile: str | None = None) -> None:
        """Waits for a fix from this many stations. A busy host loses samples, and so some dwells."""
        wait_for(
            lambda: any(sum(s.used for s in f.stations) >= count for f in self.fixes(server, mobile=mobile)),
            60,
            lambda: server.text[-3000:],
        )

    def close(self) -> None:
        for process in self.processes:
            process.kill()
