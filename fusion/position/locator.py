"""From one mobile's track and observables to its position and radius."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fusion.fix import ELLIPSE_SIGMAS
from fusion.observable import Aiding, ChannelStatus, Observable, Placement, Run
from fusion.position.outcome import Outcome, measured_reports, unused_reports
from fusion.position.raim import (
    SAME_SIGMAS,
    Belief,
    FaultExclusion,
    Protection,
    ReachGate,
    Verdict,
    Waypost,
    protections,
)
from fusion.position.ranges import Ranges, Viewpoint, clock_at, first_path_ranges, pools_of
from fusion.position.solver import RangeProblem, Solution, radius95_m, sigmas_apart, solve
from fusion.position.track import Motion, Track, stated_motion
from fusion.site import LEAST_MASTS, Calibration, Geometry

# Physics:
ROUGH_START_M = 1e3  # how far from a given start the mobile may be, for choosing between two positions
ROUGH_M_S = 30.0  # how fast the mobile may have left its last place, for choosing between two positions
TOWER_PLACE_M = 20.0  # the error of a listed tower, without range_floor_m
FIELD_BIAS_M = 50.0  # a lasting bias as large as field trials saw
ROUGH_RANGE_M = 300.0  # in a town, a mean delay is about this far from the first path
# Tuned on simulations:
DOUBTFUL_SINR = 6.0  # with less over noise and interference, what is heard may be a rival or a false peak
# Design:
UNTIED_M = 1e3  # ranges with a larger sigma show that the clocks' rate is unknown, so no station is blamed


@dataclass(frozen=True, slots=True)
class Start:
    lat: float
    lon: float
    radius95_m: float = 1.0


@dataclass(frozen=True, slots=True)
class Tracking:
    enabled: bool = True
    start: Start | None = None


class _Withheld(Exception):
    """A position was found, but it cannot be believed. The message says why."""


class Locator:
    """Remembers where the mobile was, and which stations misled it."""

    def __init__(self, geometry: Geometry, tracking: Tracking) -> None:
        self._geometry = geometry
        self._tracking = tracking
        self._suspects_m: dict[int, float] = {}  # by row: how far off each excluded station was
        self._last: tuple[float, Belief] | None = None
        self._gate = ReachGate()
        self._start: Belief | None = None
        self._start_s: float | None = None
        if start := tracking.start:
            covariance_m2 = (start.radius95_m / ELLIPSE_SIGMAS) ** 2 * np.eye(2)
            self._start = Belief(geometry.ground.point_m(start.lat, start.lon), covariance_m2)
        self._anchor = self._start if tracking.enabled else None  # where the present track began
        guess_m = self._start.point_m if self._start else np.zeros(2)
        self._view = Viewpoint(geometry, guess_m, Calibration.of(geometry.site), scale=1.0)

    @property
    def view(self) -> Viewpoint:
        return self._view

    def calibrate(self, calibration: Calibration, scale: float) -> None:
        """`scale` is a measured delay over the true one."""
        self._view = replace(self._view, calibration=calibration, scale=scale)

    def guess(self, point_m: np.ndarray) -> None:
        self._view = replace(self._view, point_m=point_m)

    def lose_track(self) -> None:
        self._anchor = self._last = None

    def lose_time(self) -> None:
        """Time has passed uncounted, so the last fix no longer limits where the next can be."""
        self._gate = ReachGate()

    def bearings(self) -> tuple[np.ndarray, np.ndarray]:
        """Each range's gradient at the best guess, and the error of its direction in radians."""
        differences_m, gradients = self._geometry.differences_m(self.view.point_m)
        floor_m = self._geometry.site.range_floor_m
        aside_m = np.full(len(gradients), TOWER_PLACE_M if floor_m is None else floor_m)
        aside_m = np.hypot(aside_m, np.sqrt(np.trace(self.view.calibration.reference_m2) / 2))
        for row, off_m in self._suspects_m.items():
            aside_m[row] += 2 * off_m
        return gradients, np.minimum(1.0, aside_m / (differences_m + self._geometry.reference_ranges_m))

    def aim(self, rough_ranges_m: Mapping[float, float]) -> None:
        """Make a first guess of the place, for the towers' bearings, from a rough range of each station."""
        stations = np.array([self._geometry.rows[station_hz] for station_hz in rough_ranges_m])
        if self._geometry.count_masts(stations) < LEAST_MASTS:
            return
        ranges_m = np.array(list(rough_ranges_m.values()))
        covariance_m2 = ROUGH_RANGE_M**2 * np.eye(len(stations))
        problem = RangeProblem(self._geometry, stations, ranges_m - ranges_m[-1], covariance_m2)
        former = Belief(self.view.point_m, ROUGH_RANGE_M**2 * np.eye(2))
        if checked := FaultExclusion(problem, former).verdict().solution:
            self.guess(checked.point_m)
        elif solutions := solve(problem):
            points_m = [s.point_m for s in solutions if s.chi2 < solutions[0].chi2 + 1]
            self.guess(min(points_m, key=lambda point_m: np.hypot(*(point_m - former.point_m))))

    def aiding(self, track: Track, placements: Mapping[Run, Placement]) -> Aiding:
        return Aiding(
            placements=placements,
            pools=pools_of(self.view, track),
            at_s=track.at_s,
            ranges_m=dict(zip(self._geometry.rows, track.ranges_m.tolist(), strict=True)),
            least_speed_m_s=track.least_speed_m_s,
            diffuse=track.diffuse,
            clock_rate=track.clock_rate,
            steady_since_s=track.steady_since_s,
        )

    def too_few(self, heard_hz: Collection[float]) -> str:
        missing = [s.name for s in self._geometry.site.stations if s.frequency_hz not in heard_hz]
        names = ", ".join(missing[:8])
        if len(missing) > 8:
            names += f" and {len(missing) - 8} more"
        masts = self._geometry.count_masts(np.array([self._geometry.rows[hz] for hz in heard_hz], int))
        return f"only {masts} of the {LEAST_MASTS} masts needed can be measured; missing: {names}"

    def without_fix(self, at_s: float, reason: str, statuses: Mapping[float, ChannelStatus]) -> Outcome:
        observables = [Observable(station_hz=hz, status=status) for hz, status in statuses.items()]
        return Outcome(at_s, reason, unused_reports(self._geometry, observables), observables)

    def locate(self, track: Track, observables: Sequence[Observable]) -> Outcome:
        """`observables` has one for each station of the site, in its order."""
        if not any(observable.first_path for observable in observables):
            reason = "samples were lost; waiting to hear every station again"
            reports = unused_reports(self._geometry, observables)
            return Outcome(track.at_s, reason, reports, observables, track=track)
        ranges = first_path_ranges(self.view, track, observables)
        verdict = self._check(ranges, track.at_s)
        outcome = Outcome(
            track.at_s, verdict.reason, observables=observables, track=track, scale=self.view.scale
        )
        if verdict.solution:
            self._note_suspects(ranges, verdict.solution, verdict.used)
            self._place(outcome, ranges, verdict, track)
        outcome.stations = measured_reports(self.view, observables, ranges, verdict)
        return outcome

    def _belief(self, at_s: float) -> Belief | None:
        """Where the mobile is expected. It may be rough, since it only chooses between two solutions."""
        if self._start_s is None:
            self._start_s = at_s
        if self._last:
            (since_s, belief), reach_m = self._last, 0.0
        elif self._start:
            since_s, belief, reach_m = self._start_s, self._start, ROUGH_START_M
        else:
            return None
        reach_m += ROUGH_M_S * abs(at_s - since_s)
        return Belief(belief.point_m, belief.covariance_m2 + reach_m**2 * np.eye(2))

    def _check(self, ranges: Ranges, at_s: float) -> Verdict:
        geometry = self._geometry
        if geometry.count_masts(ranges.stations) < LEAST_MASTS:
            heard_hz = [
                geometry.site.stations[row].frequency_hz for members in ranges.members for row in members
            ]
            return Verdict(None, np.ones(len(ranges.members), bool), self.too_few(heard_hz))
        belief = self._belief(at_s)
        problem = RangeProblem(geometry, ranges.stations, ranges.ranges_m, ranges.covariance_m2)
        verdict = FaultExclusion(problem, belief).verdict(self._suspects_m)
        if not verdict.used.all() and np.median(ranges.measured_m2 - ranges.echo_m2) > UNTIED_M**2:
            return Verdict(None, verdict.used, "the stations disagree, and the clocks' rate is not yet known")
        return verdict

    def _note_suspects(self, ranges: Ranges, solution: Solution, used: np.ndarray) -> None:
        modelled_m = self._geometry.differences_m(solution.point_m)[0][ranges.stations] + solution.offset_m
        for members, kept, off_m in zip(
            ranges.members, used, np.abs(ranges.ranges_m - modelled_m), strict=True
        ):
            for row in members:
                if kept:
                    self._suspects_m.pop(row, None)
                else:
                    self._suspects_m[row] = float(off_m)

    def _place(self, outcome: Outcome, ranges: Ranges, verdict: Verdict, track: Track) -> None:
        """Give the outcome its position, or else the reason why that cannot be believed."""
        assert verdict.solution is not None
        solution = verdict.solution
        self.guess(solution.point_m)
        problem = RangeProblem(self._geometry, ranges.stations, ranges.ranges_m, ranges.covariance_m2)
        masts = protections(problem.only(verdict.used), solution)
        try:
            covariance_m2 = self._without_doubtful(solution.covariance_m2, masts, outcome.observables)
            belief = self._with_start(solution, Belief(solution.point_m, covariance_m2), track)
            if self._tracking.enabled:
                outcome.motion = self._follow(belief, track, outcome.observables)
        except _Withheld as objection:
            outcome.reason = str(objection)
            return
        outcome.point_m, outcome.covariance_m2 = belief.point_m, belief.covariance_m2
        outcome.hdop = solution.hdop
        outcome.checked = all(mast.is_checked(radius95_m(solution.covariance_m2)) for mast in masts)
        outcome.protection_m = max(mast.level_m for mast in masts)
        outcome.clock = clock_at(self._geometry, ranges, verdict.used, belief.point_m)

    def _without_doubtful(
        self, covariance_m2: np.ndarray, masts: Sequence[Protection], observables: Sequence[Observable]
    ) -> np.ndarray:
        """A doubtful mast that nothing checks may not shrink the covariance below what the others give."""
        radius_m = radius95_m(covariance_m2)
        for mast in masts:
            rows = [
                row
                for row in np.flatnonzero(self._geometry.masts == mast.mast).tolist()
                if observables[row].first_path
            ]
            if mast.is_checked(radius_m) or not all(_is_doubtful(observables[row].status) for row in rows):
                continue
            if mast.covariance_m2 is None:
                name = self._geometry.site.stations[rows[0]].name
                raise _Withheld(f'"{name}" is too weak to trust, and nothing checks it; add another mast')
            others_m2 = mast.covariance_m2 + np.outer(mast.separation_m, mast.separation_m)
            covariance_m2 = max(covariance_m2, others_m2, key=radius95_m)
        return covariance_m2

    def _with_start(self, solution: Solution, measured: Belief, track: Track) -> Belief:
        """Helped by the way travelled from a known start, if one was given."""
        if (anchor := self._anchor) is None:
            return measured
        # Echoes can feign a heading, and an error of the heading lasts, so it grows with the way.
        feigned_m = track.diffuse * float(np.hypot(*track.moved_m)) if track.propagation.scattered else 0.0
        moved_m2 = track.moved_m2 + feigned_m**2 * np.eye(2)
        reckoned = Belief(anchor.point_m + track.moved_m, anchor.covariance_m2 + moved_m2)
        if not _agree(solution, measured, reckoned):
            self._anchor = self._start = None
            raise _Withheld("the signals do not agree with --start; going on without it")
        return measured.combined(reckoned)

    def _follow(self, belief: Belief, track: Track, observables: Sequence[Observable]) -> Motion:
        """Take this as the mobile's latest place, if it can have got there."""
        motion = stated_motion(track, observables)
        if motion.speed_m_s - motion.speed95_m_s / 2 > (limit_m_s := track.propagation.fastest_m_s):
            raise _Withheld(
                f"the mobile is too fast to follow among echoes; the limit is about {limit_m_s:.0f} m/s"
            )
        if self._last and track.stalled_s > self._last[0]:
            self.lose_time()
        fastest_m_s = motion.speed_m_s + motion.speed95_m_s
        waypost = Waypost(track.at_s, belief.point_m, radius95_m(belief.covariance_m2), fastest_m_s)
        if objection := self._gate.objection(waypost, travelling=motion.speed_m_s > motion.speed95_m_s):
            raise _Withheld(objection)
        self._last = track.at_s, belief
        self.guess(belief.point_m)
        return motion


def _is_doubtful(status: ChannelStatus) -> bool:
    return (
        status.snr is not None
        and status.sir is not None
        and 1 / status.snr + 1 / status.sir > 1 / DOUBTFUL_SINR
    )


def _agree(solution: Solution, measured: Belief, reckoned: Belief) -> bool:
    # A known start exists to overrule lasting biases, so large ones are allowed for.
    slack_m2 = (
        measured.covariance_m2 + reckoned.covariance_m2 + (FIELD_BIAS_M * solution.hdop) ** 2 * np.eye(2)
    )
    return sigmas_apart(solution, reckoned.point_m, slack_m2) < SAME_SIGMAS
