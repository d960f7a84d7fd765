"""The tracker's state, and its motion from one moment to the next."""

import math

import numpy as np

from fusion.position.lagged import Lagged

# Physics:
FIRST_SIGMAS = (0, 0, 0, 30.0, 30.0, 1e4, 3.0, 3.0, 30.0)
CLOCK_NOISE = (0.03, 1.0, 0.5)  # m²/s, m²/s³, m²/s⁵: two plain crystals that wander
TUNING_NOISE_M2_S = 1e-3  # a synthesizer's own phase wander
TERRAIN_M2_M = 1e-4  # the mobile's height is held, but the ground is not level
ACCELERATION_S = 3.0  # how long a turn or a braking lasts
GAP_JERK = 30.0  # m²/s⁵
COHERENCE_M = 1.5  # half a wave: after this the echoes meet in other phases
# Fitted by benchmarks/fit.py:
SCALE_SIGMA, SCALE_DISTANCE_M = 0.15, 1000.0
BEARING_S = 10.0  # over which the error of a tower's bearing adds up
DRIFT_PER_SNAPSHOT = 0.002  # of an observable's fading variance: the delay profile changes along the way
# Design:
# The state opens with value, rate and acceleration, each for east, north and the clock, in metres.
MOVED, VELOCITY, RATE, MOTION = slice(0, 2), slice(3, 5), 5, 9
DOPPLER_SCALE = 9  # by which the scale of the first path's Doppler is misjudged
MOST_TUNINGS = 16
RESET_M = 3e3  # the sigma of a range, a clock or a phase that starts anew


def chain(dt_s: float) -> tuple[np.ndarray, np.ndarray]:
    """For value, rate and acceleration: the transition, and the noise from driving each with unit density."""
    d = abs(dt_s)
    step = np.array([[1, dt_s, dt_s**2 / 2], [0, 1, dt_s], [0, 0, 1]])
    noise = np.array(
        [
            [[d, 0, 0], [0, 0, 0], [0, 0, 0]],
            [[d**3 / 3, d**2 / 2, 0], [d**2 / 2, d, 0], [0, 0, 0]],
            [[d**5 / 20, d**4 / 8, d**3 / 6], [d**4 / 8, d**3 / 3, d**2 / 2], [d**3 / 6, d**2 / 2, d]],
        ]
    )
    return step, noise


def inverse_of(matrix: np.ndarray) -> np.ndarray:
    """Raises LinAlgError if it is not positive definite."""
    root = np.linalg.inv(np.linalg.cholesky(matrix))
    return root.T @ root


