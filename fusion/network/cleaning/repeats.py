"""One range for each pair. A link's bias stays however often it is measured, so repeats add no weight."""

from dataclasses import replace

import numpy as np

from fusion.network.links import Links

CORE = 0.4  # of normal samples lie within about one sigma of each other
OWN_SPREAD_SAMPLES = 5
CLUSTER_SIGMAS, RIVAL_SHARE = 5.0, 0.6


def pair_numbers(links: Links) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's first row, and each row's pair. Pairs are numbered as they first appear."""
    keys = np.minimum(links.a, links.b).astype(np.int64) * links.nodes + np.maximum(links.a, links.b)
    _, first, pairs = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[pairs]


def usable(links: Links, free: np.ndarray, least: int) -> np.ndarray:
    """Radios write zero or less when very near, but also when they fail. So it counts only where needed."""
    positive = links.ranges_m > 0
    needy = free & (links.only(positive).graph.sum(axis=1) < least)
    pairs = pair_numbers(links)[1]
    return positive | ((needy[links.a] | needy[links.b]) & (np.bincount(pairs, positive)[pairs] == 0))


def _spreads_m(sorted_m: np.ndarray, pairs: np.ndarray, starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each pair's sigma, from its densest samples, so that even a wild majority does not widen it."""
    reach = np.maximum(np.ceil(CORE * counts).astype(int) - 1, 1)
    ends = np.arange(len(pairs)) + reach[pairs]
    inside = ends < (starts + counts)[pairs]
    widths_m = np.where(inside, sorted_m[np.minimum(ends, len(pairs) - 1)] - sorted_m, np.inf)
    own_m = np.where(counts >= OWN_SPREAD_SAMPLES, np.minimum.reduceat(widths_m, starts), 0)
    middles_m = sorted_m[starts + counts // 2]
    strays_m = np.abs(sorted_m - middles_m[pairs])[np.arange(len(pairs)) != (starts + counts // 2)[pairs]]
    return np.maximum(own_m, 1.5 * np.median(strays_m))


def reduced(links: Links) -> Links:
    """The median of each pair's shortest dense cluster: walls and echoes only lengthen a range."""
    first, pairs = pair_numbers(links)
    if len(first) == len(pairs):
        return links
    order = np.lexsort((links.ranges_m, pairs))
    pairs, sorted_m = pairs[order], links.ranges_m[order]
    counts = np.bincount(pairs)
    starts = np.cumsum(counts) - counts
    widths_m = CLUSTER_SIGMAS * _spreads_m(sorted_m, pairs, starts, counts)
    keys = pairs + 1j * sorted_m  # complex numbers sort by pair, and then by range
    sizes = np.searchsorted(keys, keys + 1j * widths_m[pairs], "right") - np.arange(len(keys))
    dense = np.flatnonzero(sizes >= RIVAL_SHARE * np.maximum.reduceat(sizes, starts)[pairs])
    low = dense[np.searchsorted(dense, starts)]
    high = low + sizes[low]
    for _ in range(3):
        middles_m = (sorted_m[(low + high - 1) // 2] + sorted_m[(low + high) // 2]) / 2
        centres = np.arange(len(first)) + 1j * middles_m
        low = np.minimum(np.searchsorted(keys, centres - 0.6j * widths_m), (low + high - 1) // 2)
        high = np.maximum(np.searchsorted(keys, centres + 0.6j * widths_m, "right"), low + 1)
    weights = counts / np.bincount(pairs, 1 / links.weights[order])
    return replace(links.only(first), ranges_m=middles_m, weights=weights)
