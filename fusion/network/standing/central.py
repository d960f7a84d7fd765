"""The default solver: a map from shortest paths, least squares, and escapes wherever links are strained."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from fusion.network import noise
from fusion.network.least_squares import Normal, descend, is_exact
from fusion.network.links import Links
from fusion.network.standing import guesses
from fusion.network.standing.guesses import scaled_map

SMALL = 300  # free nodes, up to which an escape may move them all
PATIENCE, BLIND_PATIENCE, SHORT_PATIENCE, MOST_ESCAPES = 100, 30, 10, 400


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


def escape(
    links: Links, free: np.ndarray, points_m: np.ndarray, turn: int, rng: np.random.Generator
) -> np.ndarray:
    axes = points_m.shape[1]
    if turn % 8 == 7:
        start_m = relax(links, free, guesses.kick(links, free, points_m, rng), axes, 10)
    elif turn % 2:
        start_m = relax(links, free, guesses.fold(links, free, points_m, rng), axes, 10)
    else:
        if turn % 4 == 2 and free.sum() <= SMALL:  # forget the region's shape
            points_m = points_m + rng.normal(size=points_m.shape) * free[:, None] * points_m.std(axis=0)
        start_m = relax(links, free, guesses.lift(links, free, points_m, rng), axes, 60 if turn < 8 else 200)
    start_m = descend(links, free, start_m, 1e-3)
    flipped_m = guesses.flip(links, free, start_m)
    return start_m if flipped_m is None else flipped_m


def _mend(links: Links, region: np.ndarray, points_m: np.ndarray, trial_m: np.ndarray) -> np.ndarray:
    """Descend from a trial with all but a region held. Keep it in each patch that it improves."""
    nodes, local = links.around(region)
    loose, before_m = region[nodes], points_m[nodes]
    after_m = descend(local, loose, trial_m[nodes], 1e-4)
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
    small, degrees, failures = free.sum() <= SMALL, noise.freedom(links, free, start_m.shape[1]), 0
    points_m = descend(links, free, start_m, 1e-5 if small else 1e-2)
    cost = settled = links.costs(points_m).sum()
    for turn in range(MOST_ESCAPES):
        if is_exact(links, cost):
            return points_m
        variance = noise.typical_variance(links, free, points_m)
        if not failures and (trial_m := guesses.flip(links, free, points_m, 2 * variance)) is not None:
            region = links.widened((trial_m != points_m).any(axis=1), free, 2)
        else:
            region = noise.strained(links, free, points_m, variance)
            # Sigmas that are stated far too large cannot tell a good fit from a fold.
            fitting = stated and cost > degrees / 3 and noise.fits_stated_noise(cost, degrees)
            if not small or fitting:
                patience = SHORT_PATIENCE if region.any() else 0
            else:
                patience = PATIENCE if region.any() or (stated and cost > degrees) else BLIND_PATIENCE
            if failures >= patience:
                break
            whole = small and (turn % 2 or not region.any())
            region = free if whole else links.widened(region, free, 1 + turn // 2 % 4)
            nodes, local = links.around(region)
            trial_m = points_m.copy()
            trial_m[nodes] = escape(local, region[nodes], points_m[nodes], turn // 2, rng)
        points_m = _mend(links, region, points_m, trial_m)
        gain = cost - links.costs(points_m).sum()
        failures = 0 if gain > min(2 * variance, 0.01 * cost) else failures + 1
        # Settling the whole network is the dear step, so it waits until much has changed.
        if cost - gain < (0.99 if small else 0.7) * settled:
            points_m = descend(links, free, points_m, 1e-5 if small else 1e-2)
            settled = links.costs(points_m).sum()
        cost = links.costs(points_m).sum()
    return points_m if small and cost == settled else descend(links, free, points_m)
