"""What all of a mobile's stations together show of its surroundings, and so which estimator each needs."""

from collections import deque
from collections.abc import Sequence
from statistics import median

import numpy as np

from fusion.observation import ChannelMeasurement
from fusion.ranging.fading import DOMINATED_DEPTH, Fading
from fusion.site import RADIO_SPEED_M_S

# Physics:
FILTER_SLOPE_M = 35.0  # near its edge a tuner's filter slopes the band as much as this spread does
# Fitted by benchmarks/fit.py:
ECHO_SPREAD_M = (9.0, 15.0)  # to stay among echoes, and to get there
STANDING_M_S = 0.3  # noise alone suggests up to this speed
SPEED_MEMORY_S = 0.8


class Surroundings:
    def __init__(self, stations_hz: Sequence[float]) -> None:
        self.fading = [Fading(station_hz) for station_hz in stations_hz]
        self._heard: set[int] = set()
        self._speeds: deque[tuple[float, float]] = deque()
        self._usual_m2 = 0.0
        self._calm = self._fading_seen = False

    def add(self, measurements: Sequence[ChannelMeasurement]) -> list[float | None]:
        """Returns the speed that the fading suggests at the time of each, or None if nothing shows it."""
        speeds_m_s = self._speeds_m_s(measurements)
        for o, speed_m_s in zip(measurements, speeds_m_s, strict=True):
            self.fading[o.station].add(o, speed_m_s or 0.0)
            self._heard.add(o.station)
        heard = [self.fading[station] for station in self._heard]
        # Medians, since a filter's edge or a neighbour can tilt one station, and one may chance not to fade.
        self._usual_m2 = median(f.spread_m2 for f in heard)
        self._calm = median(f.depth for f in heard) < DOMINATED_DEPTH[1]
        self._fading_seen = any(speeds_m_s)
        return speeds_m_s

    def _speeds_m_s(self, measurements: Sequence[ChannelMeasurement]) -> list[float | None]:
        speeds = self._speeds
        for o in measurements:
            seen, fading = o.snapshots, self.fading[o.station]
            own_m2 = RADIO_SPEED_M_S**2 * (seen.spread_s2 - 8 * seen.noise_s2)
            spread = max(own_m2, fading.spread_m2, self._usual_m2) > ECHO_SPREAD_M[0] ** 2
            if spread and (speed_m_s := fading.speed_m_s(seen)) is not None:
                speeds.append((o.at_s, speed_m_s))
        while speeds and speeds[0][0] < measurements[0].at_s - SPEED_MEMORY_S:
            speeds.popleft()
        times_s, seen_m_s = np.array(speeds).reshape(-1, 2).T
        near = np.abs(np.array([o.at_s for o in measurements])[:, None] - times_s) < SPEED_MEMORY_S
        count = np.maximum(near.sum(axis=1), 1)
        moving = 2 * (near @ (seen_m_s > STANDING_M_S).astype(float)) >= count
        found_m_s = np.sqrt(near @ seen_m_s**2 / count) * moving
        return [
            speed if known else None
            for speed, known in zip(found_m_s.tolist(), near.any(axis=1), strict=True)
        ]

    def echo_m2(self, station: int) -> float:
        """The square of a station's spread, unless it is a slope that never changes, as a filter's is."""
        fading = self.fading[station]
        echoes = fading.fades or self._usual_m2 > FILTER_SLOPE_M**2
        return fading.spread_m2 * (echoes and fading.spread_m2 > ECHO_SPREAD_M[0] ** 2)

    def among_echoes(self, station: int, so_far: bool) -> bool:
        """Whether no single ray dominates."""
        fading = self.fading[station]
        least_m = ECHO_SPREAD_M[not so_far] if so_far or self._fading_seen or fading.fades else FILTER_SLOPE_M
        spread = max(self.echo_m2(station), self._usual_m2) > least_m**2
        return spread and not (fading.dominated and self._calm)

    def spread_m(self, station: int, independent: float) -> float:
        """A few snapshots show little of one station's spread, but all share the same surroundings."""
        own_m2, independent = self.fading[station].spread_m2, max(1.0, independent)
        # With one snapshot each, the median of the squares is under half of their mean.
        others_m2 = self._usual_m2 * (1 + 1.2 / independent)
        return max(own_m2, (independent * own_m2 + 2 * others_m2) / (independent + 2)) ** 0.5
