"""Notice a relay, as in a tunnel that rebroadcasts the band. Its fix would be that of its own aerial.

All stations then come by one cable, so their fading ends at once. A real stop differs in two ways: it takes
time, and the echoes stay, although they no longer change.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from statistics import fmean, median

from fusion.measurement import ChannelMeasurement
from fusion.ranging.fading import RAYLEIGH_DEPTH
from fusion.ranging.surroundings import STANDING_M_S
from fusion.ranging.travel import DEEP
from fusion.signals import BURST_S
from fusion.site import LEAST_MASTS, RADIO_SPEED_M_S

# Physics:
HARDEST_BRAKING_M_S2 = 10.0
# Design:
WINDOW_S = 0.4  # the runs of two visits are judged together
MEMORY_S = 2.0  # the travel before the fading ended is looked for this far back
# Echoes have gone if their squared spread falls by this factor, which a stop seldom does by chance.
VANISHED = 25.0
FADING_AGAIN_M_S = 4.0  # what fades as fast as this comes by no cable
LONGEST_S = 600.0  # few tunnels take longer

RELAYED = (
    "every station stopped fading at once, as when a tunnel relays the band;"
    " a fix would be its aerial's place"
)


@dataclass(frozen=True, slots=True)
class _Moment:
    at_s: float
    depth: float
    speed_m_s: float
    spread_s2: float  # the upper quartile, since a quiet passage or a fade makes single runs wild


def _moment(runs: Sequence[ChannelMeasurement]) -> _Moment:
    speeds_m_s = (
        RADIO_SPEED_M_S / m.station_hz * math.sqrt(m.snapshots.fading_rate_hz2 / RAYLEIGH_DEPTH) for m in runs
    )
    return _Moment(
        at_s=fmean(m.snapshots.at_s for m in runs),
        depth=median(m.snapshots.fading_depth for m in runs),
        speed_m_s=median(speeds_m_s),
        spread_s2=sorted(max(0.0, m.snapshots.spread_s2) for m in runs)[3 * len(runs) // 4],
    )


class RelayWatch:
    def __init__(self) -> None:
        self._runs: deque[ChannelMeasurement] = deque()
        self._travelling: deque[_Moment] = deque()
        self._began_s: float | None = None
        self._still = False

    def relayed(self, measurements: Sequence[ChannelMeasurement]) -> bool:
        """Whether any of these came by a relay. A thin link's bursts show no fading, and so no relay."""
        relayed = self._began_s is not None
        for _, visit in groupby(measurements, lambda m: m.snapshots.at_s):
            self._runs.extend(m for m in visit if m.snapshots.span_s > BURST_S)
            while self._runs and abs(self._runs[-1].snapshots.at_s - self._runs[0].snapshots.at_s) > WINDOW_S:
                self._runs.popleft()
            if len(self._runs) >= LEAST_MASTS:
                self._take(_moment(self._runs))
                relayed |= self._began_s is not None
        return relayed

    def _take(self, now: _Moment) -> None:
        if now.depth > DEEP:
            self._travelling.append(now)
        while self._travelling and not 0 <= now.at_s - self._travelling[0].at_s < MEMORY_S:
            self._travelling.popleft()
        # In a street, a few stations may by chance be steady for one visit, so it takes two in a row.
        was_still, self._still = self._still, now.speed_m_s < 2 * STANDING_M_S
        if self._began_s is not None:
            if now.speed_m_s > FADING_AGAIN_M_S or not 0 <= now.at_s - self._began_s < LONGEST_S:
                self._began_s = None
        elif self._travelling and self._still and was_still:
            sudden = any(m.speed_m_s > HARDEST_BRAKING_M_S2 * (now.at_s - m.at_s) for m in self._travelling)
            vanished = VANISHED * now.spread_s2 < median(m.spread_s2 for m in self._travelling)
            if sudden or vanished:
                self._began_s = now.at_s
