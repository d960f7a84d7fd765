"""What all of a mobile's stations together show of its surroundings, and so which estimator each needs."""

from collections import deque
from collections.abc import Sequence
from statistics import median

import numpy as np

from fusion.measurement import ChannelMeasurement, Snapshots
from fusion.ranging.fading import STILL_DOMINATED_DEPTH, Fading
from fusion.site import RADIO_SPEED_M_S

# Physics:
FILTER_SLOPE_M = 35.0  # near its edge a tuner's filter slopes the band as much as this delay spread does
# Tuned on simulations:
ECHO_SPREAD_M = 15.0  # a station with this delay spread is among echoes
LEAST_SPREAD_M = 9.0  # it stays among them down to this spread, and a smaller one counts as none
STANDING_M_S = 0.3  # noise alone suggests up to this speed
SPEED_MEMORY_S = 0.8


class Surroundings:
    def __init__(self) -> None:
        self.fading: dict[float, Fading] = {}  # of each station that has been heard
        self._last_runs: dict[float, Snapshots] = {}  # that were asked for a speed
        self._speeds: deque[tuple[float, float]] = deque()  # the latest runs' times and speeds
        self._usual_spread_m2 = 0.0
        self._calm = False  # most stations fade only a little
        self._moving = False

    def add(self, measurements: Sequence[ChannelMeasurement]) -> list[float | None]:
        """Returns the speed that the fading suggests at the time of each, or None if nothing shows it."""
        for m in measurements:
            if m.station_hz not in self.fading:
                self.fading[m.station_hz] = Fading(m.station_hz)
        self._note_speeds(measurements)
        speeds_m_s = self._speeds_at(np.array([m.at_s for m in measurements]))
        for m, speed_m_s in zip(measurements, speeds_m_s, strict=True):
            self.fading[m.station_hz].add(m, speed_m_s or 0.0)
        # Medians, since a filter's edge or a neighbour can tilt one station, and one may chance not to fade.
        self._usual_spread_m2 = median(fading.spread_m2 for fading in self.fading.values())
        self._calm = median(fading.depth for fading in self.fading.values()) < STILL_DOMINATED_DEPTH
        self._moving = any(speeds_m_s)
        return speeds_m_s

    def _note_speeds(self, measurements: Sequence[ChannelMeasurement]) -> None:
        """Only a station that has echoes can fade, so the others say nothing of the speed."""
        for m in measurements:
            run, fading = m.snapshots, self.fading[m.station_hz]
            own_spread_m2 = RADIO_SPEED_M_S**2 * (run.spread_s2 - 8 * run.noise_s2)
            if max(own_spread_m2, fading.spread_m2, self._usual_spread_m2) > LEAST_SPREAD_M**2:
                speed_m_s = fading.speed_m_s(run, self._last_runs.get(m.station_hz))
                self._last_runs[m.station_hz] = run
                if speed_m_s is not None:
                    self._speeds.append((m.at_s, speed_m_s))
        while self._speeds and self._speeds[0][0] < measurements[0].at_s - SPEED_MEMORY_S:
            self._speeds.popleft()

    def _speeds_at(self, times_s: np.ndarray) -> list[float | None]:
        """The RMS speed of the runs around each time, or zero if most of them show no motion."""
        noted_s, noted_m_s = np.array(self._speeds).reshape(-1, 2).T
        near = np.abs(times_s[:, None] - noted_s) < SPEED_MEMORY_S
        counts = near.sum(axis=1)
        moving = 2 * (near & (noted_m_s > STANDING_M_S)).sum(axis=1) >= counts
        speeds_m_s = np.where(moving, np.sqrt(near @ noted_m_s**2 / np.maximum(counts, 1)), 0.0)
        return [speed if count else None for speed, count in zip(speeds_m_s.tolist(), counts, strict=True)]

    def echo_m2(self, station_hz: float) -> float:
        """The square of a station's delay spread, or zero if it never fades and may be a filter's."""
        fading = self.fading[station_hz]
        if fading.spread_m2 <= LEAST_SPREAD_M**2:
            return 0.0
        return fading.spread_m2 if self._usual_spread_m2 > FILTER_SLOPE_M**2 or fading.fades else 0.0

    def among_echoes(self, station_hz: float, so_far: bool) -> bool:
        """Whether no single ray dominates. `so_far` is the last answer."""
        fading = self.fading[station_hz]
        if fading.dominated and self._calm:
            return False
        if so_far:
            least_m = LEAST_SPREAD_M
        elif self._moving or fading.fades:
            least_m = ECHO_SPREAD_M
        else:
            least_m = FILTER_SLOPE_M
        return self._usual_spread_m2 > least_m**2 or self.echo_m2(station_hz) > least_m**2

    def spread_m(self, station_hz: float, independent: float) -> float:
        """A station's delay spread. A few snapshots show little of it, so the other stations' is mixed in."""
        own_m2 = self.fading[station_hz].spread_m2
        independent = max(1.0, independent)
        # With one snapshot each, the median of the squares is under half of their mean.
        others_m2 = self._usual_spread_m2 * (1 + 1.2 / independent)
        return max(own_m2, (independent * own_m2 + 2 * others_m2) / (independent + 2)) ** 0.5
