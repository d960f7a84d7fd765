"""Anchors in one plane cannot tell its two sides apart, so the nodes are held to one side."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from fusion.network.least_squares import descend
from fusion.network.links import Links

THIN = 0.1  # of their width: anchors this near a plane may fail to tell its sides apart in noise
STEEPEST = 0.3  # the upward part of its normal: a steeper plane is a wall, and has no underside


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
