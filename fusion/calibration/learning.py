"""Learn the stations' biases and a rough reference's place from a GPS, while it agrees.

Three things keep a spoofer from teaching. A leg counts only once the GPS has gone on agreeing after it.
A suspicion takes back the legs of the minutes before it. And no bias moves further than echoes could move it.
"""

import logging
import math
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from fusion.calibration import log_clock
from fusion.calibration.biases import LegMisses, fit_biases, leg_misses
from fusion.calibration.legs import LEG_M, LEG_S, Leg, LegBuilder
from fusion.calibration.survey import from_place, misplacement_biases_m, survey_reference
from fusion.events import GpsReport, Lesson, Lessons, SurveyedPlace
from fusion.fix import ELLIPSE_SIGMAS, Fix, utc_of
from fusion.observable import Crystals
from fusion.position.outcome import Outcome
from fusion.position.raim import Belief
from fusion.position.solver import radius95_m
from fusion.site import Bias, Calibration, Geometry
from fusion.spoofing.monitor import TIMING_SIGMA_S, GpsMonitor
from fusion.spoofing.trail import distance_text

log = logging.getLogger(__name__)

# Physics:
MOST_BIAS_M = 60.0
SAME_CRYSTALS_PPM = 4.0  # heat moves two crystals apart by less. Another dongle differs by tens of ppm
# Design:
SETTLED_PPM = 1.0  # the crystals' difference is judged once it is known this well, which takes two seconds
USUAL_AGREEMENT_M = 150.0  # assumed for stored lessons that do not say how well the GPS agreed
SURVEYED_M = 100.0  # with a wider radius than this, a survey has only begun
SCALE_STEP = 0.003
PROBATION_S = 12.0
TAKEN_BACK_S = 600.0  # a drag that took longer to show moved less than half a metre a second
MOST_LEGS = 100  # more would not help, and the reference's echoes change with the seasons
LONGEST_LEG_S = 120.0  # a mobile that takes longer is parked, and its own echoes do not average away
RECENT_S = LONGEST_LEG_S + 2 * PROBATION_S
WIDEST_OFFSET_S = 3.0
LONGEST_GAP_S = 5.0  # between two places of the GPS, over which a straight line is the mobile's way
IN_METRES = log_clock.Offset(0.0, 1.0)  # a lesson's timing is already a length, so one sigma is one unit


