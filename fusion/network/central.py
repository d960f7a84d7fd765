"""The default solver: a map from shortest paths, least squares, and escapes wherever links are strained."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from fusion.network import escapes, noise
from fusion.network.least_squares import Normal, descend, is_exact
from fusion.network.links import Links
from fusion.network.start import scaled_map

SMALL = 300  # free nodes, up to which an escape may move them all
PATIENCE, BLIND_PATIENCE, LARGE_PATIENCE, MOST_ESCAPES = 40, 8, 8, 150


def relax(links: Links, free: np.ndarray, points_m: np.ndarray, axes: int, steps: int) -> np.ndarray:
    """Majorization, which never overshoots. Any axes beyond `axes` are squeezed away in its second half."""
    weights = np.minimum(links.weights, 4 * np.median(links.weights))  # stiff links would slow it
    even = links.weighted(weights)
    solve = Normal(even, free, 1).factor(weights[:, None, None], 1e-9 * weights.mean())
    points_m = points_m.copy()
    for step in range(steps):
        points_m[free] -= 1.7 * solve(even.gradient(points_m)[free])
        points_m[:, axes:] *= 1 - max(0.0, 2 * step / steps - 1) ** 2
    return points_m[:, :axes]


def first_map(links: Links, free: np.ndarray, points_m: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    flat_m = scaled_map(links, free, points_m, rng)
    # Bend the whole map to meet the anchors, so that none is torn from its neighbours.
    moves_m = np.where(free[:, None], 0.0, points_m - flat_m)
    solve = Normal(links, free, 1).factor(np.ones((len(links.a), 1, 1)), 1e-9)
    moves_m[free] = -solve(links.pull(moves_m[links.a] - moves_m[links.b])[free])
    return relax(links, free, np.where(free[:, None], flat_m + moves_m, points_m), points_m.shape[1], 12)


def _escape(
    links: Links, free: np.ndarray, points_m: np.ndarray, turn: int, rng: np.random.Generator
) -> np.ndarray:
    axes = points_m.shape[1]
    if turn % 4 == 3:
        start_m = relax(links, free, escapes.kick(links, free, points_m, rng), axes, 10)
    else:
        start_m = relax(links, free, escapes.lift(links, free, points_m, rng), axes, 60 if turn < 8 else 200)
    start_m = descend(links, free, start_m, 1e-3)
    flipped_m = escapes.flip(links, free, start_m)
    return start_m if flipped_m is None else descend(links, free, flipped_m, 1e-3)


def _mend(
    links: Links, region: np.ndarray, points_m: np.ndarray, turn: int, rng: np.random.Generator
) -> np.ndarray:
    """Escape in a region with the rest held, and keep the result in each separate patch that it improves."""
    nodes, local = links.around(region)
    loose, before_m = region[nodes], points_m[nodes]
    after_m = _escape(local, loose, before_m, turn, rng)
    patches = connected_components(local.only(loose[local.a] & loose[local.b]).graph, directed=False)[1]
    gains = np.bincount(
        patches[np.where(loose[local.a], local.a, local.b)],
        local.costs(before_m) - local.costs(after_m),
        len(nodes),
    )
    points_m = points_m.copy()
    points_m[nodes] = np.where(gains[patches, None] > 0, after_m, before_m)
    return points_m


def solve(
    links: Links, free: np.ndarray, start_m: np.ndarray, stated: bool, rng: np.random.Generator
) -> np.ndarray:
    """`stated`: the weights come from known sigmas, so a good fit can be recognized."""
    points_m, small = descend(links, free, start_m), free.sum() <= SMALL
    cost, degrees, failures = links.costs(points_m).sum(), noise.freedom(links, free, points_m.shape[1]), 0
    for turn in range(MOST_ESCAPES):
        if is_exact(links, cost):
            break
        variance = noise.typical_variance(links, free, points_m)
        trial_m = None if failures else escapes.flip(links, free, points_m, 2 * variance)
        if trial_m is None:
            region = noise.strained(links, free, points_m, variance)
            doubted = region.any() or (stated and not noise.fits_stated_noise(cost, degrees))
            # Sigmas that are stated far too large cannot tell a good fit from a fold.
            blind = small and not (stated and cost > degrees / 3)
            if failures >= ((PATIENCE if small else LARGE_PATIENCE) if doubted else BLIND_PATIENCE * blind):
                break
            if small and (turn % 2 or not region.any()):
                region = free
            elif not region.any():
                break
            for _ in range(1 + turn // 2 % 4):
                region = free & (region | (links.graph @ region > 0))
            trial_m = _mend(links, region, points_m, turn // 2, rng)
            if links.costs(trial_m).sum() > cost - 0.1 * variance:
                failures += 1
                continue
        trial_m = descend(links, free, trial_m)
        gain = cost - links.costs(trial_m).sum()
        failures = 0 if gain > min(0.5 * variance, 0.01 * cost) else failures + 1
        if gain > 0:
            points_m, cost = trial_m, cost - gain
    return points_m
