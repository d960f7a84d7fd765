"""The nearest minimum of the weighted squared misses, by Levenberg-Marquardt.

Anchors in one plane cannot tell its two sides apart, so the nodes are then held to one side.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from fusion.network.links import Links

DENSE = 600  # unknowns, up to which a dense factorization is quicker
EXACT = 1e-11  # of a typical range
Solve = Callable[[np.ndarray], np.ndarray]

THIN = 0.1  # of their width: anchors this near a plane may fail to tell its sides apart in noise
STEEPEST = 0.3  # the upward part of its normal: a steeper plane is a wall, and has no underside


class Normal:
    """The pattern of a matrix that each link adds a block to, over the free nodes."""

    def __init__(self, links: Links, free: np.ndarray, axes: int) -> None:
        self.size = size = int(free.sum()) * axes
        place, within = np.cumsum(free) - 1, np.arange(axes)
        rows, columns = np.concatenate([links.ends, links.ends]), np.concatenate([links.ends, links.others])
        kept = np.flatnonzero(free[rows] & free[columns])
        self._links = kept % len(links.a)
        self._signs = np.where(kept < len(links.ends), 1.0, -1.0)[:, None, None]
        cells = (
            (place[rows[kept], None, None] * axes + within[:, None]) * size
            + place[columns[kept], None, None] * axes
            + within
        )
        self._cells, self._diagonal = cells.ravel(), np.arange(size) * (size + 1)
        if size > DENSE:
            used, inverse = np.unique(np.concatenate([self._diagonal, self._cells]), return_inverse=True)
            self._diagonal, self._cells = inverse[:size], inverse[size:]
            self._pattern = (
                (used % size).astype(np.int32),
                np.searchsorted(used, np.arange(size + 1) * size).astype(np.int32),
            )

    def factor(self, blocks: np.ndarray, ridge: np.ndarray | float, definite: bool = True) -> Solve:
        """`blocks` is (link, axis, axis), and `ridge` is added to the diagonal."""
        dense = self.size <= DENSE
        values = np.bincount(
            self._cells,
            (self._signs * blocks[self._links]).ravel(),
            self.size**2 if dense else len(self._pattern[0]),
        )
        values[self._diagonal] = values[self._diagonal] + ridge
        if dense:
            lu, pivots, _ = lapack.dgetrf(values.reshape(self.size, self.size).T, overwrite_a=True)
            return lambda right: lapack.dgetrs(lu, pivots, right)[0]
        matrix = sparse.csc_array((values, *self._pattern), (self.size, self.size))
        return splu(matrix, "MMD_AT_PLUS_A", 0.0 if definite else 1e-3, options={"SymmetricMode": True}).solve


def stiffness(links: Links, units: np.ndarray) -> np.ndarray:
    return links.weights[:, None, None] * units[:, :, None] * units[:, None, :]


def is_exact(links: Links, cost: float) -> bool:
    return cost <= links.weights.sum() * (EXACT * links.typical_m) ** 2


def descend(
    links: Links, free: np.ndarray, points_m: np.ndarray, tolerance: float = 1e-5, steps: int = 80
) -> np.ndarray:
    """Stops when a step gains less than `tolerance` of the cost."""
    axes = points_m.shape[1]
    normal, scale = Normal(links, free, axes), np.repeat(links.per_node(links.weights)[free] + 1e-300, axes)
    cost, damping = links.costs(points_m).sum(), 1e-4
    for _ in range(steps):
        units, misses_m = links.lines(points_m)
        blocks = stiffness(links, units)
        # A stretched link resists sideways too. Without this, a node whose links are in line overshoots.
        tension = np.maximum(misses_m, 0.5 * misses_m) / (np.abs(misses_m) + links.ranges_m + 1e-300)
        blocks += tension[:, None, None] * (links.weights[:, None, None] * np.eye(axes) - blocks)
        step_m = normal.factor(blocks, damping * scale)(
            links.pull(units * (links.weights * misses_m)[:, None])[free].ravel()
        )
        for share in (1.0, 0.3):
            trial_m = points_m.copy()
            trial_m[free] -= share * step_m.reshape(-1, axes)
            if (gain := cost - links.costs(trial_m).sum()) >= 0:
                points_m = trial_m
                cost = cost - gain
                damping = max(damping / 8, 1e-12) if share == 1 else damping * 2
                break
        else:
            damping = max(damping * 20, 1e-5)
        if is_exact(links, cost) or damping > 1e3 or (0 <= gain < tolerance * cost and damping < 0.1):
            break
    return points_m


@dataclass(frozen=True, slots=True)
class Side:
    centre_m: np.ndarray
    normal: np.ndarray  # towards the nodes

    def depths_m(self, points_m: np.ndarray) -> np.ndarray:
        return (points_m - self.centre_m) @ self.normal

    def folded(self, points_m: np.ndarray, chosen: np.ndarray, least_m: float = 0.0) -> np.ndarray:
        """The chosen points mirrored to this side, and at least so deep: no link pulls out of the plane."""
        depths_m = self.depths_m(points_m)
        return points_m + (chosen * (np.maximum(np.abs(depths_m), least_m) - depths_m))[:, None] * self.normal

    def settled(self, links: Links, free: np.ndarray, points_m: np.ndarray, allowance: float) -> np.ndarray:
        """Each group of nodes on this side, unless it fits better where it is by more than the allowance."""
        groups = connected_components(links.only(free[links.a] & free[links.b]).graph, directed=False)[1]
        of_link = groups[np.where(free[links.a], links.a, links.b)]
        for whole in (True, False):  # first mirror groups as one body, and then the nodes left over
            depths_m = self.depths_m(points_m)
            if (wrong := free & ((np.bincount(groups, depths_m)[groups] if whole else depths_m) < 0)).any():
                trial_m = descend(links, free, points_m - 2 * (wrong * depths_m)[:, None] * self.normal)
                extra = np.bincount(of_link, links.costs(trial_m) - links.costs(points_m), links.nodes)
                points_m = np.where(extra[groups, None] < allowance, trial_m, points_m)
        return points_m


def side_of(anchors_m: np.ndarray, above: bool) -> Side | None:
    """None unless the anchors lie in or near a plane that has an underside."""
    if anchors_m.shape[1] < 3:
        return None
    centre_m = anchors_m.mean(axis=0)
    _, spreads_m, axes = np.linalg.svd(anchors_m - centre_m, full_matrices=False)
    if spreads_m[2] > THIN * spreads_m[1] or abs(axes[2, 2]) < STEEPEST:
        return None
    return Side(centre_m, axes[2] * np.sign(axes[2, 2]) * (1 if above else -1))
