"""Ranges gathered into rounds, in which each pair in reach has one range.

A link's bias stays however often it is measured, so repeats add no weight.
"""

from dataclasses import dataclass, replace

import numpy as np

from fusion.network.links import Links

CORE = 0.4  # of normal samples lie within about one sigma of each other
OWN_SPREAD_SAMPLES = 5
CLUSTER_SIGMAS, RIVAL_SHARE = 5.0, 0.6

BETWEEN_ROUNDS, BESIDE_ROUNDS = 3.2, 1.1  # how far a pair's ranges are carried, between two and beyond one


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


@dataclass(frozen=True, slots=True)
class Rounds:
    times_s: np.ndarray
    period_s: float
    polled: bool  # the pairs take turns, so the ranges are interpolated
    links: Links  # in order of time
    starts: np.ndarray  # each round's first link, and then their count

    def at(self, number: int) -> Links:
        return self.links.only(np.arange(*self.starts[number : number + 2]))


def thinned(times_s: np.ndarray, least_s: float) -> np.ndarray:
    """Those of the sorted times that come at least so long after the last one kept."""
    kept_s = [-np.inf]
    for time_s in times_s.tolist():
        if time_s - kept_s[-1] >= least_s:
            kept_s.append(time_s)
    return np.array(kept_s[1:])


def gather(times_s: np.ndarray, links: Links, least: int) -> Rounds:
    """`times_s` is sorted, by link. A node needs `least` ranges at one time to be placed."""
    moments_s, steps = np.unique(times_s, return_inverse=True)
    pairs = pair_numbers(links)[1]
    order = np.argsort(pairs, kind="stable")
    waits = np.diff(steps[order])[np.diff(pairs[order]) == 0]
    heard = np.bincount(np.unique(steps * (pairs.max() + 1) + pairs) // (pairs.max() + 1))
    if len(moments_s) == 1 or (
        np.median(heard[steps]) >= least and (not waits.any() or np.median(waits[waits > 0]) <= 2)
    ):
        period_s = float(np.median(np.diff(moments_s))) if len(moments_s) > 1 else 1.0
        return Rounds(moments_s, period_s, False, links, np.searchsorted(steps, np.arange(steps[-1] + 2)))

    # A radio may repeat one pair several times before it turns to the next.
    turns = order[np.concatenate([[True], (np.diff(pairs[order]) != 0) | (np.diff(steps[order]) > 1)])]
    waits_s = np.diff(times_s[turns])[np.diff(pairs[turns]) == 0]
    period_s = float(np.median(waits_s) if len(waits_s) else 1.5 * np.ptp(moments_s))
    rounds_s = thinned(moments_s, 0.9 * period_s)
    if moments_s[-1] > rounds_s[-1] + 0.3 * period_s and len(rounds_s) > 1:
        rounds_s = np.append(rounds_s, moments_s[-1])
    parts = [
        _carried(rounds_s, period_s, times_s[rows], links.ranges_m[rows], rows)
        for rows in np.split(order, np.cumsum(np.bincount(pairs))[:-1])
    ]
    numbers, rows, ranges_m = (np.concatenate(part) for part in zip(*parts, strict=True))
    order = np.argsort(numbers, kind="stable")
    starts = np.searchsorted(numbers[order], np.arange(len(rounds_s) + 1))
    return Rounds(
        rounds_s, period_s, True, replace(links.only(rows[order]), ranges_m=ranges_m[order]), starts
    )


def _carried(
    rounds_s: np.ndarray, period_s: float, times_s: np.ndarray, ranges_m: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rounds in which one pair counts, with its nearest row and its range in each."""
    reach_s = BESIDE_ROUNDS * period_s
    numbers = np.arange(*np.searchsorted(rounds_s, [times_s[0] - reach_s, times_s[-1] + reach_s]))
    at_s = rounds_s[numbers]
    after = np.searchsorted(times_s, at_s)
    before, after = np.maximum(after - 1, 0), np.minimum(after, len(times_s) - 1)
    nearest = np.where(at_s - times_s[before] < times_s[after] - at_s, before, after)
    between = times_s[after] - times_s[before] < BETWEEN_ROUNDS * period_s
    kept = between | (np.abs(times_s[nearest] - at_s) < reach_s)
    carried_m = np.where(between, np.interp(at_s, times_s, ranges_m), ranges_m[nearest])
    return numbers[kept], rows[nearest][kept], carried_m[kept]


def near_enough(good_s: np.ndarray, times_s: np.ndarray, reach_s: float) -> np.ndarray:
    """Which times lie within reach of one of the sorted good ones."""
    return np.searchsorted(good_s, times_s + reach_s, "right") > np.searchsorted(good_s, times_s - reach_s)
