"""Ways out of a local minimum. Each needs only what a node hears from its neighbours."""

import numpy as np

from fusion.network.links import Links, sum_by

EXTRA_AXES = 2


def kick(links: Links, free: np.ndarray, points_m: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The published escape: a random step down the gradient of a random subset of each node's links."""
    units, misses_m = links.lines(points_m)
    pulls_m = units * misses_m[:, None]
    chosen = rng.uniform(size=(len(links.ends), 1)) < 0.5
    gradient_m = sum_by(links.ends, np.vstack([pulls_m, -pulls_m]) * chosen, links.nodes)
    return points_m - 4 * rng.normal(size=points_m.shape) * gradient_m * free[:, None]


def lift(links: Links, free: np.ndarray, points_m: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Add axes at random, in which a fold can open without stretching a link."""
    height_m = links.typical_m * rng.uniform(0.2, 1.0)
    return np.hstack([points_m, height_m * rng.normal(size=(links.nodes, EXTRA_AXES)) * free[:, None]])


def fold(links: Links, free: np.ndarray, points_m: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Mirror the nodes around a strained one, in a plane through a few of its neighbours."""
    strain = links.per_node(links.costs(points_m)) * free + 1e-300 * free
    wing = np.arange(links.nodes) == rng.choice(links.nodes, p=strain / strain.sum())
    hinge_m = points_m[rng.choice(np.flatnonzero(links.graph @ wing + wing), points_m.shape[1])]
    normal = np.linalg.svd(hinge_m - hinge_m[0] + 1e-9 * links.typical_m * rng.normal(size=hinge_m.shape))[2][
        -1
    ]
    heights_m = (points_m - hinge_m[0]) @ normal
    side = free & (heights_m * rng.choice([-1, 1]) > -1e-6 * links.typical_m)
    wing = links.widened(wing, side, int(rng.integers(1, 5)))
    return points_m - 2 * (wing * heights_m)[:, None] * normal


def mirrored(links: Links, points_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's best place on the other side of its neighbours, and how much more it costs there."""
    ends, count, axes = links.ends, links.nodes, points_m.shape[1]
    others_m = points_m[links.others]
    weights = np.tile(links.weights, 2)
    ranges_m = np.tile(links.ranges_m, 2)
    rises_m2 = np.tile(links.rises_m2, 2)
    totals = np.bincount(ends, weights, count)[:, None] + 1e-300
    centres_m = sum_by(ends, weights[:, None] * others_m, count) / totals
    spread_m = others_m - centres_m[ends]
    normals = np.linalg.eigh(
        sum_by(ends, weights[:, None, None] * spread_m[:, :, None] * spread_m[:, None], count)
    )[1][:, :, 0]
    places_m = points_m - 2 * normals * ((points_m - centres_m) * normals).sum(axis=1, keepdims=True)
    for step in range(7):
        lines_m = places_m[ends] - others_m
        lengths_m = np.sqrt(np.einsum("ek,ek->e", lines_m, lines_m) + rises_m2) + 1e-300
        units, misses_m = lines_m / lengths_m[:, None], lengths_m - ranges_m
        if step < 6:
            weighted = weights[:, None] * units
            normal = sum_by(ends, weighted[:, :, None] * units[:, None], count) + 0.01 * totals[
                :, None
            ] * np.eye(axes)
            places_m = (
                places_m
                - np.linalg.solve(normal, sum_by(ends, weighted * misses_m[:, None], count)[..., None])[
                    ..., 0
                ]
            )
    return places_m, np.bincount(ends, weights * misses_m**2, count) - links.per_node(links.costs(points_m))


def flip(
    links: Links, free: np.ndarray, points_m: np.ndarray, allowance: np.ndarray | float = 0.0
) -> np.ndarray | None:
    """Move each node whose mirror image costs less, or less than `allowance` more. None if there is none."""
    places_m, extra = mirrored(links, points_m)
    moving = (
        free & (extra < allowance) & (np.linalg.norm(places_m - points_m, axis=1) > 0.1 * links.typical_m)
    )
    return np.where(moving[:, None], places_m, points_m) if moving.any() else None
