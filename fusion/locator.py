"""Turn one mobile's epochs into positions."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from fusion.fix import ELLIPSE_SIGMAS, StationReport
from fusion.integrity import SAME_SIGMAS, Belief, Examination, Verdict
from fusion.observation import Observation, with_fair_sigmas
from fusion.pairing import Epoch
from fusion.ranges import Ranges, comparable, epoch_ranges
from fusion.site import DEFAULT_FLOOR_M, LEAST_SITES, RADIO_SPEED_M_S, Geometry
from fusion.solver import Solution, sigmas_apart
from fusion.station_reports import Delays, station_reports
from fusion.tracker import Tracker

CARRY_S = 3.0  # a station that had no turn in an epoch counts with its last one, up to this old
COAST_S = 30.0  # without a fix for longer, the track starts again
LEAST_BIAS_M = 0.03
SCALE_SIGMA = 2e-6  # the towers' carriers give the crystals' absolute error this well
ECHO_MEMORY = 0.6  # per epoch: an echo at its turning point looks calm, but is not
SLOW_MEMORY = 0.9
DISCREDITED = 4.0  # a bias this much larger in variance than the filter took it for
CRYSTAL_MEMORY = 0.9
PREDICT_S = 0.3  # the furthest that a fix is carried beyond the last observation
KNOWN_VELOCITY_M_S = 3.0


@dataclass(frozen=True, slots=True)
class Start:
    lat: float
    lon: float
    radius95_m: float = 1.0


@dataclass(frozen=True, slots=True)
class Tracking:
    enabled: bool = True
    start: Start | None = None
    carrier: bool = True  # off only to measure what it brings


@dataclass(slots=True)
class Outcome:
    at_s: float
    stations: tuple[StationReport, ...] = field(default_factory=tuple)
    reason: str = ""
    point_m: np.ndarray | None = None
    covariance_m2: np.ndarray = field(default_factory=lambda: np.zeros((2, 2)))
    velocity_m_s: np.ndarray | None = None
    hdop: float = 0.0
    sites: int = 0


class Locator:
    def __init__(self, geometry: Geometry, tracking: Tracking) -> None:
        self._geometry, self._tracking = geometry, tracking
        self._start = tracking.start
        self._start_s: float | None = None
        self._anchored = False  # the track began at a known place
        self._tracker: Tracker | None = None
        self._recent: list[Observation] = []
        self._suspects: set[int] = set()
        count = len(geometry.masts)
        self._echoes_m2, self._slow_m2, self._misfits_m2 = np.zeros((3, count))
        self._epochs = 0
        self.crystals_ppm: tuple[float, float] | None = None  # reference, mobile

    def restart(self) -> None:
        """The reference's count of time has begun again."""
        self._tracker, self._start_s, self._recent = None, None, []

    def locate(self, epoch: Epoch) -> Outcome:
        fresh, site = with_fair_sigmas(epoch.observations), self._geometry.site
        if self._start_s is None and epoch.mobile_heard:
            self._start_s = epoch.from_s
        if self._tracker and epoch.from_s - self._tracker.at_s > COAST_S:
            self._tracker = None
        void = epoch.shared | epoch.doubted
        self._recent = [
            o for o in self._recent if o.station not in void and o.at_s > epoch.to_s - CARRY_S
        ] + fresh
        if not fresh:
            return Outcome(epoch.to_s, self._reports(epoch), _why_nothing(epoch))

        observations = comparable(self._recent)
        clocks = {o.clock for o in observations}
        fresh = [o for o in fresh if o.clock in clocks]
        if not fresh:
            return Outcome(
                epoch.to_s, self._reports(epoch), "samples were lost; waiting to hear every station again"
            )
        ranges = epoch_ranges(observations, site.stations_hz, sum(o.at_s for o in fresh) / len(fresh))
        self._learn(observations, ranges)
        stations = ranges.stations
        ranges_m = ranges.ranges_m / self._scale
        if (sites := self._geometry.sites(stations)) < LEAST_SITES:
            names = ", ".join(s.name for k, s in enumerate(site.stations) if k not in stations)
            reason = f"only {sites} of the {LEAST_SITES} sites needed can be measured; missing: {names}"
            return Outcome(epoch.to_s, self._reports(epoch, ranges), reason)

        biases_m2 = self._biases_m2(ranges)
        covariance_m2 = ranges.covariance_m2 + (biases_m2 + np.diag(self._echoes_m2))[stations][:, stations]
        examination = Examination(
            self._geometry,
            stations,
            ranges_m - self._geometry.biases_m[stations],
            covariance_m2,
            self._belief(ranges.at_s),
        )
        verdict = examination.verdict(self._suspects)
        if (solution := verdict.solution) is None:
            return Outcome(epoch.to_s, self._reports(epoch, ranges, verdict), verdict.reason)

        used = stations[verdict.used]
        newly_out = set(stations[~verdict.used].tolist()) - self._suspects
        self._suspects = (self._suspects - set(used.tolist())) | newly_out
        outcome = Outcome(
            ranges.at_s, self._reports(epoch, ranges, verdict), "", solution.point_m, solution.covariance_m2
        )
        outcome.hdop, outcome.sites = solution.hdop, self._geometry.sites(used)
        if self._tracking.enabled:
            discredited = (
                self._tracker
                and (self._slow_m2 > DISCREDITED * self._tracker.biases_m2.diagonal())[used].any()
            )
            if (newly_out or discredited) and not self._anchored:
                self._tracker = None  # it has been believing that station
            at_s = min(epoch.to_s, fresh[-1].at_s + PREDICT_S)
            self._track(
                [o for o in fresh if o.station in used], ranges.at_s, at_s, solution, biases_m2, used, outcome
            )
        if not self._anchored:
            outcome.covariance_m2 = outcome.covariance_m2 * verdict.inflation
        return outcome

    @property
    def _scale(self) -> float:
        """A fast crystal counts a delay as longer than it is: 50 ppm of 20 km is a metre."""
        return 1 + 1e-6 * self.crystals_ppm[1] if self.crystals_ppm else 1.0

    def _learn(self, observations: list[Observation], ranges: Ranges) -> None:
        stations_hz = self._geometry.site.stations_hz
        by_station = defaultdict(list)
        for o in observations:
            by_station[o.station].append(o)
        memory = ECHO_MEMORY if self._tracking.enabled else 0.0
        old_m2 = self._echoes_m2[ranges.stations]
        self._echoes_m2[ranges.stations] = np.maximum(
            ranges.echo_m2, memory * old_m2 + (1 - memory) * ranges.echo_m2
        )
        self._slow_m2 *= SLOW_MEMORY * self._tracking.enabled
        self._slow_m2[ranges.stations] = np.maximum(self._slow_m2[ranges.stations], ranges.slow_m2)
        errors_ppm = []
        for station, heard in by_station.items():
            # The median, since noise bends a phase now and then, and a second path always.
            self._misfits_m2[station] = (
                RADIO_SPEED_M_S * sorted(o.misfit_s for o in heard)[(len(heard) - 1) // 2]
            ) ** 2
            errors_ppm.append(-1e6 * sum(o.offset_hz for o in heard) / len(heard) / stations_hz[station])
        self._epochs += 1
        share = max(1 / self._epochs, 1 - CRYSTAL_MEMORY)
        reference_ppm = share * float(np.median(errors_ppm)) + (1 - share) * (self.crystals_ppm or (0.0,))[0]
        self.crystals_ppm = reference_ppm, reference_ppm + 1e6 * ranges.rate

    def _biases_m2(self, ranges: Ranges) -> np.ndarray:
        floor_m = self._geometry.site.range_floor_m
        if self._tracking.start and self._tracking.enabled and (self._start or self._anchored):
            # Against a known place, biases are measured and not assumed.
            floor_m = max(floor_m, DEFAULT_FLOOR_M)
        biases_m2 = self._geometry.floor_covariance(floor_m) + np.diag(
            self._misfits_m2 + self._slow_m2 + LEAST_BIAS_M**2
        )
        centred_m = ranges.ranges_m - ranges.ranges_m.mean()
        biases_m2[np.ix_(ranges.stations, ranges.stations)] += SCALE_SIGMA**2 * np.outer(centred_m, centred_m)
        return biases_m2

    def _start_belief(self) -> Belief | None:
        if not (start := self._start):
            return None
        return Belief(
            self._geometry.ground.point_m(start.lat, start.lon),
            (start.radius95_m / ELLIPSE_SIGMAS) ** 2 * np.eye(2),
        )

    def _belief(self, at_s: float) -> Belief | None:
        if self._tracker:
            track = self._tracker.at(at_s)
            return Belief(track.point_m, track.covariance_m2 + np.eye(2) * (at_s - self._tracker.at_s) ** 4)
        if start := self._start_belief():
            # Only to choose between two positions, so it may be rough, and stay in force without tracking.
            return Belief(
                start.point_m,
                np.eye(2) * (1e3 + 30 * (at_s - (self._start_s or 0.0))) ** 2 + start.covariance_m2,
            )
        return None

    def _track(
        self,
        observations: list[Observation],
        solved_s: float,
        at_s: float,
        solution: Solution,
        biases_m2: np.ndarray,
        used: np.ndarray,
        outcome: Outcome,
    ) -> None:
        """Replace the outcome's position by the filter's, if the two agree."""
        if not observations:
            return
        for _ in range(2):
            starting = self._tracker is None
            if self._tracker is None:
                start, self._start = self._start_belief(), None
                self._anchored = start is not None
                from_s = self._start_s if start and self._start_s is not None else observations[0].at_s
                start = start or Belief(solution.point_m, 100 * solution.covariance_m2 + 1e4 * np.eye(2))
                self._tracker = Tracker(
                    self._geometry, from_s, start, biases_m2, self._scale, self._tracking.carrier
                )
            for station in used.tolist():
                self._tracker.allow_bias(station, biases_m2[station, station])
            try:
                self._tracker.update(observations, self._echoes_m2)
                then = self._tracker.at(solved_s)
                if sigmas_apart(solution, then.point_m, then.covariance_m2 + 0.25 * np.eye(2)) < SAME_SIGMAS:
                    break
            except np.linalg.LinAlgError:
                pass
            was_start = self._anchored and starting
            self._tracker, self._anchored = None, False
            if was_start:
                outcome.point_m = None
                outcome.reason = "the signals do not agree with --start; going on without it"
                return
        else:
            return
        track = self._tracker.at(at_s)
        outcome.at_s, outcome.point_m, outcome.covariance_m2 = at_s, track.point_m, track.covariance_m2
        if track.velocity_sigma_m_s < KNOWN_VELOCITY_M_S:
            outcome.velocity_m_s = track.velocity_m_s
        if not self._anchored:
            # The filter lets biases change along the way. They may not, and then they never average out.
            least_m2 = _bias_limit(self._geometry, used, solution.point_m, biases_m2)
            values, vectors = np.linalg.eigh(least_m2 - track.covariance_m2)
            outcome.covariance_m2 = track.covariance_m2 + (vectors * np.maximum(values, 0)) @ vectors.T

    def _reports(
        self, epoch: Epoch, ranges: Ranges | None = None, verdict: Verdict | None = None
    ) -> tuple[StationReport, ...]:
        delays = None
        if ranges:
            variances_m2 = ranges.covariance_m2.diagonal() + self._echoes_m2[ranges.stations]
            delays = Delays(ranges.stations, ranges.ranges_m / self._scale, variances_m2)
        return station_reports(self._geometry, self._recent, epoch.shared, delays, verdict)


def _bias_limit(
    geometry: Geometry, used: np.ndarray, point_m: np.ndarray, biases_m2: np.ndarray
) -> np.ndarray:
    """The covariance of a position from these stations if there were no noise at all."""
    design = np.column_stack([geometry.differences_m(point_m)[1][used], np.ones(len(used))])
    return np.linalg.inv(design.T @ np.linalg.solve(biases_m2[used][:, used], design))[:2, :2]


def _why_nothing(epoch: Epoch) -> str:
    if not epoch.mobile_heard:
        return f'no samples from the mobile "{epoch.mobile}"'
    if not epoch.shared:
        return (
            "the two receivers are not on the same stations at the same time; check their clocks and tunings"
        )
    return "the two receivers' signals do not match; check the antennas, or widen --search"
