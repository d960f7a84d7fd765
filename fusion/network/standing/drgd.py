"""Distributed randomized gradient descent, simulated round by round.

In a round every node sends one message to each neighbour. Each array here has one row per node,
and a row changes only by what that node holds or has just heard. Sums over the network come from
consensus, and common decisions from flooding.
"""

from dataclasses import dataclass

import numpy as np

from fusion.network import noise
from fusion.network.least_squares import is_exact
from fusion.network.links import Links
from fusion.network.standing import guesses
from fusion.network.standing.guesses import from_anchors

MOST_NODES = 1000
AGREEMENT = 0.01  # what consensus leaves of the differences between nodes
CHECK_EVERY, MOST_STEPS = 25, 6000
PATIENCE, BLIND_PATIENCE = 60, 18


@dataclass(slots=True)
class Traffic:
    rounds: int = 0
    messages: int = 0


class Gossip:
    """What the nodes of one connected network can learn by talking to their neighbours."""

    def __init__(self, links: Links, traffic: Traffic) -> None:
        self._traffic, graph = traffic, links.graph.toarray()
        degrees = graph.sum(axis=1)
        mixing = graph / (1 + np.maximum.outer(degrees, degrees))  # Metropolis weights
        mixing += np.diag(1 - mixing.sum(axis=1))
        # Set up once, by watching a trial average settle: the rounds that it takes, and the diameter.
        self._averaging, self._averaging_rounds = mixing, 1
        while (
            np.abs(self._averaging * links.nodes - 1).max() > AGREEMENT and self._averaging_rounds < 1 << 16
        ):
            self._averaging = self._averaging @ self._averaging
            self._averaging_rounds = 2 * self._averaging_rounds
        self._messages = int(degrees.sum())
        self.talk(self._averaging_rounds)
        before = traffic.rounds
        self.path_lengths(np.array([0]), links)
        self._diameter = 2 * (traffic.rounds - before)

    def talk(self, rounds: int = 1) -> None:
        self._traffic.rounds += rounds
        self._traffic.messages += rounds * self._messages

    def average(self, values: np.ndarray) -> np.ndarray:
        """Each node's own estimate of the mean, after many rounds of averaging with its neighbours."""
        self.talk(self._averaging_rounds)
        return self._averaging @ values

    def largest(self, values: np.ndarray) -> float:
        """Flooding gives every node the same number, so all decide alike."""
        self.talk(self._diameter)
        return float(values.max())

    def total(self, values: np.ndarray) -> float:
        return self.largest(self.average(values)) * len(values)

    def path_lengths(self, sources: np.ndarray, links: Links) -> np.ndarray:
        """(source, node), by Bellman and Ford."""
        known = np.full((links.nodes, len(sources)), np.inf)
        known[sources, np.arange(len(sources))] = 0
        while True:
            self.talk()
            heard = known.copy()
            np.minimum.at(heard, links.ends, known[links.others] + np.tile(links.ranges_m, 2)[:, None])
            if (heard == known).all():
                return known.T
            known = heard


class Drgd:
    def __init__(self, links: Links, traffic: Traffic) -> None:
        self._gossip = Gossip(links, traffic)

    def first_map(
        self, links: Links, free: np.ndarray, points_m: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        lengths_m = self._gossip.path_lengths(np.flatnonzero(~free), links)
        return np.where(free[:, None], from_anchors(lengths_m, points_m[~free], rng), points_m)

    def _cost(self, links: Links, points_m: np.ndarray) -> float:
        return self._gossip.total(links.per_node(links.costs(points_m)) / 2)

    def descend(
        self,
        links: Links,
        free: np.ndarray,
        points_m: np.ndarray,
        tolerance: float = 1e-5,
        steps: int = MOST_STEPS,
    ) -> np.ndarray:
        """Barzilai-Borwein steps, each node's scaled by the weight of its own links."""
        own = (links.per_node(links.weights) + 1e-300)[:, None]
        slope, size = links.gradient(points_m) * free[:, None], np.full((links.nodes, 1), 0.5)
        best_m, best, stalls = points_m, self._cost(links, points_m), 0
        for step in range(1, steps + 1):
            move_m = np.clip(-size * slope / own, -links.typical_m, links.typical_m)
            points_m = points_m + move_m
            self._gossip.talk()
            change = links.gradient(points_m) * free[:, None] - slope
            slope = slope + change
            products = np.array(
                [(own * move_m**2).sum(axis=1), (move_m * change).sum(axis=1), (change**2 / own).sum(axis=1)]
            )
            moved, curved, changed = self._gossip.average(products.T).T
            # The long and the short step by turns. Where the cost curves down, neither holds.
            ratio = moved / np.maximum(curved, 1e-300) if step % 2 else curved / np.maximum(changed, 1e-300)
            size = np.where(curved > 0, np.minimum(ratio, 1e4), 2.0)[:, None]
            if step % CHECK_EVERY == 0:
                cost = self._cost(links, points_m)
                stalls = 0 if cost < best * (1 - tolerance) else stalls + 1
                if cost < best:
                    best_m, best = points_m, cost
                if stalls >= 3 or is_exact(links, best):
                    break
        return best_m

    def _flatten(self, links: Links, free: np.ndarray, lifted_m: np.ndarray, axes: int) -> np.ndarray:
        lifted_m = self.descend(links, free, lifted_m, 1e-2, 600)
        for keep in np.linspace(0.9, 0.3, 8):
            lifted_m = self.descend(
                links, free, np.hstack([lifted_m[:, :axes], keep * lifted_m[:, axes:]]), 1e-2, CHECK_EVERY
            )
        return lifted_m[:, :axes]

    def solve(
        self, links: Links, free: np.ndarray, start_m: np.ndarray, stated: bool, rng: np.random.Generator
    ) -> np.ndarray:
        axes, points_m = start_m.shape[1], self.descend(links, free, start_m)
        cost, degrees, failures, turn = self._cost(links, points_m), noise.freedom(links, free, axes), 0, 0
        while not is_exact(links, cost / 1e4) and turn < 5 * PATIENCE:
            unfit = stated and not noise.fits_stated_noise(cost, degrees)
            doubted = unfit or self._gossip.largest(noise.strained(links, free, points_m, cost / degrees))
            if failures >= (PATIENCE if doubted else BLIND_PATIENCE):
                break
            trial_m: np.ndarray | None = (guesses.kick if turn % 2 else guesses.fold)(
                links, free, points_m, rng
            )
            if turn % 3 == 0:
                trial_m = guesses.flip(
                    links,
                    free,
                    points_m,
                    rng.exponential(size=links.nodes) * links.per_node(links.costs(points_m)),
                )
            if trial_m is None or turn % 3 == 1:
                # Now and then from a new map, since a whole wing may be folded over.
                base_m = self.first_map(links, free, points_m, rng) if failures > 6 and turn % 2 else points_m
                trial_m = self._flatten(links, free, guesses.lift(links, free, base_m, rng), axes)
            trial_m = self.descend(links, free, trial_m, 1e-3)
            turn, failures = turn + 1, failures + 1
            if self._cost(links, trial_m) < 0.995 * cost:
                points_m = self.descend(links, free, trial_m)
                cost, failures = self._cost(links, points_m), 0
        return points_m
