"""Learn the stations' biases from a GPS while it agrees, as `calibrate` does from a log.

Three things keep a spoofer from teaching. A leg counts only once the GPS has gone on agreeing after it.
A suspicion takes back the legs of the minutes before it. And no bias moves further than echoes could move it.
"""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from fusion.bias import Bias, biases_of
from fusion.gps import GpsReport, Lesson
from fusion.position.outcome import Outcome
from fusion.site import Geometry
from fusion.survey import drive, log_clock
from fusion.survey.gps_check import SILENT_S, TIMING_SIGMA_S
from fusion.survey.legs import LEG_M, LEG_S, Leg, LegBuilder

# Physics:
MOST_BIAS_M = 60.0
# Design:
PROBATION_S = 12.0
TAKEN_BACK_S = 600.0  # a drag that took longer to show moved less than half a metre a second
MOST_LEGS = 100  # more would not help, and the reference's echoes change with the seasons
LONGEST_LEG_S = 120.0  # a mobile that takes longer is parked, and its own echoes do not average away
RECENT_S = LONGEST_LEG_S + 2 * PROBATION_S
WIDEST_OFFSET_S = 3.0


class Learner:
    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._places: deque[tuple[float, float, float]] = deque()  # the GPS's: UTC, east and north
        self._shifts: deque[tuple[float, np.ndarray]] = deque()
        self._builder = LegBuilder(geometry.site.stations_hz)
        self._leg_start: tuple[float, np.ndarray] | None = None
        self._on_probation: deque[Leg] = deque()
        self._learnt: list[tuple[float, Lesson]] = []  # with the time at which each counted

    @property
    def lessons(self) -> tuple[Lesson, ...]:
        return tuple(lesson for _, lesson in self._learnt[-MOST_LEGS:])

    def recall(self, lessons: Sequence[Lesson]) -> None:
        """Those of earlier drives, which no suspicion on this one takes back."""
        self._learnt[:0] = [(-math.inf, lesson) for lesson in lessons]

    def interrupt(self) -> None:
        """The GPS has stopped agreeing, so what it has not yet confirmed never counts."""
        self._on_probation.clear()
        self._begin_leg()

    def take_back(self, utc_s: float) -> None:
        self._learnt = [(at_s, lesson) for at_s, lesson in self._learnt if at_s < utc_s - TAKEN_BACK_S]

    def add(self, utc_s: float, outcome: Outcome, reports: Sequence[GpsReport]) -> None:
        """An epoch in which the GPS agreed, with its reports."""
        self._remember(utc_s, outcome, reports)
        if not self._places:
            return
        point_m = np.array(self._places[-1][1:])
        began_s, began_m = self._leg_start = self._leg_start or (utc_s, point_m)
        self._builder.add(utc_s, outcome.observables, outcome.scale)
        if utc_s - began_s >= LEG_S - 1 and np.hypot(*(point_m - began_m)) >= LEG_M:
            self._on_probation.append(self._builder.leg())
            self._begin_leg()
        elif utc_s - began_s > LONGEST_LEG_S:
            self._begin_leg()
        confirmed = self._on_probation and utc_s - self._on_probation[0].times_s[-1] >= PROBATION_S
        if confirmed and (lesson := self._lesson(self._on_probation.popleft())):
            # Twice as many are held as count, so that a suspicion leaves the older ones.
            self._learnt = [*self._learnt[-2 * MOST_LEGS :], (utc_s, lesson)]

    def _begin_leg(self) -> None:
        self._builder, self._leg_start = LegBuilder(self._geometry.site.stations_hz), None

    def _remember(self, utc_s: float, outcome: Outcome, reports: Sequence[GpsReport]) -> None:
        for report in reports:
            if report.utc_s > max(utc_s - RECENT_S, self._places[-1][0] if self._places else -math.inf):
                east_m, north_m = self._geometry.ground.point_m(report.lat, report.lon)
                self._places.append((report.utc_s, east_m, north_m))
        self._shifts.append((utc_s, log_clock.shifts_of(outcome.observables, utc_s - outcome.at_s)))
        for recent in (self._places, self._shifts):
            while recent and recent[0][0] < utc_s - RECENT_S:
                recent.popleft()

    def _lesson(self, leg: Leg) -> Lesson | None:
        logged_s, east_m, north_m = np.array(self._places).T

        def way(times_s: np.ndarray) -> np.ndarray:
            points_m = np.column_stack([np.interp(times_s, logged_s, axis_m) for axis_m in (east_m, north_m)])
            gaps_s = np.diff(np.r_[-np.inf, logged_s, np.inf])[np.searchsorted(logged_s, times_s)]
            return np.where((gaps_s < 2 * SILENT_S)[:, None], points_m, np.nan)

        shifts = [rows for _, rows in self._shifts]
        offset = log_clock.find_offset(self._geometry, shifts, way, TIMING_SIGMA_S, WIDEST_OFFSET_S)
        if (found := drive.leg_misses(self._geometry, leg, way, offset)) is None:
            return None
        return Lesson(
            found.misses_m.round(2).tolist(),
            [round(v, 2) if math.isfinite(v) else None for v in found.variances_m2.tolist()],
            (offset.sigma_s * found.rates_m_s).round(2).tolist(),
            found.priors_m2.round(1).tolist(),
        )


def learnt_biases(geometry: Geometry, lessons: Sequence[Lesson]) -> dict[float, Bias]:
    """The site file's own, but for the stations that the lessons know better."""
    biases = biases_of(geometry.site)
    legs = [
        drive.LegMisses(
            np.array(lesson.misses_m),
            np.array([math.inf if v is None else v for v in lesson.variances_m2]),
            np.array(lesson.timing_m),
            np.zeros(2),
            np.array(lesson.priors_m2),
        )
        for lesson in lessons
    ]
    # Each lesson's timing is already in metres, so one sigma is one unit here.
    for row, found in drive.fit_biases(geometry, legs, log_clock.Offset(0.0, 1.0)).items():
        station_hz = geometry.site.stations_hz[row]
        stated, sigma_m = biases[station_hz], found.sigma_m or 0.0
        if stated.sigma_m is None or sigma_m < stated.sigma_m:
            bias_m = float(np.clip(found.bias_m, stated.bias_m - MOST_BIAS_M, stated.bias_m + MOST_BIAS_M))
            biases[station_hz] = Bias(bias_m, math.hypot(sigma_m, found.bias_m - bias_m))
    return biases
