"""One network at one moment: solve it, and say what each position is worth."""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse.csgraph import connected_components

from fusion.network import central, escapes, least_squares, noise, rigidity, robust
from fusion.network.drgd import Drgd, Traffic
from fusion.network.links import Links
from fusion.network.uncertainty import radii95_m, spread_of

MIRROR_CHI2 = 9.2  # a mirror image is ruled out when it is a hundred times less likely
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
        first_map, descend, solve = drgd.first_map, drgd.descend, drgd.solve  # type: ignore[assignment]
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
        points_m = robust.resistant_fit(links, free, points_m, lambda *problem: descend(*problem, 1e-3))
        if not method.stated:
            links = links.weighted(noise.weights_by_range(links, points_m, robust.plausible(links) & ~lying))
        points_m, lying = robust.name_liars(links, free, points_m, method.stated, descend, rng)
        if turn == 0:
            points_m = solve(links.only(~lying), free, points_m, method.stated, rng)
    return points_m, links.weights, lying


def _judge(links: Links, free: np.ndarray, placing: Placing, stated: bool, rng: np.random.Generator) -> float:
    """Fill in statuses and radii from the honest links. Returns the variance of a link of weight one."""
    axes = placing.points_m.shape[1]
    statuses = np.where(rigidity.well_linked(links, free, axes + 1), "ambiguous", "too_few_links").astype(
        object
    )
    statuses[~rigidity.reachable(links, free)] = "cut_off"
    known, variance = rigidity.pinned(links, free, axes, rng) & (statuses == "ambiguous"), 1.0
    while (known & free).any():
        firm = links.only(known[links.a] & known[links.b])
        points_m, located = np.nan_to_num(placing.points_m), known & free
        degrees, cost = noise.freedom(firm, located, axes), firm.costs(points_m).sum()
        variance = max(cost / degrees, noise.least_variance(firm), stated)
        covariances_m2 = variance * spread_of(firm, located, points_m, rng).nodes_m2
        placing.radii95_m = radii95_m(covariances_m2, KNOWN_DEGREES if stated else degrees)
        placing.strained = bool(
            noise.strained(
                firm, located, points_m, 2 * max(noise.typical_variance(firm, located, points_m), stated)
            ).any()
        )
        placing.strained |= stated and cost > 4 * degrees
        # Neighbours nearly in a line allow a mirror image, the more so as they can give a little themselves.
        places_m, extra = escapes.mirrored(firm, points_m)
        far = np.linalg.norm(places_m - points_m, axis=1) > 1.5 * placing.radii95_m + 1e-3 * links.typical_m
        if not (unsure := located & far & (extra < 1.5 * MIRROR_CHI2 * variance)).any():
            break
        known &= ~unsure
        known &= rigidity.pinned(links.only(known[links.a] & known[links.b]), free, axes, rng)
    statuses[known], statuses[~free] = "ok", "anchor"
    placing.statuses, placing.radii95_m = statuses, np.where(known, placing.radii95_m * free, np.nan)
    return variance


def locate(
    links: Links, free: np.ndarray, start_m: np.ndarray, method: Method, rng: np.random.Generator
) -> Placing:
    """`start_m` holds the anchors, any first guesses, and NaN elsewhere."""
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