class State:
    """Beyond the motion, each station has three states and each tuning one.

    `range` is the station's delay with the clocks' offset. `fade` is the error that its echoes add at
    the present place. `phase` is its carrier's unknown constant. `offset` is a tuning's frequency offset.
    """

    def __init__(self, at_s: float, waves_m: np.ndarray) -> None:
        count = len(waves_m)
        self.at_s, self.waves_m = at_s, waves_m
        self.range, self.fade, self.phase = (
            DOPPLER_SCALE + 1 + k * count + np.arange(count) for k in range(3)
        )
        self.offset = DOPPLER_SCALE + 1 + 3 * count + np.arange(min(count, MOST_TUNINGS))
        self.x = np.zeros(self.offset[-1] + 1)
        self.p = np.diag(np.array([*FIRST_SIGMAS, SCALE_SIGMA, *self.x[DOPPLER_SCALE + 1 :]]) ** 2)
        self.x[DOPPLER_SCALE] = 1
        self.toward = np.ones((count, 3))  # each range's gradient by east, north and the clock
        self.bearing_errors = np.zeros(count)  # radians
        self.fading_m2 = np.zeros(count)
        self.among_echoes = np.zeros(count, bool)
        self.slots = np.zeros(count, int)  # each station's tuning
        self.lagged: Lagged | None = None

    def reset(self, index: int, value: float, sigma: float) -> None:
        self.x[index] = value
        self.p[index] = self.p[:, index] = 0
        self.p[index, index] = sigma**2
        if self.lagged:
            self.lagged.cross[:, :, index] = 0

    def blur(self, gap_s: float) -> None:
        """Allow for about this much time that has passed uncounted."""
        step = chain(gap_s)[0] - np.eye(3)
        change = np.zeros(len(self.x))
        change[:MOTION] = (step @ self.x[:MOTION].reshape(3, 3)).ravel()
        change[2] = 0
        change[self.range] = self.toward[:, :2] @ change[MOVED]
        self.p += np.outer(change, change) + GAP_JERK * self.process_noise(gap_s)

    def process_noise(self, dt_s: float) -> np.ndarray:
        """The noise that one unit of jerk adds."""
        noise = chain(dt_s)[1]
        return self._spread(noise[2], 0.1 * noise[2] + 1e-3 * noise[1])  # a bump reaches the crystal too

    def _spread(self, motion: np.ndarray, clock: np.ndarray) -> np.ndarray:
        """Noise on the three chains, which reaches the ranges with their values."""
        core = np.zeros((MOTION, MOTION))
        core[0::3, 0::3] = core[1::3, 1::3] = motion
        core[2::3, 2::3] = clock
        reach = np.zeros((len(self.x), MOTION))
        reach[:MOTION], reach[self.range, :3] = np.eye(MOTION), self.toward
        reach[2] = 0  # the clock's value lives in the ranges
        return reach @ core @ reach.T

    def predict(self, dt_s: float, fading_m: float) -> None:
        """Move on, without the jerk's noise. `fading_m` is the travel that the echoes have seen."""
        step, noise = chain(dt_s)
        move = np.eye(len(self.x))
        for axis in range(3):
            move[axis:MOTION:3, axis:MOTION:3] = step
        move[2] = 0
        if self.among_echoes.any():
            move[6, 6] = move[7, 7] = math.exp(-abs(dt_s) / ACCELERATION_S)
        move[self.range, 3:6], move[self.range, 6:9] = self.toward * dt_s, self.toward * dt_s**2 / 2
        move[self.phase, self.offset[self.slots]] = self.waves_m * dt_s
        kept = math.exp(-fading_m / COHERENCE_M)
        move[self.fade, self.fade] = kept

        speed_m_s = math.hypot(*self.x[VELOCITY])
        travel_m = speed_m_s * abs(dt_s)
        added = self._spread(np.zeros((3, 3)), noise.T @ CLOCK_NOISE)
        added[self.range, self.range] += (
            TERRAIN_M2_M * travel_m
            + self.bearing_errors**2 * travel_m * speed_m_s * BEARING_S
            + self.among_echoes * DRIFT_PER_SNAPSHOT * self.fading_m2 * fading_m / COHERENCE_M
        )
        added[self.fade, self.fade] += (1 - kept**2) * self.fading_m2
        added[self.phase[:, None], self.phase] += (
            TUNING_NOISE_M2_S * abs(dt_s) * (self.slots[:, None] == self.slots)
        )
        move[DOPPLER_SCALE, DOPPLER_SCALE] = same = math.exp(-travel_m / SCALE_DISTANCE_M)
        added[DOPPLER_SCALE, DOPPLER_SCALE] = (1 - same**2) * SCALE_SIGMA**2

        self.x = move @ self.x
        self.x[DOPPLER_SCALE] = min(max(self.x[DOPPLER_SCALE] + 1 - same, 0.5), 1.5)
        self.p = move @ self.p @ move.T + added
        self.at_s += dt_s
        if self.lagged:
            self.lagged.cross = self.lagged.cross @ move.T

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
        self, design: np.ndarray, misses: np.ndarray, variances: np.ndarray, inverse: np.ndarray
    ) -> None:
        """`inverse` is that of the misses' covariance."""
        if self.lagged:
            self.lagged.learn(design, inverse @ misses, inverse, self.p)
        gain = self.p @ design.T @ inverse
        self.x += gain @ misses
        # Joseph's form, since the variances span twelve orders of magnitude.
        half = self.p - gain @ (design @ self.p)
        p = half - (half @ design.T) @ gain.T + (gain * variances) @ gain.T
        self.p = (p + p.T) / 2
