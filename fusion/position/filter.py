"""The Kalman filter of the ranges: its state, its prediction, its measurement model and its update.

The update is Baarda's data snooping. The one fault that best explains the innovations is allowed for, and the
test is made again. A fault may be lost samples, a carrier's lost cycle, a wild range, or a manoeuvre.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from fusion.channel import COHERENCE_M, OUTLIER_SIGMAS, SCATTERERS_M
from fusion.observable import AMONG_ECHOES, LINE_OF_SIGHT, Propagation, Run

# Physics:
FIRST_SPEED_SIGMA_M_S = 30.0
FIRST_ACCELERATION_SIGMA_M_S2 = 3.0
FIRST_DRIFT_SIGMA_M_S2 = 30.0  # of the clocks' rate, while two plain crystals warm up
CLOCK_NOISE = (0.03, 1.0, 0.5)  # drives the clocks' offset, rate and drift, in m²/s, m²/s³ and m²/s⁵
TUNING_NOISE_M2_S = 1e-3  # a synthesizer's own phase wander
TERRAIN_M2_M = 1e-4  # the mobile's height is held, but the ground is not level
GAP_JERK = 30.0  # m²/s⁵: the jerk that is allowed for while a host has stalled
LEAST_DIFFUSE = 0.05  # among echoes, a first path is never quite without them
LEAST_DIRECT = 0.2  # the earliest echoes come from the tower's side, so they show some of the motion too
SLIP_M = 1.2  # a lost cycle is 3 m, and an echo moves the phase by under 0.75 m
LEAST_HIDDEN_STEP_M = 40.0  # one lost sample is 94 m or more
# Tuned on simulations:
USUAL_DIRECT_SHARE = 0.85  # until the Doppler shifts show it
DIRECT_SHARE_SIGMA = 0.3  # of that. The fading's scale is taken to be a third as unsure
USUAL_FADING_SCALE = 0.92
SURROUNDINGS_M = 15e3  # over this much travel both may change by as much as that
BEARING_S = 10.0  # a wrong bearing of a tower errs its range for about this long
STRAY_SHARE = 0.36  # of the speed: the error of one run's Doppler shift where there is no direct ray
PULL_SHARE = 0.13  # likewise, the error of a mast's shifts that lasts as long as its scatterers
WILDEST_JERK = 3e4  # m²/s⁵
JERK_ESCALATION = 10.0
# Design:
MOST_TUNINGS = 16
RESET_M = 3e3  # the sigma of a range, a clock or a phase that starts anew
MOST_FAULTS = 12
OUTLIER_CHI2 = 16.0  # four sigma: passing traffic stirs the echoes, and those of a car's own body never fade

# The state opens with three values, their rates and their accelerations. The three are east, north and the
# clocks' offset, all in metres. The offset itself stays zero, because the ranges hold it.
MOVED, CLOCK = slice(0, 2), 2
VELOCITY, CLOCK_RATE = slice(3, 5), 5
ACCELERATION, CLOCK_DRIFT = slice(6, 8), 8
RATES, ACCELERATIONS, MOTION = slice(3, 6), slice(6, 9), slice(0, 9)

# Gauss-Hermite quadrature: points in three dimensions, with the weights of a standard normal distribution.
_RULES = [np.polynomial.hermite_e.hermegauss(count) for count in (10, 10, 2)]
_POINTS = np.array(list(product(*(nodes for nodes, _ in _RULES))))
_WEIGHTS = np.prod(list(product(*(weights / weights.sum() for _, weights in _RULES))), axis=1)


class Lagged:
    """Earlier estimates that go on learning from later measurements, as states that no longer move.

    Only their covariance with the present state is kept, so the cost grows with the lag and not its square.
    """

    def __init__(self, size: int, states: int) -> None:
        self.x, self.p = np.zeros((0, size)), np.zeros((0, size, size))
        self.cross = np.zeros((0, size, states))  # estimate, its own values, the present state's

    def push(self, x: np.ndarray, p: np.ndarray, cross: np.ndarray) -> None:
        self.x = np.concatenate([self.x, x[None]])
        self.p = np.concatenate([self.p, p[None]])
        self.cross = np.concatenate([self.cross, cross[None]])

    def pop(self) -> tuple[np.ndarray, np.ndarray]:
        """The oldest estimate and its covariance."""
        oldest = self.x[0].copy(), self.p[0].copy()
        self.x, self.p, self.cross = self.x[1:], self.p[1:], self.cross[1:]
        return oldest

    def learn(
        self, design: np.ndarray, weighted: np.ndarray, information: np.ndarray, state_p: np.ndarray
    ) -> None:
        """Learn from innovations that are `weighted` by their `information`, the inverse of their covariance.

        `state_p` is the present state's covariance before the update.
        """
        shared = self.cross @ design.T
        gain = shared @ information
        self.x += shared @ weighted
        self.p -= gain @ shared.transpose(0, 2, 1)
        self.cross -= gain @ (design @ state_p)


def chain_noise(dt_s: float) -> np.ndarray:
    """The covariance that a value, its rate and its acceleration gain when white noise drives one of them.

    The first axis says which of the three is driven, with unit density.
    """
    d = abs(dt_s)
    return np.array(
        [
            [[d, 0, 0], [0, 0, 0], [0, 0, 0]],
            [[d**3 / 3, d**2 / 2, 0], [d**2 / 2, d, 0], [0, 0, 0]],
            [[d**5 / 20, d**4 / 8, d**3 / 6], [d**4 / 8, d**3 / 3, d**2 / 2], [d**3 / 6, d**2 / 2, d]],
        ]
    )


def inverse_of(matrix: np.ndarray) -> np.ndarray:
    """Raises LinAlgError if the matrix is not positive definite."""
    root = np.linalg.inv(np.linalg.cholesky(matrix))
    return root.T @ root


class State:
    """The mean `x` and the covariance `p`. Beyond the motion, each station has three states.

    `range` is the station's delay with the clocks' offset. `echo` is the error that its echoes add at the
    present place. `phase` is its carrier's unknown constant. Each tuning has one state, `offset`, which is
    its frequency offset in hertz. Each mast has two, both in sigmas and both renewed with its scatterers:
    `pull` is the error of its Doppler shifts, and `lateness` that of its ranges. These six attributes are
    arrays of indices into the state.

    Two states last for kilometres, as the scale of a wheel does. `direct` is the share of the motion that a
    steady first path's Doppler shift shows, which is the direct ray's share of its power. `fading_scale` is
    the speed that the fading shows, over the true one.
    """

    def __init__(self, at_s: float, waves_m: np.ndarray, masts: np.ndarray) -> None:
        count = len(waves_m)
        self.at_s = at_s
        self.waves_m = waves_m
        self.range = MOTION.stop + np.arange(count)
        self.echo = self.range + count
        self.phase = self.echo + count
        self.offset = self.phase[-1] + 1 + np.arange(min(count, MOST_TUNINGS))

        mast_numbers = np.unique(masts, return_inverse=True)[1]
        masts_count, first = mast_numbers.max() + 1, self.offset[-1] + 1
        self._by_mast = slice(first, first + 2 * masts_count)
        self.pull = first + mast_numbers
        self.lateness = self.pull + masts_count

        self.direct, self.fading_scale = self._by_mast.stop, self._by_mast.stop + 1
        self._scales = np.array([self.direct, self.fading_scale])

        self.x = np.zeros(self.fading_scale + 1)
        self.x[self._scales] = USUAL_DIRECT_SHARE, USUAL_FADING_SCALE
        sigmas = np.zeros(len(self.x))
        sigmas[VELOCITY] = FIRST_SPEED_SIGMA_M_S
        sigmas[ACCELERATION] = FIRST_ACCELERATION_SIGMA_M_S2
        sigmas[CLOCK_DRIFT] = FIRST_DRIFT_SIGMA_M_S2
        sigmas[self._by_mast] = 1
        sigmas[self._scales] = self._scale_sigmas = DIRECT_SHARE_SIGMA * np.array([1, 1 / 3])
        self.p = np.diag(sigmas**2)

        # What the tracker has said of each station:
        self.toward = np.ones((count, 3))  # the range's gradient by east, north and the clocks' offset
        self.bearing_errors = np.zeros(count)  # radians
        self.echo_m2 = np.zeros(count)
        self.scattered = np.zeros(count, bool)
        self.slots = np.zeros(count, int)  # which of the offsets is its tuning's
        self.steadiness = 1.0  # the usual one of the latest Doppler shifts
        self.lagged: Lagged | None = None

    @property
    def propagation(self) -> Propagation:
        """One station among echoes is enough for the mobile to count as among them."""
        return AMONG_ECHOES if self.scattered.any() else LINE_OF_SIGHT

    @property
    def direct_share(self) -> float:
        return min(max(float(self.x[self.direct]), LEAST_DIRECT), (1 - LEAST_DIFFUSE) / self.steadiness)

    @property
    def diffuse_share(self) -> float:
        """The rest of the first paths' power. It sizes errors, so it is taken one sigma high."""
        return min(1.0, 1 - self.direct_share * self.steadiness + math.sqrt(self.p[self.direct, self.direct]))

    def reset(self, index: int, value: float, sigma: float) -> None:
        self.x[index] = value
        self.p[index] = self.p[:, index] = 0
        self.p[index, index] = sigma**2
        if self.lagged:
            self.lagged.cross[:, :, index] = 0

    def blur(self, gap_s: float) -> None:
        """Allow for about this much time that has passed uncounted."""
        change = np.zeros(len(self.x))
        change[MOVED] = self.x[VELOCITY] * gap_s + self.x[ACCELERATION] * gap_s**2 / 2
        change[RATES] = self.x[ACCELERATIONS] * gap_s
        change[self.range] = self.toward[:, :2] @ change[MOVED]
        self.p += np.outer(change, change) + GAP_JERK * self.jerk_noise(gap_s)

    def doubt_clock_rate(self, sigma_m_s: float, unheard_s: np.ndarray) -> None:
        """Allow for a wrong rate of the clocks. `unheard_s` is how long it has acted on each range.

        The Doppler shifts cannot show such an error, because the tunings' offsets take it up.
        """
        change = np.zeros(len(self.x))
        change[CLOCK_RATE] = sigma_m_s
        change[self.offset[self.slots]] = -sigma_m_s / self.waves_m
        change[self.range] = sigma_m_s * unheard_s
        self.p += np.outer(change, change)

    def jerk_noise(self, dt_s: float) -> np.ndarray:
        """The process noise that one unit of jerk adds. A bump in the road reaches the crystal too."""
        _, by_rate, by_acceleration = chain_noise(dt_s)
        return self._motion_noise(by_acceleration, 0.1 * by_acceleration + 1e-3 * by_rate)

    def _motion_noise(self, each_axis: np.ndarray, clock: np.ndarray) -> np.ndarray:
        """The whole state's noise, from that of the motion along each axis and that of the clocks."""
        motion = np.zeros((MOTION.stop, MOTION.stop))
        motion[0::3, 0::3] = motion[1::3, 1::3] = each_axis
        motion[2::3, 2::3] = clock
        # It reaches only the motion and the ranges, which come first in the state.
        reached = self.range[-1] + 1
        reach = np.eye(reached, MOTION.stop)
        reach[CLOCK] = 0
        reach[self.range, :3] = self.toward
        noise = np.zeros_like(self.p)
        noise[:reached, :reached] = reach @ motion @ reach.T
        return noise

    def predict(self, dt_s: float, travel_m: float) -> None:
        """Move on, without the jerk's noise. `travel_m` is how far the echoes have seen the mobile go."""
        speed_m_s = math.hypot(*self.x[VELOCITY])
        tracked_m = speed_m_s * abs(dt_s)
        echo_kept = math.exp(-travel_m / COHERENCE_M)
        scatterers_kept = math.exp(-travel_m / SCATTERERS_M)
        acceleration_kept = math.exp(-abs(dt_s) / self.propagation.acceleration_s)

        def advance(states: np.ndarray) -> None:
            """Apply the transition to the first axis, in place. Its matrix would be nearly all zeros."""
            change = states[RATES] * dt_s + states[ACCELERATIONS] * (dt_s**2 / 2)
            states[self.range] += np.tensordot(self.toward, change, 1)
            states[MOVED] += change[:2]
            states[RATES] += states[ACCELERATIONS] * dt_s
            states[ACCELERATION] *= acceleration_kept
            states[self.echo] *= echo_kept
            states[self.phase] += (states[self.offset[self.slots]].T * (self.waves_m * dt_s)).T
            states[self._by_mast] *= scatterers_kept

        advance(self.x)
        advance(self.p)
        advance(self.p.T)
        if self.lagged:
            advance(self.lagged.cross.T)
        self.at_s += dt_s

        self.p += self._motion_noise(np.zeros((3, 3)), chain_noise(dt_s).T @ CLOCK_NOISE)
        self.p[self.range, self.range] += (
            TERRAIN_M2_M * tracked_m + self.bearing_errors**2 * tracked_m * speed_m_s * BEARING_S
        )
        self.p[self.echo, self.echo] += (1 - echo_kept**2) * self.echo_m2
        self.p[self.pull, self.pull] += 1 - scatterers_kept**2
        self.p[self.lateness, self.lateness] += 1 - scatterers_kept**2
        self.p[self._scales, self._scales] += self._scale_sigmas**2 * travel_m / SURROUNDINGS_M
        self.x[self.direct] = self.direct_share
        self.x[self.fading_scale] = min(self.x[self.fading_scale], 1.0)  # echoes from all sides fade fastest
        same_tuning = self.slots[:, None] == self.slots
        self.p[self.phase[:, None], self.phase] += TUNING_NOISE_M2_S * abs(dt_s) * same_tuning

    def revise(self, part: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> None:
        """Give some states a new distribution. The others follow by their regression on these."""
        before = self.p[part[:, None], part]
        inverse = np.linalg.inv(before)
        if self.lagged:
            information = inverse @ (before - covariance) @ inverse
            self.lagged.learn(np.eye(len(self.x))[part], inverse @ (mean - self.x[part]), information, self.p)
        gain = self.p[:, part] @ inverse
        self.x += gain @ (mean - self.x[part])
        self.p += gain @ (covariance - before) @ gain.T

    def update(
        self, design: np.ndarray, innovations: np.ndarray, variances: np.ndarray, information: np.ndarray
    ) -> None:
        """`information` is the inverse of the innovations' covariance."""
        if self.lagged:
            self.lagged.learn(design, information @ innovations, information, self.p)
        projected = design @ self.p
        gain = projected.T @ information
        self.x += gain @ innovations
        # Joseph's form, since the variances span twelve orders of magnitude.
        half = self.p - gain @ projected
        p = half + (gain * variances - half @ design.T) @ gain.T
        self.p = (p + p.T) / 2


@dataclass(slots=True)
class Equations:
    """One row for each range, then one for each carrier's phase, then one for each Doppler shift."""

    design: np.ndarray
    innovations: np.ndarray
    variances: np.ndarray
    stations: np.ndarray  # each row's station, by its place in the state
    ranges: slice
    phases: slice
    arcs: list[int]  # of each phase


def equations_of(state: State, runs: Sequence[Run], stations: Sequence[int], slot: int) -> Equations:
    """`stations` holds each run's place in the state, and `slot` is that of the runs' tuning."""
    range_rows, phase_rows, rate_rows, arcs = [], [], [], []
    for run, station in zip(runs, stations, strict=True):
        range_rows.append((station, run.at_s, run.span_s, run.range_m, run.noise_m2))
        if rate := run.range_rate:
            rate_rows.append((station, rate.at_s, run.span_s, rate.rate_m_s, rate.variance_m2_s2))
            if phase := rate.phase:
                phase_rows.append((station, rate.at_s, run.span_s, phase.length_m, phase.variance_m2))
                arcs.append(phase.arc)
    numbers, times_s, spans_s, values, variances = np.array(range_rows + phase_rows + rate_rows).T
    rows, row_stations = np.arange(len(values)), numbers.astype(int)
    ranges = slice(0, len(range_rows))
    phases = slice(ranges.stop, ranges.stop + len(phase_rows))
    lengths, rates = slice(0, phases.stop), slice(phases.stop, None)
    dt_s = (times_s - state.at_s)[:, None]
    toward, waves_m = state.toward[row_stations], state.waves_m[row_stations]
    design = np.zeros((len(rows), len(state.x)))

    # A range and a phase are both means over the run, which lie off its middle when the range curves.
    design[rows[lengths], state.range[row_stations[lengths]]] = 1
    design[lengths, RATES] = (toward * dt_s)[lengths]
    design[lengths, ACCELERATIONS] = (toward * (dt_s**2 / 2 + spans_s[:, None] ** 2 / 24))[lengths]
    design[rows[ranges], state.echo[row_stations[ranges]]] = 1
    echo_amplitude = math.sqrt(state.diffuse_share)  # of the first paths
    design[rows[ranges], state.lateness[row_stations[ranges]]] = [
        echo_amplitude * run.lateness_m for run in runs
    ]
    design[rows[phases], state.phase[row_stations[phases]]] = 1
    design[phases, state.offset[slot]] = (waves_m * dt_s[:, 0])[phases]

    # Echoes come from all sides, so their shifts cancel. A Doppler shift among echoes therefore shows the
    # clocks' rate in full, but only the direct ray's share of the mobile's motion.
    scattered = state.scattered[row_stations[rates]]
    shown = toward[rates].copy()
    steadiness = np.array([run.range_rate.steadiness for run in runs if run.range_rate])
    shown[scattered, :2] *= state.direct_share * steadiness[scattered, None]
    design[rates, RATES] = shown
    design[rates, ACCELERATIONS] = shown * dt_s[rates]
    design[rates, state.offset[slot]] = waves_m[rates]

    # They never cancel quite. One error is new in each run, and a smaller one lasts with the scatterers.
    strengths = np.array([run.range_rate.echo_strength for run in runs if run.range_rate])
    echoes_m_s = echo_amplitude * strengths * _stir_m_s(state, runs[0].stir_m_s)
    variances[rates] += (STRAY_SHARE * echoes_m_s) ** 2
    design[rows[rates], state.pull[row_stations[rates]]] = PULL_SHARE * echoes_m_s

    innovations = values - design @ state.x
    # The direct share multiplies the velocity, so its column is a derivative and no part of the prediction.
    design[rates, state.direct] = (toward[rates, :2] @ state.x[VELOCITY]) * steadiness * scattered
    return Equations(design, innovations, variances, row_stations, ranges, phases, arcs)


def doppler_echoes_m2_s2(state: State, run: Run) -> float:
    """What echoes add to the square of a shift's error, for whoever takes it for the direct ray's."""
    assert run.range_rate is not None
    speed_m_s, shown = _stir_m_s(state, run.stir_m_s), 1.0
    if run.propagation.scattered:
        shown = state.direct_share * run.range_rate.steadiness
    stray = state.diffuse_share * run.range_rate.echo_strength**2 * (STRAY_SHARE**2 + PULL_SHARE**2)
    return speed_m_s**2 * (stray + (1 - shown) ** 2 / 2)  # half of a speed's square lies along a bearing


def _stir_m_s(state: State, stir_m_s: float | None) -> float:
    """How fast the echoes may change: as fast as the track goes, or as the fading shows."""
    if stir_m_s is None:
        stir_m_s = math.sqrt(np.trace(state.p[VELOCITY, VELOCITY]))
    return max(math.hypot(*state.x[VELOCITY]), stir_m_s)


class Correction:
    def __init__(self, state: State, equations: Equations, jerk: float, reweighted_sigmas: float) -> None:
        self._state = state
        self._equations = equations
        self._reweighted_sigmas = reweighted_sigmas
        self.jerk = jerk  # it is raised until it explains the carriers
        self.outliers: set[int] = set()  # rows of ranges
        self.step_m = 0.0  # in all ranges, if samples were found to be lost

    def begin_arc(self, row: int, change_m: float) -> None:
        """Forget the constant of this row's carrier phase, and move it by this much."""
        index = self._state.phase[self._equations.stations[row]]
        self._state.reset(index, self._state.x[index] + change_m, RESET_M)
        self._equations.innovations[row] -= change_m

    def apply(self, dt_s: float, may_step: bool) -> None:
        """`dt_s` is the time over which the jerk has acted. `may_step` allows for a loss of samples."""
        state, equations = self._state, self._equations
        design, jerk_noise = equations.design, state.jerk_noise(dt_s)
        projected_jerk = design @ jerk_noise @ design.T
        for faults in range(MOST_FAULTS + 1):
            covariance = (
                design @ state.p @ design.T + self.jerk * projected_jerk + np.diag(equations.variances)
            )
            information = inverse_of(covariance)
            if faults == MOST_FAULTS or not self._allow_for_a_fault(
                information, may_step and not self.step_m
            ):
                break
        state.p += self.jerk * jerk_noise
        state.update(design, equations.innovations, equations.variances, information)

    def _allow_for_a_fault(self, information: np.ndarray, may_step: bool) -> bool:
        equations = self._equations
        ranges, phases = equations.ranges, equations.phases
        weighted = information @ equations.innovations
        if may_step and (step_m := hidden_step_m(weighted[ranges], information[ranges, ranges])):
            self._allow_for_a_step(step_m)
            return True

        all_sigmas = np.abs(weighted) / np.sqrt(information.diagonal())
        worst = int(all_sigmas.argmax())
        sigmas, fault_m = all_sigmas[worst], float(weighted[worst] / information[worst, worst])
        is_range, is_phase = worst < ranges.stop, phases.start <= worst < phases.stop
        if is_phase and sigmas > OUTLIER_SIGMAS and abs(fault_m) > SLIP_M:
            self.begin_arc(worst, fault_m)
            return True
        # Beside locked carriers, a Doppler shift that misses is a manoeuvre and no outlier.
        if (is_range or not equations.arcs) and sigmas > self._reweighted_sigmas:
            equations.variances[worst] += fault_m**2 / 2
            if is_range and sigmas > OUTLIER_SIGMAS:
                self.outliers.add(worst)
            return True
        carriers = slice(phases.start, None)
        if (
            equations.arcs
            and self.jerk < WILDEST_JERK
            and _strained(weighted[carriers], information[carriers, carriers])
        ):
            self.jerk = max(self.jerk * JERK_ESCALATION, 0.1)
            return True
        return False

    def _allow_for_a_step(self, step_m: float) -> None:
        state, phases = self._state, self._equations.phases
        state.p[state.range[:, None], state.range] += (2 * step_m) ** 2
        for row in range(phases.start, phases.stop):
            self.begin_arc(row, 0.0)
        self.step_m = step_m


def _strained(weighted: np.ndarray, information: np.ndarray) -> bool:
    """Whether the carriers' innovations are as large as chance makes them once in some hundred steps."""
    chi2 = float(weighted @ np.linalg.solve(information, weighted))
    return chi2 > len(weighted) + 4 * math.sqrt(2 * len(weighted))


def hidden_step_m(weighted_innovations: np.ndarray, information: np.ndarray) -> float | None:
    """The step in all ranges, if it explains their innovations better than a fault of any one range does.

    Among echoes a loss of a few samples hides from the lock, but not from the filter's better predictions.
    `information` is the ranges' block of the inverse of the innovations' covariance, and
    `weighted_innovations` are the ranges' rows of that inverse times the innovations.
    """
    step_information = abs(information.sum())
    step_m = float(weighted_innovations.sum() / step_information)
    step_sigmas = abs(step_m) * math.sqrt(step_information)
    worst_single_sigmas = np.max(np.abs(weighted_innovations) / np.sqrt(information.diagonal()))
    # With one station the two explanations are the same but for rounding, and the step is preferred.
    if step_sigmas > max(OUTLIER_SIGMAS, 0.99 * worst_single_sigmas) and abs(step_m) > LEAST_HIDDEN_STEP_M:
        return step_m
    return None


def given_speed(
    mean: np.ndarray, covariance: np.ndarray, speed_m_s: float, variance: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The mean and covariance of a velocity and a scale, after the speed times that scale is measured.

    Returns None if the measurement disagrees with them.

    Each velocity that the filter holds possible gets a Kalman update of its length, and keeps its heading.
    Bayes's rule would sharpen the heading too, because a circle cuts off the ends of a wide ellipse. But that
    ellipse only stands in for an arc, so each new speed would make the filter surer of a heading that
    nothing has shown. For the same reason its lengths are too long, so the scale is learnt only as far as
    the heading is known.
    """
    points = mean + _POINTS @ np.linalg.cholesky(covariance).T
    factors = np.column_stack([np.hypot(*points[:, :2].T), points[:, 2]])  # speed and scale
    headings = points[:, :2] / factors[:, :1]
    expected_m_s = factors.prod(axis=1)
    apart_m_s = expected_m_s - _WEIGHTS @ expected_m_s
    total_variance = _WEIGHTS @ apart_m_s**2 + variance
    if (speed_m_s - _WEIGHTS @ expected_m_s) ** 2 > OUTLIER_CHI2 * total_variance:
        return None

    gains = (_WEIGHTS * apart_m_s) @ factors / total_variance
    gains[1] *= (mean[:2] @ mean[:2] / (_WEIGHTS @ factors[:, 0] ** 2)) ** 8
    factors += np.outer(speed_m_s - expected_m_s, gains)
    points = np.column_stack([factors[:, :1] * headings, factors[:, 1]])
    by_noise = np.column_stack([gains[0] * headings, np.full(len(points), gains[1])])
    mean = _WEIGHTS @ points
    points -= mean
    return mean, (points.T * _WEIGHTS) @ points + variance * (by_noise.T * _WEIGHTS) @ by_noise
