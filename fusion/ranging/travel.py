"""Tell the mobile's own travel from traffic that passes it. Only travel renews the fixed echoes.

Both make a station fade. Travel changes the whole channel, so the fading is deep. A lorry adds one small ray
to a channel that stays, so the fading is shallow, and once it has gone the level is what it was.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

from fusion.measurement import ChannelMeasurement, Snapshots
from fusion.ranging.fading import RAYLEIGH_DEPTH
from fusion.signals import SHORT_RUN_S
from fusion.site import RADIO_SPEED_M_S

# Physics:
LAG_S = 0.6  # in this time a walker covers a quarter of a wave
DEEP = 0.07  # a depth of fading that a lorry's echo gives only if it has over a third of the amplitude
# Tuned on simulations:
CHANGED = 0.02  # a lorry changes the mean levels of two runs by less than this, in the same measure
# Design:
WINDOW_S = 1.0  # runs this near in time are judged together


@dataclass(frozen=True, slots=True)
class _Sign:
    """What one run shows."""

    at_s: float
    depth: float  # of the fading within the run
    change: float | None  # of its mean level since an earlier run, in the same measure
    fastest_m_s: float  # the highest speed that fits so shallow a fading


class TravelWatch:
    def __init__(self) -> None:
        self._earlier: dict[float, deque[Snapshots]] = {}  # by station
        self._signs: deque[_Sign] = deque()

    def add(self, measurements: Sequence[ChannelMeasurement]) -> None:
        for m in measurements:
            self._signs.append(self._sign(m))
        while self._signs and self._signs[0].at_s < measurements[0].at_s - WINDOW_S:
            self._signs.popleft()

    def _sign(self, measurement: ChannelMeasurement) -> _Sign:
        run, earlier = measurement.snapshots, self._earlier.setdefault(measurement.station_hz, deque())
        while len(earlier) > 1 and earlier[1].at_s < run.at_s - LAG_S:
            earlier.popleft()
        change = None
        if earlier and earlier[0].at_s < run.at_s - LAG_S:
            change = (run.level - earlier[0].level) ** 2 / (run.level**2 + earlier[0].level ** 2)
        earlier.append(run)
        if run.span_s < SHORT_RUN_S:
            # A short run is one instant, so its change holds the fading that a longer one would show.
            if change is None:
                return _Sign(run.at_s, 0.0, None, math.inf)
            return _Sign(run.at_s, change, change / 2, math.inf)
        # Over a short way the amplitude changes evenly, and its variance is that of a straight line.
        radians = math.sqrt(12 * run.fading_depth / RAYLEIGH_DEPTH)
        fastest_m_s = 2 * radians * RADIO_SPEED_M_S / measurement.station_hz / (2 * math.pi * run.span_s)
        return _Sign(run.at_s, run.fading_depth, change, fastest_m_s)

    def fastest_m_s(self, at_s: float) -> float | None:
        """How much of the speed that the fading suggests can be the mobile's own. None if that is open."""
        signs = [sign for sign in self._signs if abs(sign.at_s - at_s) < WINDOW_S]
        if not signs:
            return None
        if (depth := median(sign.depth for sign in signs)) > DEEP:
            return math.inf
        changes = [sign.change for sign in signs if sign.change is not None]
        if not changes:
            return None
        if median(changes) > CHANGED:
            return median(sign.fastest_m_s for sign in signs)
        # Beside a direct ray, a few stations may fade this little and keep their levels at any speed.
        return None if depth > DEEP / 3 else 0.0
