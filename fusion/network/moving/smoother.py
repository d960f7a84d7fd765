"""A tag's whole way at once: straight between knots, with a velocity that wanders.

The ranges' noise and the strength of the wandering are judged from the data (MacKay, 1992). So exact
ranges give exact positions however the tag jumps, and noisy ones are averaged.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded

from fusion.network import noise
from fusion.network.cleaning import walls
from fusion.network.least_squares import Side
from fusion.network.links import Links

TURNS = 14
SMOOTHEST_ROUNDS = 8.0  # averaging for longer gains nothing, since each link's bias stays
SWERVE_SIGMAS = 4.0  # a sharper change of velocity is let through
DRAWS, AT_ONCE = 64, 8


def between(knots_s: np.ndarray, times_s: np.ndarray) -> sparse.csr_array:
    """Takes values at the knots to values at the times."""
    left = np.clip(np.searchsorted(knots_s, times_s, "right") - 1, 0, len(knots_s) - 2)
    share = (times_s - knots_s[left]) / np.diff(knots_s)[left]
    cells = np.column_stack([1 - share, share]).ravel(), (left[:, None] + (0, 1)).ravel()
    return sparse.csr_array((*cells, 2 * np.arange(len(left) + 1)), (len(left), len(knots_s)))


def _swerves(knots_s: np.ndarray) -> sparse.csr_array:
    """Takes the knots' places to changes of velocity, over the root of the time that they had."""
    steps_s = np.diff(knots_s)
    before, after, root = 1 / steps_s[:-1], 1 / steps_s[1:], np.sqrt((steps_s[:-1] + steps_s[1:]) / 2)
    bands = np.array([before, -before - after, after]) / root
    return sparse.diags_array(bands, offsets=(0, 1, 2), shape=(len(root), len(knots_s))).tocsr()


