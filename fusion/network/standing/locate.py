"""One network at one moment: solve it, and say what each position is worth."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from fusion.network import least_squares, noise
from fusion.network.cleaning import walls
from fusion.network.cleaning.distortion import Distortion, ScaleEvidence, evidence
from fusion.network.links import Links
from fusion.network.noise import own_delays_m2
from fusion.network.standing import central, rigidity, robust
from fusion.network.standing.drgd import Drgd, Traffic
from fusion.network.standing.placing import MIRROR_CHI2, Method, Placing, judge

MENDING_TURNS = 4
SETTLED = 0.2  # of a link's error: a smaller change of the offset or scale is not worth another fit
NORMAL_95 = 1.96
OWN_VARIANCE, OWN_OFFSET = 0.5, 0.1  # a radio's own delay, as shares of a link's variance and of the offset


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
    if not method.search:

        def solve(links: Links, free: np.ndarray, start_m: np.ndarray, *_: object) -> np.ndarray:  # type: ignore[misc]
            return descend(links, free, start_m)

    lying = np.zeros(len(links.a), bool)
    plausible = robust.plausible(links) if method.robust else ~lying
    if np.isnan(points_m).any():
        # A gross liar would spoil even the start.
        points_m = np.where(
            np.isnan(points_m), first_map(links.only(plausible), free, points_m, rng), points_m
        )
    if method.side:
        points_m = method.side.folded(points_m, free, 0.05 * links.typical_m)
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


def _fit_parts(
    links: Links,
    free: np.ndarray,
    start_m: np.ndarray,
    method: Method,
    traffic: Traffic,
    rng: np.random.Generator,
) -> tuple[Placing, np.ndarray, np.ndarray]:
    """Also the links' weights, and how far plain least squares would put each node from its place."""
    least = method.least_links(start_m.shape[1])
    weights = links.weights.copy()
    shifts_m = np.zeros(links.nodes)
    points_m, lying, strained = np.where(free[:, None], np.nan, start_m), np.zeros(len(weights), bool), False
    # A node with one or two links fits them anywhere, so it tells the others nothing.
    core = rigidity.well_linked(links, free, least)
    inner = core[links.a] & core[links.b] & (free[links.a] | free[links.b])
    parts = connected_components(links.only(inner).graph, directed=False)[1]
    for part in np.flatnonzero(np.bincount(parts, ~free) >= least):
        inside = inner & (parts[links.a] == part)
        nodes, local = links.only(inside).around(parts == part)
        plain_m, weights[inside], lying[inside] = _fit(
            local, free[nodes], start_m[nodes], method, traffic, rng
        )
        honest = local.weighted(weights[inside]).only(~lying[inside])
        if method.side:
            variance = max(noise.typical_variance(honest, free[nodes], plain_m), method.stated)
            plain_m = method.side.settled(honest, free[nodes], plain_m, 2 * MIRROR_CHI2 * variance)
        points_m[nodes] = plain_m
        strained |= not method.stated and noise.is_gross(honest, honest.lines(plain_m)[1])
        if walls.show(honest, plain_m):
            points_m[nodes], trust = walls.one_sided_fit(honest, free[nodes], plain_m, method.stated)
            weights[inside & ~lying] *= trust
            shifts_m[nodes], strained = np.linalg.norm(points_m[nodes] - plain_m, axis=1), True
    placing = Placing(points_m, np.zeros(links.nodes), np.array([]), lying, weights, strained, traffic)
    return placing, weights, shifts_m


def _evidence(
    measured: Links, free: np.ndarray, placing: Placing, removed: Distortion
) -> ScaleEvidence | None:
    placed = np.isfinite(placing.points_m[:, 0])
    links = measured.only(placed[measured.a] & placed[measured.b] & ~placing.lying)
    if (fixed := ~free[links.a] & ~free[links.b]).all():
        return None
    points_m = np.nan_to_num(placing.points_m)
    if fixed.any():  # no fit has tested the links between anchors
        costs = removed.removed(links).costs(points_m)
        usual = max(np.median(costs[fixed]), costs[~fixed].mean(), noise.least_variance(links))
        links = links.weighted(links.weights / (1 + fixed * costs / (16 * usual)))
    return evidence(links, free & placed, points_m)


def _locate(
    measured: Links, free: np.ndarray, start_m: np.ndarray, method: Method, rng: np.random.Generator
) -> Placing:
    traffic, found = Traffic(), Distortion()
    for _ in range(MENDING_TURNS):
        removed, links = found, found.removed(measured)
        placing, weights, shifts_m = _fit_parts(links, free, start_m, method, traffic, rng)
        seen = _evidence(measured.weighted(weights), free, placing, removed)
        if not seen or not seen.differs(found := seen.shown(), removed, SETTLED):
            break
        start_m = placing.points_m
    honest = links.weighted(weights).only(~placing.lying & (free[links.a] | free[links.b]))
    variance = judge(honest, free, placing, method, rng)
    doubts_m2 = shifts_m**2
    if seen:
        doubts_m2 += NORMAL_95**2 * np.einsum(
            "nkc,cd,nkd->n", seen.moves, seen.doubt_m2(removed, variance), seen.moves
        )
    real = removed != Distortion() or shifts_m.any() or placing.lying.any()
    if real and (known := np.isfinite(placing.radii95_m))[free].any():
        # Radios differ in delay and in the walls around them, and a node's move imitates much of that.
        firm = honest.only(known[honest.a] & known[honest.b])
        own_m2 = OWN_VARIANCE * variance / np.median(weights) + (OWN_OFFSET * removed.offset_m) ** 2
        doubts_m2 += 3 * own_m2 * own_delays_m2(firm, known & free, np.nan_to_num(placing.points_m), rng)
    placing.radii95_m = np.sqrt(placing.radii95_m**2 + doubts_m2)
    placing.sigmas_m, placing.distortion = np.sqrt(variance / weights), removed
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
        p.distortion,
    )
