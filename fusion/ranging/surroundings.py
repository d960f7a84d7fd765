"""What all of a mobile's stations together show of its surroundings, and so which estimator each needs."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

import numpy as np

from fusion.measurement import ChannelMeasurement, Snapshots
from fusion.observable import Speed
from fusion.ranging.fading import RAYLEIGH_DEPTH, STILL_DOMINATED_DEPTH, Fading
from fusion.ranging.travel import TravelWatch
from fusion.signals import SHORT_RUN_S
from fusion.site import RADIO_SPEED_M_S

# Physics:
SATURATED_M_S = 30.0  # beyond this the snapshots begin to miss a part of the fading
FILTER_SLOPE_M = 35.0  # near its edge a tuner's filter slopes the band as much as this delay spread does
# Tuned on simulations:
ECHO_SPREAD_M = 15.0  # a station with this delay spread is among echoes
LEAST_SPREAD_M = 9.0  # a station stays among echoes down to this spread; a smaller one counts as none
STANDING_M_S = 0.3  # noise alone suggests up to this speed
SPEED_MEMORY_S = 0.8
RICH_SPREAD_M = 70.0  # at this delay spread the ground is half way between a street and a town
SPEED_ERROR = 0.35  # of the speed that the fading shows, as a share


@dataclass(frozen=True, slots=True)
class Pace:
    """A run's `stir_m_s` and `speed`."""

    stir_m_s: float | None = None
    speed: Speed | None = None


class Surroundings:
    def __init__(self) -> None:
        self.fading: dict[float, Fading] = {}  # of each station that has been heard
        self._speeds: deque[tuple[float, float]] = deque()  # the latest runs' times and speeds
        self._usual_spread_m2 = 0.0
        self._travel = TravelWatch()
        self._usual_depth = 0.0  # of the fading
        self._moving = False

    def add(self, measurements: Sequence[ChannelMeasurement], tracked_m_s: float) -> list[Pace]:
        """Returns the pace at the time of each. `tracked_m_s` is a speed that the track is sure of."""
        for m in measurements:
            if m.station_hz not in self.fading:
                self.fading[m.station_hz] = Fading(m.station_hz)
        self._note_speeds(measurements)
        self._travel.add(measurements)
        stirs_m_s = self._speeds_at(np.array([m.at_s for m in measurements]))
        fastest_m_s = {
            at_s: self._travel.fastest_m_s(at_s) for at_s in {m.snapshots.at_s for m in measurements}
        }
        for m, stir_m_s in zip(measurements, stirs_m_s, strict=True):
            travel_m_s = min(stir_m_s or 0.0, fastest_m_s[m.snapshots.at_s] or 0.0)
            self.fading[m.station_hz].add(m, max(travel_m_s, tracked_m_s))
        # Medians, since a filter's edge or a neighbour can tilt one station, and one may chance not to fade.
        self._usual_spread_m2 = median(fading.spread_m2 for fading in self.fading.values())
        self._usual_depth = median(fading.depth for fading in self.fading.values())
        self._moving = any(stirs_m_s)
        return [
            Pace(stir_m_s, self._speed(m.snapshots, stir_m_s, fastest_m_s[m.snapshots.at_s]))
            for m, stir_m_s in zip(measurements, stirs_m_s, strict=True)
        ]

    @property
    def richness(self) -> float:
        """From 0 where a few near walls give the echoes, to 1 where they come from far and from all sides."""
        return self._usual_spread_m2**2 / (self._usual_spread_m2**2 + RICH_SPREAD_M**4)

    def _speed(self, run: Snapshots, stir_m_s: float | None, fastest_m_s: float | None) -> Speed | None:
        # Shallow fading may be a lorry's, or that of weak echoes beside a fast mobile. It proves nothing.
        if stir_m_s is None or (stir_m_s and not fastest_m_s):
            return None
        speed_m_s = min(stir_m_s, fastest_m_s or 0.0)
        # The walls of a street send all rays along it with nearly one Doppler shift, so they fade too slowly
        # and too little for the speed. A short run shows only the least speed too, and so does a fading
        # that is faster than the snapshots.
        unseen = 1.0 if run.span_s < SHORT_RUN_S or stir_m_s > SATURATED_M_S else 1 - self.richness
        sigma_m_s = SPEED_ERROR * speed_m_s + unseen * stir_m_s
        return Speed(speed_m_s, math.hypot(sigma_m_s, STANDING_M_S))

    def _note_speeds(self, measurements: Sequence[ChannelMeasurement]) -> None:
        """Only a station that has echoes can fade, so the others say nothing of the speed."""
        for m in measurements:
            run, fading = m.snapshots, self.fading[m.station_hz]
            own_spread_m2 = RADIO_SPEED_M_S**2 * (run.spread_s2 - 8 * run.noise_s2)
            has_echoes = max(own_spread_m2, fading.spread_m2, self._usual_spread_m2) > LEAST_SPREAD_M**2
            if has_echoes and (speed_m_s := fading.speed_m_s(run)) is not None:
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

    def echo_strength(self, station_hz: float) -> float:
        """From 0 without any echoes, to 1 where they make the station fade fully.

        The other stations count too. Where they fade, one that does not may be a lone reflection.
        """
        depth = max(self.fading[station_hz].depth, self._usual_depth)
        return math.sqrt(min(1.0, depth / RAYLEIGH_DEPTH))

    def echo_m2(self, station_hz: float) -> float:
        """The square of a station's delay spread, or zero if it never fades and may be a filter's."""
        fading = self.fading[station_hz]
        if fading.spread_m2 <= LEAST_SPREAD_M**2:
            return 0.0
        return fading.spread_m2 if self._usual_spread_m2 > FILTER_SLOPE_M**2 or fading.fades else 0.0

    def among_echoes(self, station_hz: float, so_far: bool) -> bool:
        """Whether no single ray dominates. `so_far` is the last answer."""
        fading = self.fading[station_hz]
        if self._usual_depth > STILL_DOMINATED_DEPTH:
            return True  # however short the echoes are, no carrier can be followed through such fades
        if fading.dominated:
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