class PathSmoother:
    """Each link's `b` is its anchor. `variance` is a first guess for a link of weight one."""

    def __init__(
        self,
        times_s: np.ndarray,
        links: Links,
        anchors_m: np.ndarray,
        knots_s: np.ndarray,
        start_m: np.ndarray,
        variance: float,
    ) -> None:
        self.links = replace(links, a=len(anchors_m) + np.arange(len(times_s)))
        self.points_m, self.variance, self.trust = start_m, variance, np.ones(len(times_s))
        self._anchors_m, self._axes = anchors_m, start_m.shape[1]
        self._between, self._swerves = between(knots_s, times_s), _swerves(knots_s)
        self.wander_m2_s3 = np.mean((self._swerves @ start_m) ** 2, axis=0) + 1e-300
        self._holds = np.zeros((len(knots_s) - 2, self._axes))  # the weight of each change of velocity

    def lines(self, points_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.links.lines(np.vstack([self._anchors_m, self._between @ points_m]))

    def _linearize(self, units: np.ndarray, side: Side | None) -> None:
        axes, by = self._axes, self._between
        cells = (by.data.reshape(-1, 2, 1) * units[:, None]).ravel()
        columns = (by.indices[:, None] * axes + np.arange(axes)).ravel()
        self._slopes = sparse.csr_array((cells, columns, by.indptr * axes), (len(units), self.points_m.size))
        self._weights = self.links.weights * self.trust / self.variance
        normal = self._slopes.T @ (self._slopes * self._weights[:, None]).tocsr()
        bands = np.array([np.pad(normal.diagonal(k), (0, k)) for k in range(2 * axes + 1)])
        # In the anchors' plane no range shows the height, yet the tag cannot be far from it.
        sigma_m = np.sqrt(self.variance / np.median(self.links.weights))
        self._ridge = 1e-10 * bands[0].mean() + np.zeros(self.points_m.shape)
        if side:
            self._ridge[:, 2] += 0.1 / (2 * self.links.typical_m * sigma_m)
        bands[0] += self._ridge.ravel()
        for axis in range(axes):
            stiffness = self._swerves.T @ (self._swerves * self._holds[:, axis, None]).tocsr()
            for k in range(3):
                bands[k * axes, axis::axes] += np.pad(stiffness.diagonal(k), (0, k))
        bands[0] *= 1 + 1e-14
        self._factor = cholesky_banded(bands, lower=True, check_finite=False)

    def _solve(self, right: np.ndarray) -> np.ndarray:
        return cho_solve_banded((self._factor, True), right, check_finite=False)

    def _cost(self, points_m: np.ndarray) -> float:
        motion = (self._holds * (self._swerves @ points_m) ** 2).sum()
        return float(self._weights @ self.lines(points_m)[1] ** 2 + motion)

    def _step(self, misses_m: np.ndarray) -> None:
        bends = self._swerves.T @ (self._holds * (self._swerves @ self.points_m))
        step_m = self._solve(self._slopes.T @ (self._weights * misses_m) + bends.ravel())
        cost = self._cost(self.points_m)
        for share in (1.0, 0.3, 0.1, 0.01):
            if self._cost(trial_m := self.points_m - share * step_m.reshape(-1, self._axes)) <= cost:
                self.points_m = trial_m
                return

    def _settled_by_ranges(self, rng: np.random.Generator) -> np.ndarray:
        """By axis: how many of the knots' coordinates the ranges decide, and not the motion model."""
        probes = rng.choice((-1.0, 1.0), (len(self._weights), max(1, 3000 // len(self._weights))))
        pulls = self._slopes.T @ (np.sqrt(self._weights)[:, None] * probes)
        return (pulls * self._solve(pulls)).mean(axis=1).reshape(-1, self._axes).sum(axis=0)

    def fit(
        self, period_s: float, side: Side | None, robust: bool, stated: bool, rng: np.random.Generator
    ) -> None:
        least = max(noise.least_variance(self.links), stated)
        scale = self.variance  # of the misses, lasting ones too
        for turn in range(TURNS):
            units, misses_m = self.lines(self.points_m)
            long_sigmas = -misses_m * np.sqrt(self.links.weights / scale)
            self.trust = walls.trust(long_sigmas if robust else -np.abs(long_sigmas))
            self.trust *= np.where(np.abs(long_sigmas) > 20, 1e-3, 1)
            smoothest = self.variance / np.median(self.links.weights) / period_s**3 / SMOOTHEST_ROUNDS**4
            self.wander_m2_s3 = np.maximum(self.wander_m2_s3, smoothest)
            self.wander_m2_s3[:2] = self.wander_m2_s3[:2].mean()  # no direction on the ground is special
            sharp = ((self._swerves @ self.points_m) ** 2 / self.wander_m2_s3).sum(axis=1, keepdims=True)
            self._holds = 1 / (1 + sharp / SWERVE_SIGMAS**2) / self.wander_m2_s3
            self._linearize(units, side)
            self._step(misses_m)
            if side and (side.depths_m(self.points_m) < 0).mean() < 0.5:
                self.points_m = side.folded(self.points_m, np.ones(len(self.points_m)))
            if turn == TURNS - 1:
                break
            settled = self._settled_by_ranges(rng)
            costs = self.links.weights * self.lines(self.points_m)[1] ** 2
            if (spare := self.trust.sum() - settled.sum()) > max(2, 0.02 * len(costs)):
                self.variance = max(float(self.trust @ costs) / spare, least)
                scale = max(self.variance, float(np.median(costs)) / noise.MEDIAN_CHI2)
            swerves = (self._holds * self.wander_m2_s3 * (self._swerves @ self.points_m) ** 2).sum(axis=0)
            settled[:2] = settled[:2].mean()
            self.wander_m2_s3 = np.minimum(swerves / np.maximum(settled - 2, 0.5), 10 * self.wander_m2_s3)

    def moves_m(self, errors_m: np.ndarray) -> np.ndarray:
        """(knot, axis, column): what these errors of the ranges, by (row, column), do to the way."""
        moves_m = self._solve(self._slopes.T @ (self._weights[:, None] * errors_m))
        return moves_m.reshape(*self.points_m.shape, -1)

    def passing_m2(self, rng: np.random.Generator) -> np.ndarray:
        """Each knot's covariance from the ranges' noise and from unseen motion."""
        total_m2 = np.zeros((*self.points_m.shape, self._axes))
        for _ in range(DRAWS // AT_ONCE):
            pulls = self._slopes.T @ (
                np.sqrt(self._weights)[:, None] * rng.normal(size=(len(self.trust), AT_ONCE))
            )
            swerves = np.sqrt(self._holds)[..., None] * rng.normal(size=(*self._holds.shape, AT_ONCE))
            pulls += (self._swerves.T @ swerves.reshape(len(swerves), -1)).reshape(-1, AT_ONCE)
            pulls += np.sqrt(self._ridge).reshape(-1, 1) * rng.normal(size=pulls.shape)
            moves_m = self._solve(pulls).reshape(*self.points_m.shape, -1)
            total_m2 += moves_m @ moves_m.mT / DRAWS
        return total_m2

    def lasting_m2(self, rng: np.random.Generator) -> np.ndarray:
        """Each knot's covariance if each anchor's ranges share one error, of variance one at weight one."""
        heard, anchors = np.unique(self.links.b, return_inverse=True)
        few = len(heard) <= DRAWS
        patterns = np.eye(len(heard)) if few else rng.choice((-1, 1), (len(heard), DRAWS)) / np.sqrt(DRAWS)
        total_m2 = np.zeros((*self.points_m.shape, self._axes))
        for first in range(0, patterns.shape[1], AT_ONCE):
            moves_m = self.moves_m(
                patterns[anchors, first : first + AT_ONCE] / np.sqrt(self.links.weights)[:, None]
            )
            total_m2 += moves_m @ moves_m.mT
        return total_m2
