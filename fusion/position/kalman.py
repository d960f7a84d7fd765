"""The tracker's state, and its motion from one moment to the next."""

import math

import numpy as np

from fusion.observable import AMONG_ECHOES, LINE_OF_SIGHT, Propagation
from fusion.position.lagged import Lagged
from fusion.signals import COHERENCE_M, SCATTERERS_M

# Physics:
FIRST_SPEED_SIGMA_M_S = 30.0
FIRST_ACCELERATION_SIGMA_M_S2 = 3.0
FIRST_DRIFT_SIGMA_M_S2 = 30.0  # of the clocks' rate, while two plain crystals warm up
CLOCK_NOISE = (0.03, 1.0, 0.5)  # drives the clocks' offset, rate and drift, in m²/s, m²/s³ and m²/s⁵
TUNING_NOISE_M2_S = 1e-3  # a synthesizer's own phase wander
TERRAIN_M2_M = 1e-4  # the mobile's height is held, but the ground is not level
GAP_JERK = 30.0  # m²/s⁵: the jerk that is allowed for while a host has stalled
DIRECT_SHARES = (0.05, 0.9)  # among echoes, a first path is never quite without either kind of ray
# Tuned on simulations:
USUAL_DIRECT_SHARE = 0.7  # of the first paths' power, until the Doppler shifts show it
DIRECT_SHARE_SIGMA = 0.2  # of USUAL_DIRECT_SHARE. The share also changes by this much in each kilometre
BEARING_S = 10.0  # a wrong bearing of a tower errs its range for about this long
# Design:
MOST_TUNINGS = 16
RESET_M = 3e3  # the sigma of a range, a clock or a phase that starts anew

# The state opens with three values, their rates and their accelerations. The three are east, north and the
# clocks' offset, all in metres. The offset itself stays zero, because the ranges hold it.
MOVED, CLOCK = slice(0, 2), 2
VELOCITY, CLOCK_RATE = slice(3, 5), 5
ACCELERATION, CLOCK_DRIFT = slice(6, 8), 8
RATES, ACCELERATIONS, MOTION = slice(3, 6), slice(6, 9), slice(0, 9)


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
    its frequency offset in hertz. Each mast has one, `pull`, which is the lasting error that its echoes
    give the Doppler shift, in sigmas. These five attributes are arrays of indices into the state.

    The last state, `direct`, is the direct rays' share of the first paths' power.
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
        self._pulls = slice(self.offset[-1] + 1, self.offset[-1] + 2 + mast_numbers.max())
        self.pull = self._pulls.start + mast_numbers

        self.direct = self._pulls.stop

        self.x = np.zeros(self.direct + 1)
        self.x[self.direct] = USUAL_DIRECT_SHARE
        sigmas = np.zeros(len(self.x))
        sigmas[VELOCITY] = FIRST_SPEED_SIGMA_M_S
        sigmas[ACCELERATION] = FIRST_ACCELERATION_SIGMA_M_S2
        sigmas[CLOCK_DRIFT] = FIRST_DRIFT_SIGMA_M_S2
        sigmas[self._pulls] = 1
        sigmas[self.direct] = DIRECT_SHARE_SIGMA
        self.p = np.diag(sigmas**2)

        # What the tracker has said of each station:
        self.toward = np.ones((count, 3))  # the range's gradient by east, north and the clocks' offset
        self.bearing_errors = np.zeros(count)  # radians
        self.echo_m2 = np.zeros(count)
        self.scattered = np.zeros(count, bool)
        self.slots = np.zeros(count, int)  # which of the offsets is its tuning's
        self.lagged: Lagged | None = None

    @property
    def propagation(self) -> Propagation:
        """One station among echoes is enough for the mobile to count as among them."""
        return AMONG_ECHOES if self.scattered.any() else LINE_OF_SIGHT

    @property
    def direct_share(self) -> float:
        return min(max(float(self.x[self.direct]), DIRECT_SHARES[0]), DIRECT_SHARES[1])

    @property
    def diffuse_share(self) -> float:
        """The rest of the first paths' power. It sizes errors, so it is taken one sigma high."""
        return min(1.0, 1 - self.direct_share + math.sqrt(self.p[self.direct, self.direct]))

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
        pull_kept = math.exp(-travel_m / SCATTERERS_M)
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
            states[self._pulls] *= pull_kept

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
        self.p[self.pull, self.pull] += 1 - pull_kept**2
        self.p[self.direct, self.direct] += DIRECT_SHARE_SIGMA**2 * travel_m / 1e3
        self.x[self.direct] = self.direct_share
        same_tuning = self.slots[:, None] == self.slots
        self.p[self.phase[:, None], self.phase] += TUNING_NOISE_M2_S * abs(dt_s) * same_tuning

    def revise(self, part: slice, mean: np.ndarray, covariance: np.ndarray) -> None:
        """Give some states a new distribution. The others follow by their regression on these."""
        inverse = np.linalg.inv(self.p[part, part])
        if self.lagged:
            information = inverse @ (self.p[part, part] - covariance) @ inverse
            self.lagged.learn(np.eye(len(self.x))[part], inverse @ (mean - self.x[part]), information, self.p)
        gain = self.p[:, part] @ inverse
        self.x += gain @ (mean - self.x[part])
        self.p += gain @ (covariance - self.p[part, part]) @ gain.T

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
