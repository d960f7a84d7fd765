"""The signal quality monitor: signals that would give a precise fix of the wrong place.

- Swapped dongles mirror every fix about the reference.
- A relay, as in a tunnel, gives the place of its own aerial. All stations then come by one cable, so their
  fading ends at once, and they all get one Doppler shift. A real stop takes time, and its echoes stay. A car
  that comes out into the open stops fading too, but each tower keeps a shift of its own.
- A booster or a hill may send the strongest copy of a station, kilometres late. The lock follows that copy,
  and the true first path then lies earlier than any delay profile reaches.
"""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from statistics import fmean, median

import numpy as np

from fusion.channel import RADIO_SPEED_M_S, SHORT_RUN_S
from fusion.measurement import ChannelMeasurement
from fusion.ranging.multipath import DEEP, RAYLEIGH_DEPTH, STANDING_M_S, TravelWatch
from fusion.site import LEAST_MASTS

# Physics:
FADING_DEPTH = 3e-4  # at a walk, the level swings by more than these 0.15 dB in most runs
HARDEST_BRAKING_M_S2 = 10.0
APART_M = np.arange(3e3, 13e3, 500.0)  # delays from the strongest signal; nearer ones merge with it
# Design:
STEADIER = 10.0  # a receiver is the steady one if it fades this many times less than the other
LEAST_RUNS = 4
# A car that stops shows nothing, so a swap is remembered. Each second of evidence buys this many of memory.
MEMORY_PER_SECOND = 3.0
LONGEST_MEMORY_S = 300.0
STILL_M_S = 2 * STANDING_M_S
CRAWLING_M_S = 3.0  # a car that brakes spends a quarter of a second or more below this speed
BRAKING_MOMENTS = 2  # a braking shows as so many slow moments. A single one may be the switch to the relay
WINDOW_S = 0.4  # the runs of two visits are judged together
THIN_WINDOW_S = 1.5  # or of more, where each brings only one station
MEMORY_MOMENTS = 8  # the travel before the fading ended is looked for in so many, however long ago they were
# Echoes have gone if their squared spread and their fading fall by this factor, as they seldom do at a stop.
VANISHED = 8.0
FADING_AGAIN_M_S = 4.0  # fading that shows this speed means that the relay has ended
LONGEST_S = 600.0  # few tunnels take longer
LEAST_SHARE = 0.04  # an early path needs this share of the power. That finds a booster 12 dB over its tower
OVER_LATE = 3.0  # a channel's own near echoes leak to both sides alike, so the early side must stand out
LATEST_RUNS = 8
FLATTEST = 0.02  # bands with less noise than this weigh alike, which widens the band and sharpens the search

SWAPPED = (
    "the reference fades as if it moved, and the mobile is steady: the two are swapped; exchange "
    "their sources"
)

RELAYED = (
    "every station stopped fading at once, as when a tunnel relays the band;"
    " a fix would be its aerial's place"
)

LATE_COPY = "a booster or a hill sends a stronger copy of it, kilometres late"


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


@dataclass(frozen=True, slots=True)
class _Moment:
    at_s: float
    depth: float
    travelling: bool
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


