"""Notice a relay, as in a tunnel that rebroadcasts the band. Its fix would be that of its own aerial.

All stations then come by one cable, so their fading ends at once, and they all get one Doppler shift. A real
stop differs in two ways: it takes time, and the echoes stay, although they no longer change. A car that comes
out into the open stops fading too, but each tower keeps a shift of its own.
"""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from statistics import fmean, median

import numpy as np

from fusion.measurement import ChannelMeasurement
from fusion.ranging.fading import RAYLEIGH_DEPTH
from fusion.ranging.surroundings import STANDING_M_S
from fusion.ranging.travel import DEEP
from fusion.signals import SHORT_RUN_S
from fusion.site import LEAST_MASTS, RADIO_SPEED_M_S

# Physics:
HARDEST_BRAKING_M_S2 = 10.0
# Design:
STILL_M_S = 2 * STANDING_M_S
CRAWLING_M_S = 3.0  # a car that brakes spends a quarter of a second or more below this speed
BRAKING_MOMENTS = 2  # a braking shows as so many slow moments. A single one may be the switch to the relay
WINDOW_S = 0.4  # the runs of two visits are judged together
MEMORY_S = 2.0  # the travel before the fading ended is looked for this far back
# Echoes have gone if their squared spread falls by this factor, which a stop seldom does by chance.
VANISHED = 25.0
FADING_AGAIN_M_S = 4.0  # fading that shows this speed means that the relay has ended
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


def _own_shifts_m_s(visit: Sequence[ChannelMeasurement]) -> list[float]:
    """How far each station's Doppler shift lies from the line that the two crystals give one tuning."""
    if len({m.station_hz for m in visit}) < 3:
        return []
    offsets_hz = np.array([m.station_hz - m.tuning[1] for m in visit])
    shifts_hz = np.array([m.snapshots.frequency_hz for m in visit])
    own_hz = shifts_hz - np.polyval(np.polyfit(offsets_hz, shifts_hz, 1), offsets_hz)
    return np.abs(own_hz * RADIO_SPEED_M_S / visit[0].station_hz).tolist()


def _have_one_shift(runs: Iterable[ChannelMeasurement]) -> bool:
    visits = (list(visit) for _, visit in groupby(runs, lambda m: m.snapshots.at_s))
    own_m_s = [shift_m_s for visit in visits for shift_m_s in _own_shifts_m_s(visit)]
    return not own_m_s or median(own_m_s) < STILL_M_S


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
        self._crawling = 0  # moments in which the mobile has crawled since it last travelled

    def relayed(self, measurements: Sequence[ChannelMeasurement]) -> bool:
        """Whether any of these came by a relay. Short runs show no fading, and are passed over."""
        relayed = self._began_s is not None
        for _, visit in groupby(measurements, lambda m: m.snapshots.at_s):
            self._runs.extend(m for m in visit if m.snapshots.span_s > SHORT_RUN_S)
            while self._runs and abs(self._runs[-1].snapshots.at_s - self._runs[0].snapshots.at_s) > WINDOW_S:
                self._runs.popleft()
            if len(self._runs) >= LEAST_MASTS:
                self._add_moment(_moment(self._runs))
                relayed |= self._began_s is not None
        return relayed

    def _add_moment(self, now: _Moment) -> None:
        if now.depth > DEEP:
            self._travelling.append(now)
            self._crawling = 0
        elif STILL_M_S < now.speed_m_s < CRAWLING_M_S and not _have_one_shift(self._runs):
            self._crawling += 1
        while self._travelling and not 0 <= now.at_s - self._travelling[0].at_s < MEMORY_S:
            self._travelling.popleft()
        # In a street, a few stations may by chance be steady for one visit, so it takes two in a row.
        was_still = self._still
        self._still = bool(self._travelling) and now.speed_m_s < STILL_M_S and _have_one_shift(self._runs)
        if self._began_s is not None:
            if now.speed_m_s > FADING_AGAIN_M_S or not 0 <= now.at_s - self._began_s < LONGEST_S:
                self._began_s = None
        elif self._still and was_still:
            sudden = any(m.speed_m_s > HARDEST_BRAKING_M_S2 * (now.at_s - m.at_s) for m in self._travelling)
            vanished = VANISHED * now.spread_s2 < min(m.spread_s2 for m in self._travelling)
            # A street's echoes come and go by themselves, so their loss proves nothing after a braking.
            braked = self._crawling >= BRAKING_MOMENTS
            if sudden or (vanished and not braked):
                self._began_s = now.at_s
