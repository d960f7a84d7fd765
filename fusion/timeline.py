"""The engine's sense of time, which comes from the ticks and from the reference's count of samples."""

import math

from fusion.events import Tick


class Timeline:
    def __init__(self) -> None:
        self.tick: Tick | None = None  # the latest; a replay of recordings has none
        self._first_sample_s: float | None = None  # of the reference, on the ticks' clock
        self._zero_s = 0.0  # the elapsed time at sample zero of the reference's present count
        self._reference_heard_s = -math.inf
        self._reported_s = -math.inf

    @property
    def _now_s(self) -> float:
        return self.tick.monotonic_s if self.tick else 0.0

    def add_tick(self, tick: Tick) -> None:
        if self.tick is None:
            self._reported_s = tick.monotonic_s
        self.tick = tick

    def hear_reference(self) -> None:
        self._reference_heard_s = self._now_s

    def begin_count(self, first_s: float, previous_end_s: float | None) -> None:
        """The reference counts afresh. Both times are by its own count: the new one, and the last."""
        if self._first_sample_s is None or previous_end_s is None:
            self._first_sample_s = self._now_s - first_s
        else:
            self._zero_s = max(self._zero_s + previous_end_s, self._now_s - self._first_sample_s) - first_s

    @property
    def reference_silent_s(self) -> float:
        return self._now_s - self._reference_heard_s

    def report_due(self, interval_s: float) -> bool:
        """True once in each interval of the ticks' time."""
        if 0 <= self._now_s - self._reported_s < interval_s:
            return False
        self._reported_s = self._now_s
        return True

    def elapsed_s(self, counted_s: float) -> float:
        """Since the reference's very first sample, from a time in its present count."""
        return round(self._zero_s + counted_s, 4)

    @property
    def elapsed_now_s(self) -> float:
        return 0.0 if self._first_sample_s is None else round(self._now_s - self._first_sample_s, 3)

    def utc_s(self, block_time_s: float | None) -> float | None:
        """The server's wall clock may have been set since it began to stamp the blocks."""
        if block_time_s is None or self.tick is None:
            return block_time_s
        return block_time_s + self.tick.utc_lead_s
