"""An offset and a scale that all ranges share, as from antenna delay or a wrong clock rate."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtri

from fusion.network import noise
from fusion.network.least_squares import Normal, stiffness
from fusion.network.links import Links

FALSE_ALARM = 0.003
LEAST, MOST = 1e-5, np.array([0.8, 0.3])  # of a typical range: the offset, and the scale's effect
BIAS_SIZES = np.logspace(-1, 4, 16)  # an anchor's bias, as a share of the noise's variance
UNSEEN_SIGMAS = 1.4  # how large either may be where the geometry hides it, in one link's errors


@dataclass(frozen=True, slots=True)
class Distortion:
    """A measured range is `scale` times the true one, plus `offset_m`."""

    offset_m: float = 0.0
    scale: float = 1.0

    def removed(self, links: Links) -> Links:
        if self == Distortion():
            return links
        return replace(links, ranges_m=np.maximum(links.ranges_m - self.offset_m, 0) / self.scale)


@dataclass(frozen=True, slots=True)
class ScaleEvidence:
    """What the misses say of the two terms, each as its effect on a typical range."""

    normal: np.ndarray
    right: np.ndarray
    cost: float
    degrees: int
    typical_m: float
    sigma_m: float  # of a typical link, for a link of weight one having variance one
    moves: np.ndarray  # node, axis, term: how far a metre of each moves the solution

    def _fit(self, terms: list[int]) -> tuple[np.ndarray, float]:
        effects_m = np.zeros(2)
        effects_m[terms] = np.linalg.solve(self.normal[np.ix_(terms, terms)], self.right[terms])
        return effects_m, max(self.cost - float(effects_m @ self.right), 1e-12 * self.cost)

    def shown(self, least_share: float = 0.0, most: np.ndarray = MOST) -> Distortion:
        """The terms that explain more of the misses than chance would, and at least `least_share`."""
        best_m, cost, taken = np.zeros(2), self.cost, 0
        for terms in (min([0], [1], key=lambda terms: self._fit(terms)[1]), [0, 1]):
            effects_m, left = self._fit(terms)
            spare, added = self.degrees - len(terms), len(terms) - taken
            if (
                spare > 0
                and (cost - left) / added > fdtri(added, spare, 1 - FALSE_ALARM) * left / spare
                and left < (1 - least_share) * cost
                and np.abs(effects_m[terms]).min() > LEAST * self.typical_m
                and (np.abs(effects_m) < most * self.typical_m).all()
            ):
                best_m, cost, taken = effects_m, left, len(terms)
        return Distortion(float(best_m[0]), 1 + float(best_m[1]) / self.typical_m)

    @property
    def runs_away(self) -> bool:
        """Whether the scale that fits best is beyond belief."""
        return bool(abs(self._fit([1])[0][1]) >= MOST[1] * self.typical_m)

    def differs(self, one: Distortion, other: Distortion, sigmas: float) -> bool:
        change_m = np.hypot(one.offset_m - other.offset_m, (one.scale - other.scale) * self.typical_m)
        return bool(change_m > sigmas * self.sigma_m * np.sqrt(self._fit([0, 1])[1] / max(1, self.degrees)))

    def doubt_m2(self, removed: Distortion, variance: float) -> np.ndarray:
        """The second moment of what is left of the two terms."""
        removed_m = np.array([removed.offset_m, (removed.scale - 1) * self.typical_m])
        prior_m2 = variance * (UNSEEN_SIGMAS * self.sigma_m) ** 2 + removed_m**2
        spread_m2 = np.linalg.inv(self.normal / variance + np.diag(1 / prior_m2))
        left_m = spread_m2 @ (self.right - self.normal @ removed_m) / variance
        return spread_m2 + np.outer(left_m, left_m)


def _without_biases(sums: np.ndarray, degrees: int, weight: float) -> np.ndarray:
    """The first three columns' sums, allowing for the other columns' biases at their likeliest size."""
    values, vectors = np.linalg.eigh(sums[3:, 3:])
    across, options = vectors.T @ sums[3:, :3], []
    for size in BIAS_SIZES / weight:
        left = sums[:3, :3] - across.T @ (across / (values.clip(0) + 1 / size)[:, None])
        normal = left[:2, :2] + 1e-9 * weight * np.eye(2)
        cost = max(left[2, 2] - left[2, :2] @ np.linalg.solve(normal, left[2, :2]), 1e-300)
        unlikeliness = (degrees - 2) * np.log(cost) + np.log1p(size * values.clip(0)).sum()
        options.append((unlikeliness + np.linalg.slogdet(normal)[1], left))
    return min(options, key=lambda option: option[0])[1]


def _evenly_weighted(links: Links, points_m: np.ndarray) -> Links:
    """Where sigmas grow with the measured range, a range that reads short counts more, like a scale error.

    So give each link the weight of its fitted length.
    """
    ranges_m = np.maximum(links.ranges_m, 0.01 * links.typical_m)
    logs = np.log(ranges_m) - np.log(ranges_m).mean()
    power = np.clip(logs @ np.log(links.weights) / (logs @ logs + 1e-12), -2, 0)
    return links.weighted(
        links.weights * np.clip(1 + links.lines(points_m)[1] / ranges_m, 0.8, 1.25) ** power
    )


def evidence(measured: Links, free: np.ndarray, points_m: np.ndarray, one_tag: bool = False) -> ScaleEvidence:
    """From the part of each term that no move of the nodes could imitate. Links between anchors count.

    With `one_tag`, the nodes are one tag's places, so all links to an anchor `b` share a bias.
    """
    measured = _evenly_weighted(measured, points_m)
    axes, (units, misses_m), weights = points_m.shape[1], measured.lines(points_m), measured.weights
    columns = np.column_stack(
        [np.ones(len(units)), (measured.ranges_m + misses_m) / measured.typical_m, -misses_m]
    )
    if one_tag:
        columns = np.column_stack([columns, measured.b[:, None] == np.unique(measured.b)])
    solve = Normal(measured, free, axes).factor(stiffness(measured, units), 1e-9 * weights.mean())
    pulls = [measured.pull(units * (weights * column)[:, None])[free].ravel() for column in columns.T]
    moves = np.zeros((measured.nodes, axes, len(pulls)))
    moves[free] = solve(np.array(pulls).T).reshape(-1, axes, len(pulls))
    columns -= np.einsum("ek,ekc->ec", units, moves[measured.a] - moves[measured.b])
    sums = columns.T @ (weights[:, None] * columns)
    degrees = len(units) - axes * int(free.sum())
    if one_tag:
        sums = _without_biases(sums, degrees, float(np.median(weights)))
    return ScaleEvidence(
        sums[:2, :2] + 1e-9 * weights.sum() * np.eye(2),
        sums[:2, 2],
        max(float(sums[2, 2]), 0) + noise.least_variance(measured),
        degrees,
        measured.typical_m,
        float(np.median(weights)) ** -0.5,
        moves[:, :, :2],
    )
