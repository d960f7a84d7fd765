"""When each sample was taken, from nothing but the times at which buffers arrive."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

from hardware.source import Chunk

MEMORY_S = 2.0
RECENT_S = 0.15
STALL_S, PACED_S = 0.08, 0.1
STARTING_S = 0.06  # buffers that waited come at least a tenth too fast, and so gain LOSS_S within this
LOSS_S = 0.005  # the least delay in two seconds wanders by less, and a crystal adds 0.3 ms


class SampleClock:
    """A buffer can only be late, so the least late one is believed. If all turn late, samples were lost."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._zeros = deque[tuple[float, float]]()  # arrival, and the time of sample zero by it; rising
        self.zero_s = math.inf
        self.lag_s = 0.0  # how late the latest buffers all were
        self._steady = (-math.inf, 0.0)  # since when that has stayed about the same, and what it was then
        self._lost_s = 0.0
        self._start = (0.0, 0.0, math.inf)  # where the zero last fell: arrival, count's time, zero
        self.started = False  # a buffer has come on time, so a moment can be turned into a count

    def arrive(self, end_index: int, arrived_s: float) -> int:
        """Returns the number of samples that have turned out to be missing."""
        zeros, zero_s = self._zeros, arrived_s - end_index / self._rate_hz
        while zeros and zeros[-1][1] >= zero_s:
            zeros.pop()
        zeros.append((arrived_s, zero_s))
        # After a stall, the buffers that waited come in a rush. Judge only when that is over.
        while (
            len(zeros) > 1 and zeros[0][0] < arrived_s - MEMORY_S and zeros[1][0] < arrived_s - MEMORY_S / 4
        ):
            zeros.popleft()
        risen_s, self.zero_s = zeros[0][1] - self.zero_s, zeros[0][1]
        self._watch_start(end_index / self._rate_hz, arrived_s)
        self.lag_s = next(zero for at_s, zero in zeros if at_s > arrived_s - RECENT_S) - self.zero_s
        if abs(self.lag_s - self._steady[1]) > 0.1 * self._steady[1] + LOSS_S:
            self._steady = arrived_s, self.lag_s
        # Buffers that waited come in a rush. Late ones that come at the radio's pace follow a loss.
        if self.lag_s < STALL_S or arrived_s - self._steady[0] > PACED_S:
            self._lost_s = self.lag_s if self.lag_s >= STALL_S else 0.0
        self._lost_s = min(self._lost_s, self.lag_s)
        return round(risen_s * self._rate_hz) if risen_s > LOSS_S else 0

    def _watch_start(self, counted_s: float, arrived_s: float) -> None:
        """The first buffers may all have waited. Then each comes sooner than the last one foretold."""
        if self.zero_s < self._start[2] - LOSS_S:
            self._start = arrived_s, counted_s, self.zero_s
        self.started |= min(arrived_s - self._start[0], counted_s - self._start[1]) >= STARTING_S

    def time_s(self, index: int) -> float:
        return self.zero_s + index / self._rate_hz

    def date_s(self, index: int) -> float:
        """The same, but with a large loss allowed for long before it is certain. This dates the fixes."""
        return self.time_s(index) + self._lost_s

    def index(self, time_s: float) -> float:
        return (time_s - self.zero_s) * self._rate_hz


def dated(arrivals: Iterable[tuple[Chunk, float]], rate_hz: float, shift_s: float = 0.0) -> Iterator[Chunk]:
    """Chunks that come at a radio's pace, on this host's steady clock plus `shift_s`."""
    clock, lost, tuning = SampleClock(rate_hz), 0, 0
    for chunk, arrived_s in arrivals:
        missing = clock.arrive(chunk.index + len(chunk.iq), arrived_s)
        lost, tuning = lost + missing, tuning + bool(missing)
        yield replace(chunk, time_s=clock.date_s(chunk.index) + shift_s, tuning=tuning, lost=lost)
