"""Which nodes the links pin down, whatever their lengths."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from fusion.network.least_squares import Normal, stiffness
from fusion.network.links import Links

NULL = 1e-9  # of a matrix's entries: an eigenvalue below this is a freedom


def reachable(links: Links, free: np.ndarray) -> np.ndarray:
    parts = connected_components(links.graph, directed=False)[1]
    return np.isin(parts, parts[~free])


def well_linked(links: Links, free: np.ndarray, least: int) -> np.ndarray:
    """What is left when free nodes with fewer neighbours are taken away, again and again."""
    kept = np.ones(links.nodes, bool)
    while (weak := kept & free & (links.graph @ kept < least)).any():
        kept &= ~weak
    return kept


def grown(links: Links, known: np.ndarray, least: int) -> np.ndarray:
    """Add each node that has this many known neighbours, again and again."""
    while (more := ~known & (links.graph @ known >= least)).any():
        known = known | more
    return known


def pinned(links: Links, free: np.ndarray, axes: int, rng: np.random.Generator) -> np.ndarray:
    """Anchors, and the nodes that can neither swing nor mirror.

    Every placing with the same lengths is in balance under each of the network's stresses (Connelly,
    2005). So a node can move only if the null space of a random stress's matrix reaches it. That is a
    property of the graph, so it is tested at random points, where the numbers behave best.
    """
    known = grown(links, ~free, axes + 1)
    while not known.all() and (loose := ~known & well_linked(links, ~known, axes + 1)).any():
        usable = loose | known
        nodes, local = links.only(usable[links.a] & usable[links.b]).around(loose)
        unknown, local = loose[nodes], local.weighted(np.ones(len(local.a)))
        lines = np.subtract(*rng.normal(size=(len(nodes), axes))[[local.a, local.b]])
        balance = Normal(local, unknown, axes).factor(stiffness(local, lines), NULL)
        stress, moves = rng.normal(size=len(lines)), np.zeros((len(nodes), axes))
        for _ in range(4):
            moves[unknown] = balance(local.pull(lines * stress[:, None])[unknown].ravel()).reshape(-1, axes)
            stress -= ((moves[local.a] - moves[local.b]) * lines).sum(axis=1)
        inverse = Normal(local, unknown, 1).factor(stress[:, None, None], NULL, definite=False)
        freedoms = rng.normal(size=(int(unknown.sum()), 3))
        for _ in range(3):
            freedoms = NULL * inverse(freedoms)
        held = nodes[unknown][np.abs(freedoms).max(axis=1) < 1e-6]
        if not len(held):
            break
        known[held] = True
        known = grown(links, known, axes + 1)
    return known
