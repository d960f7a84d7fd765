"""When each sample was taken, from nothing but the times at which buffers arrive."""

import math
from collections import deque

MEMORY_S = 2.0
RECENT_S = 0.15
LOSS_S = 0.005  # the least delay in two seconds wanders by less, and a crystal adds 0.3 ms


class SampleClock:
    """A buffer can only be late, so the least late one is believed. If all turn late, samples were lost."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._zeros: deque[tuple[float, float]] = (
            deque()
        )  # arrival, and the time of sample zero by it; rising
        self.zero_s = math.inf
        self.lag_s = 0.0  # how late the latest buffers all were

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
        self.lag_s = next(zero for at_s, zero in zeros if at_s > arrived_s - RECENT_S) - self.zero_s
        return round(risen_s * self._rate_hz) if risen_s > LOSS_S else 0

    def time_s(self, index: int) -> float:
        return self.zero_s + index / self._rate_hz

    def index(self, time_s: float) -> float:
        return (time_s - self.zero_s) * self._rate_hz
