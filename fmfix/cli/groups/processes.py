"""How a command that runs on comes to its end, and the other commands that it runs as its own processes."""

import logging
import signal
import subprocess
import sys
import threading
from argparse import ArgumentParser
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import IO, Any, cast

from fmfix.cli import BAD_INPUT
from fmfix.cli.values import between
from hardware.errors import InputError
from receiver.daemon import ENDED

log = logging.getLogger(__name__)

# Windows has no SIGTERM from outside, and sends SIGBREAK for Ctrl-Break.
STOPPING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]

RESTART_S = 1.0
# A child in a session or group of its own leaves Ctrl-C to its parent. Each system ignores the other's way.
APART: dict[str, Any] = {
    "start_new_session": True,
    "creationflags": getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
}
# A child ends with its standard input, so not even a killed parent leaves one behind.
# On Windows a thread that waits on that input would block the loading of libraries.
CHILD = (
    "import os, signal, sys, threading; from fmfix.cli import main; os.name == 'posix' and threading.Thread("
    "target=lambda: (os.read(0, 1), os.kill(os.getpid(), signal.SIGTERM)), daemon=True).start();"
    " sys.exit(main())"
)


def add_seconds(parser: ArgumentParser, text: str, default: float | None = None) -> None:
    parser.add_argument("--seconds", type=between(0.1, 86_400), default=default, help=text)


@contextmanager
def stop_signal() -> Iterator[threading.Event]:
    """Ctrl-C and SIGTERM set the event, so that a loop ends between two writes. A second one interrupts."""
    stop = threading.Event()

    def handle(number: int, frame: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        # From a thread, because the interrupted code may hold the event's lock.
        threading.Thread(target=stop.set).start()

    previous = {number: signal.signal(number, handle) for number in STOPPING}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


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

    def remarks(self) -> Iterator[str]:
        for line in self._errors:
            self._said.append(line.strip())
            yield self._said[0]

    def drain(self) -> None:
        threading.Thread(target=deque, args=(self.remarks(), 0), daemon=True).start()

    @property
    def last_remark(self) -> str:
        return self._said[0]

    def close(self) -> None:
        self.process.terminate()
        try:
            self.process.wait(5)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()


@contextmanager
def kept_running(title: str, arguments: Sequence[str], give_up: Callable[[], None]) -> Iterator[None]:
    """A receiver that is started again when it dies. Bad input at its first start ends this command too."""
    done, lock, failures = threading.Event(), threading.Lock(), list[str]()
    children = deque([Child(*arguments)], maxlen=1)

    def watch() -> None:
        first = True
        while True:
            with closing(child := children[0]):
                for remark in child.remarks():
                    if not (first := first and not remark.endswith(": connected")):
                        log.info("%s: %s", title, remark)
                code = child.process.wait()
            if code == BAD_INPUT and first:
                failures.append(child.last_remark)
                give_up()
            # A signal also ends a receiver with status 0, but only the end of its source is meant to.
            if (code == 0 and child.last_remark.endswith(ENDED)) or failures or done.wait(RESTART_S):
                return
            with lock:
                if done.is_set():
                    return
                log.warning("%s: has died; starting it again", title)
                children.append(Child(*arguments))

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield
    finally:
        with lock:
            done.set()
        children[0].close()
        thread.join(5)
    if failures:
        raise InputError(f"{title}: {failures[0]}")