def _moment(runs: Sequence[ChannelMeasurement], travel: TravelWatch) -> _Moment:
    speeds_m_s = (
        RADIO_SPEED_M_S / m.station_hz * math.sqrt(m.snapshots.fading_rate_hz2 / RAYLEIGH_DEPTH) for m in runs
    )
    at_s, depth = fmean(m.snapshots.at_s for m in runs), median(m.snapshots.fading_depth for m in runs)
    return _Moment(
        at_s=at_s,
        depth=depth,
        travelling=depth > DEEP or bool(travel.fastest_m_s(at_s) and not _have_one_shift(runs)),
        speed_m_s=median(speeds_m_s),
        spread_s2=sorted(max(0.0, m.snapshots.spread_s2) for m in runs)[3 * len(runs) // 4],
    )


class RelayWatch:
    def __init__(self) -> None:
        self._runs: deque[ChannelMeasurement] = deque()
        self._travel = TravelWatch()
        self._moments: deque[_Moment] = deque(maxlen=MEMORY_MOMENTS)
        self._began_s: float | None = None
        self._still = False
        self._crawling = 0  # moments in which the mobile has crawled since it last went faster

    def relayed(self, measurements: Sequence[ChannelMeasurement]) -> bool:
        """Whether any of these came by a relay. Short runs show no fading, and are passed over."""
        relayed = self._began_s is not None
        for _, together in groupby(measurements, lambda m: m.snapshots.at_s):
            if not (visit := [m for m in together if m.snapshots.span_s > SHORT_RUN_S]):
                continue
            self._travel.add(visit)
            self._runs.extend(visit)
            while abs(self._runs[-1].snapshots.at_s - self._runs[0].snapshots.at_s) > (
                WINDOW_S if len(self._runs) > LEAST_MASTS else THIN_WINDOW_S
            ):
                self._runs.popleft()
            if len(self._runs) >= LEAST_MASTS:
                self._add_moment(_moment(self._runs, self._travel))
                relayed |= self._began_s is not None
        return relayed

    def _add_moment(self, now: _Moment) -> None:
        # A steady crawl is no braking, so the speed must also have halved.
        crawling_m_s = min(CRAWLING_M_S, max((moment.speed_m_s for moment in self._moments), default=0) / 2)
        if now.speed_m_s > CRAWLING_M_S:
            self._crawling = 0
        elif STILL_M_S < now.speed_m_s < crawling_m_s and not _have_one_shift(self._runs):
            self._crawling += 1
        self._moments.append(now)
        travelling = [moment for moment in self._moments if moment.travelling]
        # In a street, a few stations may by chance be steady for one visit, so it takes two in a row.
        was_still = self._still
        self._still = bool(travelling) and now.speed_m_s < STILL_M_S and _have_one_shift(self._runs)
        if self._began_s is not None:
            if now.speed_m_s > FADING_AGAIN_M_S or not 0 <= now.at_s - self._began_s < LONGEST_S:
                self._began_s = None
        elif self._still and was_still:
            sudden = any(
                m.depth > DEEP and m.speed_m_s > HARDEST_BRAKING_M_S2 * abs(now.at_s - m.at_s)
                for m in travelling
            )
            # The spread of a walker's shallow fading jumps by chance, so the fading itself must end too.
            vanished = all(
                VANISHED * now.spread_s2 < m.spread_s2 and VANISHED * now.depth < m.depth for m in travelling
            )
            # A street's echoes come and go by themselves, so their loss proves nothing after a braking.
            braked = self._crawling >= BRAKING_MOMENTS
            if sudden or (vanished and not braked):
                self._began_s = now.at_s


@lru_cache(maxsize=4)
def _steering(bands_hz: tuple[float, ...]) -> np.ndarray:
    """By band and delay: first the early delays, and then the late ones."""
    return np.exp(2j * np.pi * np.outer(bands_hz, np.r_[-APART_M, APART_M]) / RADIO_SPEED_M_S)


def is_late_copy(measurement: ChannelMeasurement) -> bool:
    run = measurement.snapshots
    weights = np.cos(np.pi / 2 * run.bands_hz / run.bands_hz[-1]) / (run.variances + FLATTEST)
    if weights.sum() <= 0:
        return False
    weights /= weights.sum()
    strongest_s = measurement.delay_s - measurement.rate * (measurement.at_s - run.at_s) - run.delay_s
    terms = run.terms * np.exp(2j * np.pi * strongest_s * run.bands_hz)
    others = (terms - (terms @ weights)[:, None]) * weights
    powers = (np.abs(others @ _steering(tuple(run.bands_hz.tolist()))) ** 2).sum(axis=0)
    early, late = powers.reshape(2, -1).max(axis=1) / (np.abs(terms) ** 2 @ weights).sum()
    return bool(early > LEAST_SHARE + OVER_LATE * late)


class LateCopies:
    """The true first path fades now and then. So a station that mostly comes late is not believed between."""

    def __init__(self) -> None:
        self._latest: dict[float, deque[bool]] = {}

    def is_usual(self, station_hz: float) -> bool:
        latest = self._latest.get(station_hz, ())
        return 2 * sum(latest) > len(latest)

    def without(self, measurements: Sequence[ChannelMeasurement]) -> list[ChannelMeasurement]:
        copies = [is_late_copy(m) for m in measurements]
        for m, is_copy in zip(measurements, copies, strict=True):
            self._latest.setdefault(m.station_hz, deque(maxlen=LATEST_RUNS)).append(is_copy)
        return [
            m
            for m, is_copy in zip(measurements, copies, strict=True)
            if not (is_copy or self.is_usual(m.station_hz))
        ]
