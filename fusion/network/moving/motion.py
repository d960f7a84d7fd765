"""Follow a network through time."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from fusion.network.links import Links
from fusion.network.standing.locate import locate
from fusion.network.standing.placing import Method, Placing

MOMENTUM = 0.5  # the published start: half of the last step again
LEAP = 0.2  # of a typical range
STILL_SIGMAS = 3.5
RADIUS_SIGMAS = 2.0  # the fewest that a 95 % radius can be


class Follower:
    def __init__(
        self, free: np.ndarray, anchors_m: np.ndarray, method: Method, rng: np.random.Generator
    ) -> None:
        self._free, self._method, self._rng = free, method, rng
        self._last_m, self._step_m = anchors_m, np.zeros(anchors_m.shape)
        self._radii_m = np.where(free, np.nan, 0.0)
        self._moving = np.zeros(len(free), bool)
        self._sigma_m = 0.0  # of a typical link at the last step
        self._graph: sparse.csr_array | None = None

    def _nearest(self, links: Links, start_m: np.ndarray) -> Placing | None:
        """The solution nearest to the last, if the same links fit it as well, and no node has leapt."""
        if self._graph is None or (self._graph != links.graph).nnz or not self._sigma_m:
            return None
        placing = locate(links, self._free, start_m, replace(self._method, search=False), self._rng)
        placed = np.isfinite(placing.radii95_m)
        moves_m = np.linalg.norm(placing.points_m - self._last_m, axis=1)[placed]
        smooth = np.median(placing.sigmas_m) < 2 * self._sigma_m and (moves_m < LEAP * links.typical_m).all()
        return placing if smooth and np.isfinite(self._radii_m[placed]).all() else None

    def step(self, links: Links) -> Placing:
        start_m = self._last_m + MOMENTUM * self._step_m
        placing = self._nearest(links, start_m) or locate(links, self._free, start_m, self._method, self._rng)
        self._graph = links.graph
        if (lost := np.isnan(placing.radii95_m)).any():
            placing = self._with_still(
                placing.distortion.removed(links),
                lost,
                np.where(lost[:, None], start_m, placing.points_m),
                placing,
            )
        known = np.isfinite(placing.radii95_m)
        self._step_m = np.nan_to_num(placing.points_m - self._last_m) * known[:, None]
        self._moving |= np.linalg.norm(self._step_m, axis=1) > 1.5 * np.hypot(
            self._radii_m, placing.radii95_m
        )
        self._last_m = np.where(known[:, None], placing.points_m, self._last_m)
        self._radii_m = np.where(known, placing.radii95_m, self._radii_m)
        if (~lost & self._free).any():
            self._sigma_m = float(np.median(placing.sigmas_m))
        return placing

    def _sigmas_off(self, links: Links, points_m: np.ndarray, radii_m: np.ndarray) -> np.ndarray:
        """NaN where an end has no known place."""
        sigmas_m = links.weights**-0.5 if self._method.stated else self._sigma_m + 1e-300
        slack_m = np.hypot(sigmas_m, np.hypot(radii_m[links.a], radii_m[links.b]) / RADIUS_SIGMAS)
        return np.abs(links.lines(points_m)[1]) / slack_m

    def _still(self, links: Links, lost: np.ndarray, points_m: np.ndarray, radii_m: np.ndarray) -> np.ndarray:
        """The lost nodes that were never seen to move, less the fewest that explain every changed range."""
        still = lost & ~self._moving & np.isfinite(radii_m) & (links.graph.sum(axis=1) > 0)
        changed = self._sigmas_off(links, points_m, radii_m) > STILL_SIGMAS
        while True:
            placed = still | ~lost
            blame = links.per_node(changed & placed[links.a] & placed[links.b]) * still
            if not blame.any():
                return still
            still &= blame < blame.max()

    def _with_still(self, links: Links, lost: np.ndarray, start_m: np.ndarray, alone: Placing) -> Placing:
        """Where this step's ranges are too few, nodes that stand still act as anchors."""
        radii_m = np.where(lost, self._radii_m, alone.radii95_m)
        still = self._still(links, lost, np.where(lost[:, None], self._last_m, start_m), radii_m)
        if not still.any():
            return alone
        start_m[still] = self._last_m[still]
        again = locate(links, lost & ~still, start_m, self._method, self._rng)
        alone.traffic.rounds += again.traffic.rounds
        alone.traffic.messages += again.traffic.messages
        found = again.statuses == "ok"
        radii_m[lost & ~still] = np.where(found, 0.0, np.nan)[lost & ~still]
        off = self._sigmas_off(links, again.points_m, radii_m)
        if (off[(lost[links.a] | lost[links.b]) & ~again.lying] > STILL_SIGMAS).any():
            return alone  # one of them has moved after all
        # These anchors have errors of their own, which pass on to whatever hangs on them.
        radii_m[found] = again.radii95_m[found] + 2 * radii_m[still].max()
        placed = found | still & (links.only(off <= STILL_SIGMAS).graph.sum(axis=1) >= start_m.shape[1])
        return replace(
            alone,
            points_m=np.where(placed[:, None], again.points_m, alone.points_m),
            radii95_m=np.where(placed, radii_m, alone.radii95_m),
            statuses=np.where(placed, "ok", alone.statuses),
        )
