"""Set another clock against this host's steady one, by time stamps that can only arrive late."""

import math

DRIFT = 1e-3  # the two clocks' rates differ by less
LATE_S = 0.5  # more than a port or a busy host usually adds
PACED_S = 2.0


class ClockOffset:
    """The least late stamp is believed. Stamps that waited, as during a stall, come in a rush and catch up.

    Only if they stay equally late has the other clock been set back.
    """

    def __init__(self) -> None:
        self.offset_s: float | None = None  # of the other clock over the steady one
        self._stamp_s = -math.inf
        self._arrived_s = 0.0
        self._late: tuple[float, float] | None = None  # an offset that has stayed too low, and since when

    def add(self, stamp_s: float, arrived_s: float) -> float:
        """Returns how long this stamp has waited."""
        offset_s = stamp_s - arrived_s
        if self.offset_s is None or stamp_s < self._stamp_s or self._stays_late(offset_s, arrived_s):
            self.offset_s = offset_s
        self.offset_s = max(offset_s, self.offset_s - DRIFT * (arrived_s - self._arrived_s))
        self._stamp_s, self._arrived_s = stamp_s, arrived_s
        return self.offset_s - offset_s

    def _stays_late(self, offset_s: float, arrived_s: float) -> bool:
        assert self.offset_s is not None
        if offset_s > self.offset_s - LATE_S:
            self._late = None
            return False
        if self._late is None or abs(offset_s - self._late[0]) > LATE_S:
            self._late = offset_s, arrived_s
        return arrived_s - self._late[1] >= PACED_S
