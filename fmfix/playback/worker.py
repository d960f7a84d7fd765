"""Run a generator on another core. Threads gain nothing here: they queue for the interpreter."""

import pickle
import subprocess
import sys
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from typing import IO, Any, TypeVar, cast

from hardware.errors import InputError

AHEAD_BYTES = 1 << 20  # the pipe's size, which bounds how far the worker runs ahead
# It takes its parent's import path, so that both run the same fmfix.
START = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); from fmfix.playback.worker import"
    " work; work()"
)
# A child in a session or group of its own leaves Ctrl-C to its parent. Each system ignores the other's way.
APART: dict[str, Any] = {
    "start_new_session": True,
    "creationflags": getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
}
Item = TypeVar("Item")


def in_worker(function: Callable[..., Iterator[Item]], *arguments: object) -> Generator[Item, None, None]:
    pipe = subprocess.PIPE
    with subprocess.Popen(
        [sys.executable, "-P", "-c", START],
        stdin=pipe,
        stdout=pipe,
        pipesize=AHEAD_BYTES,
        **APART,
    ) as process:
        try:
            with cast(IO[bytes], process.stdin) as orders:
                orders.write(pickle.dumps(sys.path) + pickle.dumps((function, arguments)))
            while (item := pickle.load(cast(IO[bytes], process.stdout))) is not None:
                if isinstance(item, Exception):
                    raise item
                yield item
        except (EOFError, pickle.UnpicklingError):
            raise InputError(
                "the process that reads the recordings has died; free some memory, and try again"
            ) from None
        finally:
            process.kill()


def work() -> None:
    function, arguments = pickle.load(sys.stdin.buffer)
    ending: Exception | None = None
    with suppress(BrokenPipeError), open(sys.stdout.fileno(), "wb", closefd=False) as results:
        try:
            for item in function(*arguments):
                pickle.dump(item, results, pickle.HIGHEST_PROTOCOL)
        except Exception as error:
            ending = error
        pickle.dump(ending, results)
