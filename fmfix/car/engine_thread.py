"""Run the car's engine beside its receiver.

A search takes a tenth of a second, and a hop cannot wait for it.
"""

import queue
import threading
from collections.abc import Callable, Generator
from contextlib import suppress

from fmfix.files.block_log import LogWriter, logged
from fmfix.playback.replaying import fixes_of
from fusion.engine import Engine
from fusion.events import Event
from fusion.fix import Fix

QUEUE = 300  # events, or about eight seconds; a computer that falls further behind drops them


class EngineThread:
    def __init__(self, engine: Engine, show: Callable[[Fix], None], log: LogWriter | None) -> None:
        self.engine = engine
        self._events: queue.Queue[Event | None] = queue.Queue(QUEUE)
        self._failure: BaseException | None = None
        self._thread = threading.Thread(target=self._run, args=(show, log), daemon=True)
        self._thread.start()

    def _queued(self) -> Generator[Event, None, None]:
        while (event := self._events.get()) is not None:
            yield event

    def _run(self, show: Callable[[Fix], None], log: LogWriter | None) -> None:
        try:
            for fix in fixes_of(self.engine, logged(self._queued(), log)):
                show(fix)
        except Exception as failure:
            self._failure = failure

    def feed(self, event: Event) -> None:
        """Raises what the thread has raised, such as the error of an output whose disk is full."""
        self._raise_failure()
        with suppress(queue.Full):
            self._events.put_nowait(event)

    def close(self) -> None:
        """Waits for the last fixes."""
        while self._thread.is_alive():
            with suppress(queue.Full):
                self._events.put(None, timeout=0.1)
                self._thread.join()
        self._raise_failure()

    def _raise_failure(self) -> None:
        failure, self._failure = self._failure, None
        if failure:
            raise failure
