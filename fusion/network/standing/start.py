"""A first map from nothing but the lengths of shortest paths."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from fusion.network.links import Links

PIVOTS = 48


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