class Learner:
    """Turns the legs of this drive and of earlier ones into a calibration."""

    def __init__(
        self, geometry: Geometry, monitor: GpsMonitor, keep: Callable[[Lessons], None] | None
    ) -> None:
        """`keep` gets all the lessons whenever they change."""
        self._geometry = geometry
        self._monitor = monitor
        self._keep = keep
        self._collector = LegCollector(geometry)
        self._unconfirmed: Lessons | None = None  # of earlier drives, until the dongles are known
        self._earlier_legs: tuple[Lesson, ...] = ()  # no suspicion on this drive takes them back
        self._earlier_place: Belief | None = None
        self._applied: tuple[Lesson, ...] = ()
        self._place: Belief | None = None  # of the reference, once it has been surveyed
        self._said_place: Belief | None = None
        self._kept: tuple[object, ...] = ((), None)
        self._kept_scale: float | None = None
        self._agreed_s = -math.inf
        self.calibration = Calibration.of(geometry.site)

    @property
    def is_surveyed(self) -> bool:
        return self._place is not None and radius95_m(self._place.covariance_m2) < SURVEYED_M

    def recall(self, lessons: Lessons) -> None:
        """What earlier drives taught. The reference's place holds whatever the dongles are."""
        self._kept_scale = lessons.wheel_scale
        if place := lessons.reference:
            covariance_m2 = (place.radius95_m / ELLIPSE_SIGMAS) ** 2 * np.eye(2)
            self._earlier_place = Belief(self._geometry.ground.point_m(place.lat, place.lon), covariance_m2)
            self._said_place = self._earlier_place
            self._calibrate(self._applied)
        if lessons.stations_hz == self._geometry.site.stations_hz:
            self._unconfirmed = lessons
            self._monitor.recall_agreement(lessons.agreed_m or (USUAL_AGREEMENT_M if lessons.legs else None))

    def add_epoch(
        self, fix: Fix, outcome: Outcome, crystals: Crystals | None, wheel_scale: float | None = None
    ) -> None:
        """Of a fix that has just been judged. `wheel_scale` is only kept with the lessons."""
        state, utc_s = fix.gps and fix.gps.state, utc_of(fix) or 0.0
        if state == "suspect":
            self._collector.take_back(utc_s)
        if state == "agrees" and not self._monitor.straying:
            self._collector.add(utc_s, outcome, self._monitor.judged_reports)
            self._agreed_s = utc_s
        elif state != "unchecked" or abs(utc_s - self._agreed_s) > LONGEST_GAP_S:  # a thin stream has gaps
            self._collector.interrupt()

        settled = crystals is not None and crystals.difference_sigma_ppm < SETTLED_PPM
        if crystals and settled and self._unconfirmed:
            self._confirm(self._unconfirmed, crystals)
        legs = (*self._earlier_legs, *self._collector.lessons)[-MOST_LEGS:]
        if legs != self._applied:
            self._calibrate(legs)
        # A memory card must not be written every second, so the scale counts only when it has plainly moved.
        rescaled = abs((wheel_scale or 0.0) - (self._kept_scale or 0.0)) > SCALE_STEP
        taught = self._monitor.reported and (legs, self._monitor.agreed_m) != self._kept
        if crystals and settled and (taught or rescaled):
            self._kept, self._kept_scale = (legs, self._monitor.agreed_m), wheel_scale
            if self._keep:
                self._keep(self._lessons(crystals))

    def _confirm(self, earlier: Lessons, crystals: Crystals) -> None:
        self._unconfirmed = None
        then_ppm = earlier.crystals_ppm[1] - earlier.crystals_ppm[0]
        if abs(crystals.mobile_ppm - crystals.reference_ppm - then_ppm) <= SAME_CRYSTALS_PPM:
            self._earlier_legs = earlier.legs
        else:
            log.info("there is another dongle than on earlier drives, so the biases are learnt afresh")
            self._monitor.recall_agreement(None)
        self._kept = self._earlier_legs, self._monitor.agreed_m

    def _calibrate(self, lessons: tuple[Lesson, ...]) -> None:
        geometry, legs = self._geometry, [_misses(lesson) for lesson in lessons]
        self._applied = lessons
        if not geometry.site.reference_rounding_deg:
            self.calibration = Calibration(_learnt_biases(geometry, legs), np.zeros((2, 2)))
            return
        place = self._place = survey_reference(geometry, legs, IN_METRES) or self._earlier_place
        if place is None:
            self.calibration = Calibration.of(geometry.site)
            return
        own = _learnt_biases(geometry, from_place(geometry, legs, place.point_m))
        gains_m = misplacement_biases_m(geometry, place.point_m).tolist()
        biases = {
            station_hz: Bias(bias.bias_m + gain_m, bias.sigma_m)
            for (station_hz, bias), gain_m in zip(own.items(), gains_m, strict=True)
        }
        self.calibration = Calibration(biases, place.covariance_m2)
        self._say(place)

    def _say(self, place: Belief) -> None:
        """When it is first found, and again when it has moved by half its radius."""
        said, surveyed = self._said_place, self._surveyed(place)
        if said is None or np.hypot(*(place.point_m - said.point_m)) > surveyed.radius95_m / 2:
            self._said_place = place
            log.info(
                "surveyed the reference at %.5f, %.5f ± %.0f m, which is %s from its rough place",
                surveyed.lat,
                surveyed.lon,
                surveyed.radius95_m,
                distance_text(float(np.hypot(*place.point_m))),
            )

    def _surveyed(self, place: Belief) -> SurveyedPlace:
        lat, lon = self._geometry.ground.lat_lon(place.point_m)
        return SurveyedPlace(round(lat, 7), round(lon, 7), round(radius95_m(place.covariance_m2), 1))

    def _lessons(self, crystals: Crystals) -> Lessons:
        return Lessons(
            stations_hz=self._geometry.site.stations_hz,
            crystals_ppm=(round(crystals.reference_ppm, 1), round(crystals.mobile_ppm, 1)),
            legs=self._applied,
            agreed_m=self._monitor.agreed_m,
            reference=self._surveyed(self._place) if self._place else None,
            wheel_scale=self._kept_scale,
        )


