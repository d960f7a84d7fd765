"""How a command that runs on comes to its end."""

import signal
import threading
from argparse import ArgumentParser
from collections.abc import Iterator
from contextlib import contextmanager

from fmfix.cli.values import between

# Windows has no SIGTERM from outside, and sends SIGBREAK for Ctrl-Break.
STOPPING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]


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
