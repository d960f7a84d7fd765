"""From one mobile's ranges to its position and radius."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fusion.fix import ELLIPSE_SIGMAS, StationReport
from fusion.observation import ChannelMeasurement, Echoes
from fusion.position import station_reports
from fusion.position.integrity import SAME_SIGMAS, Belief, Examination, Verdict
from fusion.position.ranges import Clock, Ranges, clock_at, expected_by_mast, first_path_ranges, rough_point_m
from fusion.position.solver import Solution, radius95_m, sigmas_apart
from fusion.position.tracker import Track
from fusion.site import LEAST_MASTS, Geometry

# Physics:
ROUGH_M, ROUGH_M_S = 1e3, 30.0  # how far an earlier place counts in choosing between two positions
TOWER_PLACE_M = 20.0  # without range_floor_m
# Fitted by benchmarks/fit.py:
VELOCITY_DOUBT, DIFFUSE_DOUBT = 1.15, 2.2  # on the filter's sigma among echoes, and more with no direct ray
LASTING_SPEED = 0.05  # the share by which the rate of fading may misjudge the speed for long,
LASTING_M_S = 1.0  # and the least error, since nothing shows if a direct ray gives a walker's heading
WIDER = 2.0  # the echoes' errors are sized from few snapshots, so they may all be this much larger
RECKONING_DOUBT = 2.0  # errors of the motion among echoes last longer than the filter takes them to
# Design:
UNTIED_M = 1e3  # ranges this loose owe it to the clocks' rate, which can then hide a fault or feign one
KNOWN_SPEEDS, KNOWN_M_S = 0.85, (6.0, 15.0)  # a wider bound says nothing: of the speed, but within these


@dataclass(frozen=True, slots=True)
class Start:
    lat: float
    lon: float
    radius95_m: float = 1.0


@dataclass(frozen=True, slots=True)
class Tracking:
    enabled: bool = True
    start: Start | None = None
    by_mast: bool = True  # off only to calibrate, which needs each station by itself


@dataclass(slots=True)
class Outcome:
    at_s: float
    reason: str = ""
    stations: tuple[StationReport, ...] = ()
    point_m: np.ndarray | None = None
    covariance_m2: np.ndarray = field(default_factory=lambda: np.zeros((2, 2)))
    velocity_m_s: np.ndarray | None = None
    velocity95_m_s: float = 0.0
    hdop: float = 0.0
    masts: int = 0
    track: Track | None = None
    clock: Clock | None = None
    diffuse: float = 0.0
    smoothable: bool = False  # a smoother has taken the epoch


class Locator:
    """Remembers where the mobile was, and which stations misled it."""

    def __init__(self, geometry: Geometry, tracking: Tracking) -> None:
        self._geometry, self._tracking = geometry, tracking
        self._suspects_m: dict[int, float] = {}
        self._last: tuple[float, Belief] | None = None
        self._start: Belief | None = None
        if start := tracking.start:
            covariance_m2 = (start.radius95_m / ELLIPSE_SIGMAS) ** 2 * np.eye(2)
            self._start = Belief(geometry.ground.point_m(start.lat, start.lon), covariance_m2)
        self._anchor = self._start if tracking.enabled else None  # where the present track began
        self.scale = 1.0  # a fast crystal counts a delay as longer than it is: 50 ppm of 20 km is a metre
        self._start_s: float | None = None
        self.point_m = self._start.point_m if self._start else np.zeros(2)  # the best guess, however poor

    def lose_track(self) -> None:
        self._anchor = self._last = None

    def bearings(self) -> tuple[np.ndarray, np.ndarray]:
        """Each range's gradient at the best guess, and the error of its direction in radians."""
        differences_m, gradients = self._geometry.differences_m(self.point_m)
        floor_m = self._geometry.site.range_floor_m
        aside_m = np.full(len(gradients), TOWER_PLACE_M if floor_m is None else floor_m)
        for station, off_m in self._suspects_m.items():
            aside_m[station] += 2 * off_m
        return gradients, np.minimum(1.0, aside_m / (differences_m + self._geometry.reference_ranges_m))

    def _belief(self, at_s: float) -> Belief | None:
        """Only to choose between two positions, so it may be rough."""
        self._start_s = at_s if self._start_s is None else self._start_s
        since_s, belief = self._last or (self._start_s, self._start)
        if belief is None:
            return None
        reach_m = ROUGH_M * (self._last is None) + ROUGH_M_S * abs(at_s - since_s)
        return Belief(belief.point_m, belief.covariance_m2 + reach_m**2 * np.eye(2))

    def aim(self, measurements: Sequence[ChannelMeasurement]) -> None:
        self.point_m = rough_point_m(self._geometry, measurements, self.point_m)

    def masts(self, track: Track) -> list[dict[int, float]]:
        """The stations whose snapshots can be added up, and where the track expects each."""
        if not self._tracking.by_mast:
            return [{station: 0.0} for station in sorted(track.stations)]
        return expected_by_mast(self._geometry, track, self.point_m, self.scale)

    def too_few(self, heard: set[int]) -> str:
        missing = [s.name for k, s in enumerate(self._geometry.site.stations) if k not in heard]
        names = ", ".join(missing[:8]) + (f" and {len(missing) - 8} more" if len(missing) > 8 else "")
        masts = self._geometry.count_masts(np.array(list(heard), int))
        return f"only {masts} of the {LEAST_MASTS} masts needed can be measured; missing: {names}"

    def locate(self, track: Track, echoes: Echoes, reports: tuple[StationReport, ...]) -> Outcome:
        if not echoes.first_paths:
            return Outcome(track.at_s, "samples were lost; waiting to hear every station again", reports)
        ranges = first_path_ranges(self._geometry, track, echoes, self.point_m, self.scale)
        verdict = self._check(ranges, track.at_s)
        outcome = self._place(ranges, verdict, track)
        outcome.track, outcome.diffuse = track, echoes.diffuse
        if outcome.point_m is not None:
            outcome.clock = clock_at(self._geometry, ranges, verdict.used, outcome.point_m, self.scale)
        if outcome.point_m is not None and self._tracking.enabled:
            outcome.velocity_m_s, outcome.velocity95_m_s = stated_velocity(track, echoes.diffuse)
        outcome.stations = station_reports.measured(
            self._geometry, reports, echoes, ranges, verdict, self.point_m
        )
        return outcome

    def _check(self, ranges: Ranges, at_s: float) -> Verdict:
        geometry, stations = self._geometry, ranges.stations
        if geometry.count_masts(stations) < LEAST_MASTS:
            return Verdict(None, np.ones(len(stations), bool), self.too_few(set().union(*ranges.members)))
        belief, suspects = self._belief(at_s), set(self._suspects_m)
        verdict = Examination(geometry, stations, ranges.ranges_m, ranges.covariance_m2, belief).verdict(
            suspects
        )
        if verdict.solution is None and ranges.echo_m2.any():
            wider_m2 = ranges.covariance_m2 + (WIDER**2 - 1) * np.diag(ranges.echo_m2)
            verdict = Examination(geometry, stations, ranges.ranges_m, wider_m2, belief).verdict(suspects)
            verdict = replace(verdict, inflation=WIDER * verdict.inflation)
        if not verdict.used.all() and np.median(ranges.measured_m2 - ranges.echo_m2) > UNTIED_M**2:
            return Verdict(None, verdict.used, "the stations disagree, and the clocks' rate is not yet known")
        if solution := verdict.solution:
            offs_m = (
                ranges.ranges_m - solution.offset_m - geometry.differences_m(solution.point_m)[0][stations]
            )
            for members, used, off_m in zip(
                ranges.members, verdict.used, np.abs(offs_m).tolist(), strict=True
            ):
                for station in members:
                    self._suspects_m.pop(station, None)
                    self._suspects_m |= {} if used else {station: off_m}
            self.point_m = solution.point_m
        return verdict

    def _place(self, ranges: Ranges, verdict: Verdict, track: Track) -> Outcome:
        """The position with its covariance, helped by the way travelled from a known start."""
        if (solution := verdict.solution) is None:
            return Outcome(track.at_s, verdict.reason)
        belief = Belief(solution.point_m, solution.covariance_m2 * verdict.inflation)
        if anchor := self._anchor:
            doubt = RECKONING_DOUBT**2 if track.among_echoes else 1.0
            reckoned = Belief(anchor.point_m + track.moved_m, anchor.covariance_m2 + doubt * track.moved_m2)
            if not _agree(solution, belief, reckoned):
                self._anchor = self._start = None
                return Outcome(track.at_s, "the signals do not agree with --start; going on without it")
            belief = _combined(belief, reckoned)
        if self._tracking.enabled:
            self._last, self.point_m = (track.at_s, belief), belief.point_m
        masts = self._geometry.count_masts(ranges.stations[verdict.used])
        return Outcome(
            track.at_s,
            point_m=belief.point_m,
            covariance_m2=belief.covariance_m2,
            hdop=solution.hdop,
            masts=masts,
        )


