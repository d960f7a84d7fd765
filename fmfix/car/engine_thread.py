"""Run the engine beside the receiver. A search takes a tenth of a second, and a hop cannot wait."""

import queue
import threading
from collections.abc import Callable, Generator
from contextlib import suppress

from fmfix.files.block_log import LogWriter, logged
from fmfix.playback.replaying import fixes_of
from fusion.engine import Engine, Event
from fusion.fix import Fix

QUEUE = 300  # events, or about eight seconds; a computer that falls further behind drops them


class EngineThread:
    def __init__(self, engine: Engine, show: Callable[[Fix], None], log: LogWriter | None) -> None:
        self.engine = engine
        self.failure: Exception | None = None  # that has ended the thread
        self._events: queue.Queue[Event | None] = queue.Queue(QUEUE)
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
            self.failure = failure

    def feed(self, event: Event) -> None:
        with suppress(queue.Full):
            self._events.put_nowait(event)

    def close(self) -> None:
        """Waits for the last fixes."""
        while self._thread.is_alive():
            with suppress(queue.Full):
                self._events.put(None, timeout=0.1)
                self._thread.join()
