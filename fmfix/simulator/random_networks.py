"""Random networks with a known truth, for the demo, the tests and the benchmark."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from fusion.network.links import Links
from fusion.network.standing import rigidity


@dataclass(frozen=True, slots=True)
class Synthetic:
    truth_m: np.ndarray
    free: np.ndarray
    links: Links
    lying: np.ndarray

    @property
    def anchors_m(self) -> np.ndarray:
        return np.where(self.free[:, None], np.nan, self.truth_m)


def measure(
    truth_m: np.ndarray, anchors: int, reach_m: float, noise: float, rng: np.random.Generator, liars: int = 0
) -> Synthetic:
    """The published model: a range is the true one times |1 + ε|, and a liar's is five times it."""
    free = np.arange(len(truth_m)) >= anchors
    pairs = np.unique(KDTree(truth_m).query_pairs(reach_m, output_type="ndarray"), axis=0)
    a, b = pairs[free[pairs].any(axis=1)].T
    lying = rng.permutation(len(a)) < liars
    ranges_m = np.linalg.norm(truth_m[a] - truth_m[b], axis=1) * np.where(
        lying, 5, np.abs(rng.normal(1, noise, len(a)))
    )
    weights = (noise * ranges_m) ** -2 if noise else np.ones(len(a))
    return Synthetic(truth_m, free, Links(len(free), a, b, ranges_m, weights), lying)


def localizable(
    anchors: int,
    blind: int,
    side_m: float,
    reach_m: float,
    noise: float,
    rng: np.random.Generator,
    liars: int = 0,
    least_links: int = 0,
    axes: int = 2,
) -> Synthetic:
    """Nodes and anchors alike anywhere in a square, drawn again until the links pin every node."""
    while True:
        made = measure(rng.uniform(0, side_m, (anchors + blind, axes)), anchors, reach_m, noise, rng, liars)
        spread_m = np.linalg.svd(made.truth_m[:anchors] - made.truth_m[:anchors].mean(axis=0))[1][-1]
        linked = made.links.graph.sum(axis=1)[made.free].min() >= least_links
        if (
            linked
            and spread_m > 0.1 * side_m
            and rigidity.pinned(made.links.only(~made.lying), made.free, axes, rng).all()
        ):
            return made
