"""Which tunings cover the stations, and when each has its turn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from receiver.bandpass import CHANNEL_HZ

USABLE = 0.46  # of the rate, either side of the centre: beyond it a dongle's filter falls and folds
GRID_HZ = 25e3
OCCUPIED_HZ = 75e3  # a station counts as recorded when this much fits on either side of it
DWELL_S = 0.25


@dataclass(frozen=True, slots=True)
class Schedule:
    centres_hz: tuple[float, ...]
    dwell_s: float = DWELL_S

    def slot(self, time_s: float) -> int:
        return math.floor(time_s / self.dwell_s)

    def centre_hz(self, slot: int) -> float:
        return self.centres_hz[slot % len(self.centres_hz)]


def covers(span_hz: tuple[float, float], offset_hz: float) -> bool:
    """Whether a stream with this span holds the station at this offset from its centre."""
    return span_hz[0] + OCCUPIED_HZ <= offset_hz <= span_hz[1] - OCCUPIED_HZ


def any_covers(span_hz: tuple[float, float], centres_hz: Sequence[float], station_hz: float) -> bool:
    return any(covers(span_hz, station_hz - centre_hz) for centre_hz in centres_hz)


def stations_of(
    centre_hz: float, centres_hz: Sequence[float], span_hz: tuple[float, float], stations_hz: Sequence[float]
) -> list[float]:
    """Those to cut from this tuning. Where two tunings hold one, the better takes it, for a single bias."""

    def best_hz(station_hz: float) -> float | None:
        holding = [c for c in (centre_hz, *centres_hz) if covers(span_hz, station_hz - c)]
        return min(
            holding,
            key=lambda c: (abs(station_hz - c) < CHANNEL_HZ / 2 - 1, abs(station_hz - c), c),
            default=None,
        )

    return [station_hz for station_hz in stations_hz if best_hz(station_hz) == centre_hz]


def _centre_hz(stations_hz: Sequence[float], reach_hz: float) -> float | None:
    """The centre nearest the middle that keeps the DC spike out of every channel."""
    first, last = (stations_hz[-1] - reach_hz) / GRID_HZ, (stations_hz[0] + reach_hz) / GRID_HZ
    middle_hz = (stations_hz[0] + stations_hz[-1]) / 2
    best: tuple[float, float, float] | None = None
    for step in range(math.ceil(first), math.floor(last) + 1):
        centre_hz = step * GRID_HZ
        clear_hz = min(abs(station_hz - centre_hz) for station_hz in stations_hz)
        if clear_hz >= min(CHANNEL_HZ / 2, reach_hz - GRID_HZ) - 1:
            choice = (abs(centre_hz - middle_hz), -clear_hz, centre_hz)
            best = min(best, choice) if best else choice
    return best[2] if best else None


def plan_schedule(stations_hz: Sequence[float], rate_hz: float) -> Schedule:
    """The fewest tunings: each takes as many of the lowest stations left as it can."""
    reach_hz = max(GRID_HZ, USABLE * rate_hz - CHANNEL_HZ / 2)
    left, centres_hz = sorted(stations_hz), []
    while left:
        for count in range(len(left), 0, -1):
            if (centre_hz := _centre_hz(left[:count], reach_hz)) is not None:
                centres_hz.append(centre_hz)
                break
        left = left[count:]
    return Schedule(tuple(centres_hz))