def stated_velocity(track: Track, diffuse: float) -> tuple[np.ndarray | None, float]:
    """The velocity, unless its 95 % bound leaves nothing of it, and that bound."""
    speed_m_s, covariance = float(np.hypot(*track.velocity_m_s)), track.velocity_m2_s2
    if track.among_echoes:
        lasting_m_s = max(LASTING_SPEED * speed_m_s, min(LASTING_M_S, speed_m_s))
        covariance = (
            VELOCITY_DOUBT + DIFFUSE_DOUBT * diffuse**2
        ) ** 2 * covariance + lasting_m_s**2 * np.eye(2)
    bound_m_s = radius95_m(covariance)
    known = bound_m_s < np.clip(KNOWN_SPEEDS * speed_m_s, *KNOWN_M_S)
    return track.velocity_m_s if known else None, bound_m_s


def _agree(solution: Solution, measured: Belief, reckoned: Belief) -> bool:
    # A known start exists to overrule lasting biases, so they may be as large as field trials saw.
    slack_m2 = measured.covariance_m2 + reckoned.covariance_m2 + (50 * solution.hdop) ** 2 * np.eye(2)
    return sigmas_apart(solution, reckoned.point_m, slack_m2) < SAME_SIGMAS


def _combined(a: Belief, b: Belief) -> Belief:
    gain = a.covariance_m2 @ np.linalg.inv(a.covariance_m2 + b.covariance_m2)
    return Belief(a.point_m + gain @ (b.point_m - a.point_m), gain @ b.covariance_m2)
