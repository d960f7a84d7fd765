"""One network at one moment: solve it, and say what each position is worth."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from fusion.network import central, least_squares, noise, rigidity, robust
from fusion.network.drgd import Drgd, Traffic
from fusion.network.links import Links
from fusion.network.placing import Placing, judge


@dataclass(frozen=True, slots=True)
class Method:
    distributed: bool = False
    robust: bool = False
    stated: bool = False  # the weights come from known sigmas


def _fit(
    links: Links,
    free: np.ndarray,
    points_m: np.ndarray,
    method: Method,
    traffic: Traffic,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One connected part: its points, its links' weights, and the liars among them."""
    first_map, descend, solve = central.first_map, least_squares.descend, central.solve
    if method.distributed:
        drgd = Drgd(links, traffic)
        first_map, descend, solve = drgd.first_map, drgd.descend, drgd.solve
    lying = np.zeros(len(links.a), bool)
    plausible = robust.plausible(links) if method.robust else ~lying
    if np.isnan(points_m).any():
        # A gross liar would spoil even the start.
        points_m = np.where(
            np.isnan(points_m), first_map(links.only(plausible), free, points_m, rng), points_m
        )
    if not method.robust:
        points_m = solve(links, free, points_m, method.stated, rng)
        if not method.stated and not least_squares.is_exact(links, links.costs(points_m).sum() / 1e4):
            links = links.weighted(noise.weights_by_range(links, points_m, ~lying))
            points_m = descend(links, free, points_m)
        return points_m, links.weights, lying

    for turn in range(2):
        points_m = robust.resistant_fit(links, free, points_m, partial(descend, tolerance=1e-3))
        if not method.stated:
            links = links.weighted(noise.weights_by_range(links, points_m, plausible & ~lying))
        points_m, lying = robust.name_liars(links, free, points_m, method.stated, descend, rng)
        if turn == 0:
            points_m = solve(links.only(~lying), free, points_m, method.stated, rng)
    return points_m, links.weights, lying


def _locate(
    links: Links, free: np.ndarray, start_m: np.ndarray, method: Method, rng: np.random.Generator
) -> Placing:
    axes, weights = start_m.shape[1], links.weights.copy()
    points_m, lying, traffic = (
        np.where(free[:, None], np.nan, start_m),
        np.zeros(len(weights), bool),
        Traffic(),
    )
    # A node with one or two links fits them anywhere, so it tells the others nothing.
    core = rigidity.well_linked(links, free, axes + 1)
    inner = core[links.a] & core[links.b] & (free[links.a] | free[links.b])
    parts = connected_components(links.only(inner).graph, directed=False)[1]
    for part in np.flatnonzero(np.bincount(parts, ~free) > axes):
        inside = inner & (parts[links.a] == part)
        nodes, local = links.only(inside).around(parts == part)
        points_m[nodes], weights[inside], lying[inside] = _fit(
            local, free[nodes], start_m[nodes], method, traffic, rng
        )
    placing = Placing(points_m, np.zeros(links.nodes), np.array([]), lying, weights, traffic=traffic)
    variance = judge(
        links.weighted(weights).only(~lying & (free[links.a] | free[links.b])),
        free,
        placing,
        method.stated,
        rng,
    )
    placing.sigmas_m = np.sqrt(variance / weights)
    return placing


def locate(
    links: Links, free: np.ndarray, start_m: np.ndarray, method: Method, rng: np.random.Generator
) -> Placing:
    """`start_m` holds the anchors, any first guesses, and NaN elsewhere."""
    if links.nodes <= central.SMALL:
        return _locate(links, free, start_m, method, rng)
    # Neighbours that are near in memory too make a large network much quicker.
    order = reverse_cuthill_mckee(links.graph, symmetric_mode=True)
    place = np.argsort(order)
    turn = np.argsort(place[links.a], kind="stable")
    p = _locate(
        replace(links, a=place[links.a], b=place[links.b]).only(turn),
        free[order],
        start_m[order],
        method,
        rng,
    )
    back = np.argsort(turn)
    return Placing(
        p.points_m[place],
        p.radii95_m[place],
        p.statuses[place],
        p.lying[back],
        p.sigmas_m[back],
        p.strained,
        p.traffic,
    )
