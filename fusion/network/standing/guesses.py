"""Guesses for a descent: a first map from shortest paths, and ways out of a local minimum.

Each way out needs only what a node hears from its neighbours.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from fusion.network.links import Links, sum_by

PIVOTS = 48

EXTRA_AXES = 2


def path_lengths_m(links: Links, sources: np.ndarray) -> np.ndarray:
    """(source, node). A link that lies by being too long is on no shortest path."""
    order = np.argsort(links.ranges_m)
    first = order[np.unique(links.a[order] * links.nodes + links.b[order], return_index=True)[1]]
    ends = links.a[first].astype(np.int32), links.b[first].astype(np.int32)
    graph = sparse.csr_array(
        (links.ranges_m[first] + 1e-9 * links.typical_m, ends), (links.nodes, links.nodes)
    )
    return dijkstra(graph, directed=False, indices=sources)


def scaled_map(links: Links, free: np.ndarray, points_m: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Classical scaling from a few pivots, laid over the anchors. The links must be connected."""
    axes, anchors_m = points_m.shape[1], points_m[~free]
    pivots = (
        np.arange(links.nodes)
        if links.nodes <= 3 * PIVOTS
        else rng.choice(links.nodes, PIVOTS, replace=False)
    )
    squares = path_lengths_m(links, pivots) ** 2
    squares -= squares.mean(axis=1, keepdims=True)
    among = squares[:, pivots] - squares[:, pivots].mean(axis=0)
    values, vectors = np.linalg.eigh(-0.5 * (among - among.mean(axis=1, keepdims=True)))
    flat_m = -0.5 * squares.T @ (vectors[:, -axes:] / np.sqrt(np.maximum(values[-axes:], 1e-3 * values[-1])))
    flat_m *= links.ranges_m.sum() / (
        np.linalg.norm(flat_m[links.a] - flat_m[links.b], axis=1).sum() + 1e-300
    )
    flat_m -= flat_m[~free].mean(axis=0)
    left, _, right = np.linalg.svd(flat_m[~free].T @ (anchors_m - anchors_m.mean(axis=0)))
    return flat_m @ left @ right + anchors_m.mean(axis=0)


def from_anchors(lengths_m: np.ndarray, anchors_m: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each node by itself, from its path lengths to the anchors, trusting the short ones."""
    weights = 1 / (lengths_m.T + 0.1 * lengths_m.mean()) ** 2
    weights /= weights.sum(axis=1, keepdims=True)
    best_m, best = np.zeros((len(weights), anchors_m.shape[1])), np.full(len(weights), np.inf)
    for _ in range(4):
        points_m = weights @ anchors_m + rng.normal(size=best_m.shape) * lengths_m.min(axis=0)[:, None]
        for _ in range(30):
            lines_m = points_m[:, None] - anchors_m
            misses = 1 - lengths_m.T / (np.linalg.norm(lines_m, axis=2) + 1e-12)
            points_m = points_m - np.einsum("na,nak->nk", weights * misses, lines_m)
        costs = np.einsum("na,nak->n", weights * misses**2, lines_m**2)
        best_m[costs < best], best = points_m[costs < best], np.minimum(best, costs)
    return best_m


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
