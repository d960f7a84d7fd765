"""Notice that the two dongles are swapped, which would mirror every fix about the reference."""

from collections.abc import Sequence

from fusion.measurement import ChannelMeasurement
from fusion.ranging.travel import TravelWatch

# Physics:
FADING_DEPTH = 3e-4  # at a walk, the level swings by more than these 0.15 dB in most runs
# Design:
STEADIER = 10.0  # a receiver is the steady one if it fades this many times less than the other
LEAST_RUNS = 4
# A car that stops shows nothing, so a swap is remembered. Each second of evidence buys this many of memory.
MEMORY_PER_SECOND = 3.0
LONGEST_MEMORY_S = 300.0

SWAPPED = (
    "the reference fades as if it moved, and the mobile is steady: the two are swapped; exchange "
    "their sources"
)


class SwapWatch:
    def __init__(self) -> None:
        self._travel = TravelWatch()
        self._memory_s = 0.0

    def swapped(self, measurements: Sequence[ChannelMeasurement], seconds: float) -> bool:
        """From the measurements of an epoch that lasted this long."""
        self._memory_s = max(0.0, self._memory_s - seconds)
        if not measurements:
            return self._memory_s > 0
        self._travel.add(measurements)
        # A lorry at the reference fades it too, but one of the two receivers must really have travelled.
        if self._travel.fastest_m_s(measurements[-1].at_s):
            if _only_one_fades(measurements, side=0):
                self._memory_s = min(self._memory_s + (1 + MEMORY_PER_SECOND) * seconds, LONGEST_MEMORY_S)
            elif _only_one_fades(measurements, side=1):
                self._memory_s = 0.0
        return self._memory_s > 0


def _only_one_fades(measurements: Sequence[ChannelMeasurement], side: int) -> bool:
    """`side` is 0 for the reference, and 1 for the mobile."""
    count = sum(
        m.fading_depths[side] > max(FADING_DEPTH, STEADIER * m.fading_depths[1 - side]) for m in measurements
    )
    return count >= max(LEAST_RUNS, len(measurements) / 2)
