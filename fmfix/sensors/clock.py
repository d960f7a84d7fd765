"""The clock that dates the fixes, by which a sensor's reports are dated too."""

import math
import time

from receiver.block import Batch
from receiver.coding.frame import end_time_s

DRIFT = 1e-3  # the two clocks' rates differ by less
LATE_S = 0.5  # more than a port or a busy host usually adds
PACED_S = 2.0


class ClockOffset:
    """Of another clock against this host's steady one, by time stamps that can only arrive late.

    The least late stamp is believed. Stamps that waited, as during a stall, come in a rush and catch up.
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


class FixClock:
    """It is the server's clock, as the mobile's own blocks bear it. Until they do, it is this host's."""

    def __init__(self) -> None:
        self._blocks = ClockOffset()
        self.utc_lead_s = 0.0  # of UTC over the blocks' clock

    @property
    def leads_s(self) -> tuple[float, float]:
        """Over the steady clock: of this clock, and of this host's wall clock.

        The second steps when a laptop has slept, since the steady clock stood still meanwhile.
        """
        wall_s, blocks_s = time.time() - time.perf_counter(), self._blocks.offset_s
        return wall_s if blocks_s is None else blocks_s + self.utc_lead_s, wall_s

    @property
    def utc_s(self) -> float:
        return time.perf_counter() + self.leads_s[0]

    def note_blocks(self, batch: Batch) -> None:
        """The mobile's own, which have just been made."""
        if batch[0].header.time_s is not None:
            self._blocks.add(end_time_s(batch), time.perf_counter())
