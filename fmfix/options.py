"""From parsed flags to the objects that several commands need."""

import signal
import threading
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fmfix.playback.rates import open_checked
from hardware.captures.description import Description
from hardware.captures.recording import Recording
from hardware.errors import InputError
from receiver.bandpass import Bandpass

# Windows has no SIGTERM from outside, and sends SIGBREAK for Ctrl-Break.
STOPPING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]


def description(args: Namespace, file: str = "") -> Description:
    """`file` is the prefix of the flags that hold for this capture alone."""

    def flag(name: str) -> Any:
        own = getattr(args, f"{file}_{name}", None)
        return getattr(args, name) if own is None else own

    centre_hz, second_hz, *_ = *tuple(flag("centre") or []), None, None
    return Description(
        flag("iq_format"),
        flag("rate"),
        centre_hz,
        second_hz,
        flag("start_time"),
        flag("capture_if"),
        flag("swap_iq"),
    )


def capture(args: Namespace, path: Path, file: str = "") -> Recording:
    return open_checked(path, description(args, file))


def bandpass(args: Namespace) -> Bandpass:
    try:
        return Bandpass(args.if_hz, args.if_rate)
    except ValueError as error:
        raise InputError(f"--if and --if-rate: {error}") from None


def refuse_inputs_as_outputs(inputs: list[Path | None], outputs: list[Path | None]) -> None:
    """Also refuses an output that could not be written, before any work is done."""
    taken = [path.resolve() for path in inputs if path]
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(f"{path}: is used twice, and writing would destroy it; choose another name")
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise InputError(f"{path}: is not a file in a folder that exists; choose another place")
        taken.append(path.resolve())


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
