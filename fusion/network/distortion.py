"""An offset and a scale that all ranges share, as from antenna delay or a wrong clock rate."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtri

from fusion.network import noise
from fusion.network.least_squares import Normal, stiffness
from fusion.network.links import Links

FALSE_ALARM = 0.003
LEAST, MOST = 1e-5, np.array([0.8, 0.3])  # of a typical range: the offset, and the scale's effect
UNSEEN_SIGMAS = 2.0  # how large either may be where the geometry hides it, in one link's errors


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
class Evidence:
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

    def shown(self, least_share: float = 0.0) -> Distortion:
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
                and (np.abs(effects_m) < MOST * self.typical_m).all()
            ):
                best_m, cost, taken = effects_m, left, len(terms)
        return Distortion(float(best_m[0]), 1 + float(best_m[1]) / self.typical_m)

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


def evidence(measured: Links, free: np.ndarray, points_m: np.ndarray) -> Evidence:
    """From the part of each term that no move of the nodes could imitate. Links between anchors count."""
    axes, (units, misses_m), weights = points_m.shape[1], measured.lines(points_m), measured.weights
    columns = np.column_stack(
        [np.ones(len(units)), (measured.ranges_m + misses_m) / measured.typical_m, -misses_m]
    )
    solve = Normal(measured, free, axes).factor(stiffness(measured, units), 1e-9 * weights.mean())
    pulls = [measured.pull(units * (weights * column)[:, None])[free].ravel() for column in columns.T]
    moves = np.zeros((measured.nodes, axes, 3))
    moves[free] = solve(np.array(pulls).T).reshape(-1, axes, 3)
    columns -= np.einsum("ek,ekc->ec", units, moves[measured.a] - moves[measured.b])
    sums = columns.T @ (weights[:, None] * columns)
    return Evidence(
        sums[:2, :2] + 1e-9 * weights.sum() * np.eye(2),
        sums[:2, 2],
        float(sums[2, 2]) + noise.least_variance(measured),
        len(units) - axes * int(free.sum()),
        measured.typical_m,
        float(np.median(weights)) ** -0.5,
        moves[:, :, :2],
    )
