"""How long an epoch is, and how far the two receivers' clocks may differ."""

import math
from dataclasses import dataclass

# Physics:
SLICE_S = 0.25  # the longest run; a car's path is a parabola for this long
# Design:
LATE_S = 1.5  # allowed for the network, on top of the search
SILENT_S = 2.0  # a receiver that sends nothing for this long is gone; TCP gets over a lost packet sooner
INTERVALS_S = (0.1, 60.0)
SEARCHES_S = (0.01, 120.0)  # the buffers hold twice this of every station


@dataclass(frozen=True, slots=True)
class Timing:
    interval_s: float = 1.0
    search_s: float = 2.0

    @property
    def slices(self) -> int:
        """In one epoch."""
        return math.ceil(self.interval_s / SLICE_S)

    @property
    def patience_s(self) -> float:
        """How long a slice waits for its mobile."""
        return self.search_s + LATE_S

    @property
    def keep_s(self) -> float:
        """How much of each receiver's signal is kept."""
        return self.patience_s + 0.5 + self.search_s
