"""Follow a network through time."""

from dataclasses import replace

import numpy as np

from fusion.network import rigidity
from fusion.network.links import Links
from fusion.network.locate import Method, Placing, locate

MOMENTUM = 0.5  # the published start: half of the last step again
STILL_SIGMAS = 3.0
RADIUS_SIGMAS = 2.0  # the fewest that a 95 % radius can be


class Follower:
    def __init__(
        self, free: np.ndarray, anchors_m: np.ndarray, method: Method, rng: np.random.Generator
    ) -> None:
        self._free, self._method, self._rng = free, method, rng
        self._last_m, self._step_m = anchors_m, np.zeros(anchors_m.shape)
        self._radii_m = np.where(free, np.nan, 0.0)
        self._sigma_m = 0.0  # of a typical link at the last step

    def _still(self, links: Links) -> np.ndarray:
        """The nodes whose ranges to anchors, and to others that stand still, have not changed."""
        axes = self._last_m.shape[1]
        sigmas_m = links.weights**-0.5 if self._method.stated else self._sigma_m
        slack_m = np.hypot(sigmas_m, np.hypot(self._radii_m[links.a], self._radii_m[links.b]) / RADIUS_SIGMAS)
        same = np.abs(links.lines(self._last_m)[1]) <= STILL_SIGMAS * slack_m
        unchanged = links.only(same)
        still = rigidity.grown(unchanged, rigidity.pinned(unchanged, self._free, axes, self._rng), axes)
        changed = links.per_node(~same & still[links.a] & still[links.b])
        return self._free & still & (changed == 0)

    def step(self, links: Links) -> Placing:
        start_m = self._last_m + MOMENTUM * self._step_m
        placing = locate(links, self._free, start_m, self._method, self._rng)
        if np.isnan(placing.radii95_m).any() and (still := self._still(links)).any():
            placing = self._with_still(
                links, still, np.where(np.isnan(placing.points_m), start_m, placing.points_m), placing
            )
        known = np.isfinite(placing.radii95_m)
        self._step_m = np.nan_to_num(placing.points_m - self._last_m) * known[:, None]
        self._last_m = np.where(known[:, None], placing.points_m, self._last_m)
        self._radii_m = np.where(known, placing.radii95_m, self._radii_m)
        if known[self._free].any():
            self._sigma_m = float(np.median(placing.sigmas_m))
        return placing

    def _with_still(self, links: Links, still: np.ndarray, start_m: np.ndarray, alone: Placing) -> Placing:
        """Nodes that stand still act as anchors for those that this step's ranges do not pin down."""
        lost = np.isnan(alone.radii95_m)
        if not (held := still & lost).any():
            return alone
        start_m[held] = self._last_m[held]
        radii_m = np.where(held, self._radii_m, alone.radii95_m)
        again = locate(links, lost & ~held, start_m, self._method, self._rng)
        # These anchors have errors of their own, which pass on to whatever hangs on them.
        inherited_m = np.zeros(links.nodes)
        np.fmax.at(inherited_m, links.ends, radii_m[links.others])
        found = again.statuses == "ok"
        radii_m[found] = again.radii95_m[found] + 2 * np.maximum(inherited_m[found], radii_m[held].max())
        alone.traffic.rounds += again.traffic.rounds
        alone.traffic.messages += again.traffic.messages
        statuses = np.where(held | found, "ok", alone.statuses)
        return replace(
            alone,
            points_m=again.points_m,
            radii95_m=radii_m,
            statuses=statuses,
            lying=alone.lying | again.lying,
        )