class LegCollector:
    """Cuts a drive beside an agreeing GPS into legs, and makes a lesson of each."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._places: deque[tuple[float, float, float]] = deque()  # the GPS's: UTC, east and north
        self._shifts: deque[tuple[float, np.ndarray]] = deque()
        self._builder = LegBuilder(geometry.site.stations_hz)
        self._leg_start: tuple[float, np.ndarray] | None = None
        self._on_probation: deque[Leg] = deque()
        self._learnt: list[tuple[float, Lesson]] = []  # with the time at which each counted
        self._clock = 0

    @property
    def lessons(self) -> list[Lesson]:
        return [lesson for _, lesson in self._learnt]

    def interrupt(self) -> None:
        """The GPS has stopped agreeing, so what it has not yet confirmed never counts."""
        self._on_probation.clear()
        self._begin_leg()

    def take_back(self, utc_s: float) -> None:
        self._learnt = [(at_s, lesson) for at_s, lesson in self._learnt if at_s < utc_s - TAKEN_BACK_S]

    def add(self, utc_s: float, outcome: Outcome, reports: Sequence[GpsReport]) -> None:
        """An epoch in which the GPS agreed, with its reports."""
        if reports and reports[-1].clock != self._clock:
            self._clock = reports[-1].clock
            self._places.clear()
            self._shifts.clear()
            self.interrupt()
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
            return np.where((gaps_s < LONGEST_GAP_S)[:, None], points_m, np.nan)

        shifts = [rows for _, rows in self._shifts]
        offset = log_clock.find_offset(self._geometry, shifts, way, TIMING_SIGMA_S, WIDEST_OFFSET_S)
        if (found := leg_misses(self._geometry, leg, way, offset)) is None:
            return None
        return Lesson(
            found.misses_m.round(2).tolist(),
            [round(v, 2) if math.isfinite(v) else None for v in found.variances_m2.tolist()],
            (offset.sigma_s * found.rates_m_s).round(2).tolist(),
            found.priors_m2.round(1).tolist(),
        )


def _misses(lesson: Lesson) -> LegMisses:
    return LegMisses(
        np.array(lesson.misses_m),
        np.array([math.inf if v is None else v for v in lesson.variances_m2]),
        np.array(lesson.timing_m),
        np.zeros(2),
        np.array(lesson.priors_m2),
    )


def _learnt_biases(geometry: Geometry, legs: Sequence[LegMisses]) -> dict[float, Bias]:
    """The site file's own, but for the stations that the legs know better."""
    biases = dict(Calibration.of(geometry.site).biases)
    for row, found in fit_biases(geometry, legs, IN_METRES).items():
        station_hz = geometry.site.stations_hz[row]
        stated, sigma_m = biases[station_hz], found.sigma_m or 0.0
        if stated.sigma_m is None or sigma_m < stated.sigma_m:
            bias_m = float(np.clip(found.bias_m, stated.bias_m - MOST_BIAS_M, stated.bias_m + MOST_BIAS_M))
            biases[station_hz] = Bias(bias_m, math.hypot(sigma_m, found.bias_m - bias_m))
    return biases
