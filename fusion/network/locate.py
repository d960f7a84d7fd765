"""One network at one moment: solve it, and say what each position is worth."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from fusion.network import central, escapes, least_squares, noise, rigidity, robust
from fusion.network.drgd import Drgd, Traffic
from fusion.network.links import Links
from fusion.network.uncertainty import radii95_m, spread_of

MIRROR_CHI2 = 14.0  # a hundred times less likely, and some more since the neighbours can give a little
KNOWN_DEGREES = 1e6


@dataclass(frozen=True, slots=True)
class Method:
    distributed: bool = False
    robust: bool = False
    stated: bool = False  # the weights come from known sigmas


@dataclass(slots=True)
class Placing:
    points_m: np.ndarray  # a best guess even where the status is not "ok"; NaN where there is none
    radii95_m: np.ndarray
    statuses: np.ndarray  # "anchor", "ok", "too_few_links", "cut_off" or "ambiguous"
    lying: np.ndarray  # by link
    sigmas_m: np.ndarray  # by link: as stated, or as the fit suggests
    strained: bool = False  # some links miss by more than noise explains
    traffic: Traffic = field(default_factory=Traffic)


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
    if np.isnan(points_m).any():
        # A gross liar would spoil even the start.
        plausible = robust.plausible(links) if method.robust else ~lying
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
            links = links.weighted(noise.weights_by_range(links, points_m, robust.plausible(links) & ~lying))
        points_m, lying = robust.name_liars(links, free, points_m, method.stated, descend, rng)
        if turn == 0:
            points_m = solve(links.only(~lying), free, points_m, method.stated, rng)
    return points_m, links.weights, lying


def _judge(links: Links, free: np.ndarray, placing: Placing, stated: bool, rng: np.random.Generator) -> float:
    """Fill in statuses and radii from the honest links. Returns the variance of a link of weight one."""
    axes, points_m = placing.points_m.shape[1], np.nan_to_num(placing.points_m)
    statuses = np.full(links.nodes, "too_few_links", object)
    statuses[rigidity.well_linked(links, free, axes + 1)] = "ambiguous"
    statuses[~rigidity.reachable(links, free)] = "cut_off"
    known, variance = rigidity.pinned(links, free, axes, rng), 1.0
    while (located := known & free).any():
        firm = links.only(known[links.a] & known[links.b])
        degrees, costs = noise.freedom(firm, located, axes), firm.costs(points_m)
        variance = max(costs.sum() / degrees, noise.least_variance(firm), stated)
        if not (unsure := located & _may_mirror(firm, points_m, variance)).any():
            typical = max(noise.typical_variance(firm, located, points_m), stated)
            strained = noise.strained(firm, located, points_m, 2 * typical)
            # Where a link lies or the solver is stuck, the network's mean miss says too little.
            variances = np.maximum(variance, firm.per_node(costs) * strained)[:, None, None]
            covariances_m2 = variances * spread_of(firm, located, points_m, rng).nodes_m2
            placing.radii95_m = radii95_m(covariances_m2, KNOWN_DEGREES if stated else degrees)
            placing.strained = bool(strained.any() or (stated and costs.sum() > 4 * degrees))
            break
        known &= ~unsure
        known &= rigidity.pinned(links.only(known[links.a] & known[links.b]), free, axes, rng)
    statuses[known], statuses[~free] = "ok", "anchor"
    placing.statuses, placing.radii95_m = statuses, np.where(known, placing.radii95_m * free, np.nan)
    return variance


def _may_mirror(links: Links, points_m: np.ndarray, variance: float) -> np.ndarray:
    """Neighbours nearly in a line allow a second position that fits, beyond a ridge that does not."""
    places_m, extra = escapes.mirrored(links, points_m)
    moves_m = (places_m - points_m)[links.ends]
    along_m = (np.vstack([links.lines(points_m)[0]] * 2) * moves_m).sum(axis=1)
    expected = np.bincount(links.ends, np.tile(links.weights, 2) * along_m**2, links.nodes)
    return (extra < MIRROR_CHI2 * variance) & (expected > MIRROR_CHI2 * variance)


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
    variance = _judge(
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
