"""Choose the block by whose timestamp an epoch is dated.

It must lie on the same side of any stall as the epoch's measurements. The blocks just before a stall may
bear the date of those after it, but the signal tells them apart, because the delay steps at a loss.
"""

import math

from fusion.measurement import Epoch
from fusion.sample_loss import is_stall

# Physics:
MISDATED_S = 0.3  # so much signal before a stall may be dated late: one block, and the driver's buffers


class EpochDater:
    def __init__(self) -> None:
        self._last_delay_s = math.inf
        self._stalled_s = -math.inf

    def dating_time_s(self, epoch: Epoch) -> float:
        """A time in the reference's count whose block can be trusted."""
        if not epoch.measurements:
            return epoch.to_s
        latest_s = max(m.at_s + m.snapshots.span_s / 3 for m in epoch.measurements)
        delay_s = epoch.measurements[-1].delay_s
        if is_stall(delay_s - self._last_delay_s):
            self._stalled_s = latest_s
        self._last_delay_s = delay_s
        return max(self._stalled_s, latest_s - MISDATED_S)
