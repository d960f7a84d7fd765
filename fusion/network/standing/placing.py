"""A solved network, and what each of its positions is worth."""

from dataclasses import dataclass, field

import numpy as np

from fusion.network import noise
from fusion.network.cleaning.distortion import Distortion
from fusion.network.least_squares import Side, descend, is_exact
from fusion.network.links import Links
from fusion.network.noise import radii95_m, spread_of
from fusion.network.standing import central, guesses, rigidity
from fusion.network.standing.drgd import Traffic

MIRROR_CHI2 = 14.0  # a hundred times less likely, and some more since the neighbours can give a little
RIVAL_CHI2 = 9.2
KNOWN_DEGREES = 1e6
RIVAL_TRIES, FEW_TRIES = 32, 2
DENSE_LINKS = 4.5  # per node: with more, a group seldom hangs on a hinge


@dataclass(frozen=True, slots=True)
class Method:
    distributed: bool = False
    robust: bool = False
    stated: bool = False  # the weights come from known sigmas
    side: Side | None = None  # of the anchors' plane, where they lie in one
    search: bool = True  # for other solutions than the nearest

    def least_links(self, axes: int) -> int:
        return axes + 1 - bool(self.side)


@dataclass(slots=True)
class Placing:
    points_m: np.ndarray  # a best guess even where the status is not "ok"; NaN where there is none
    radii95_m: np.ndarray
    statuses: np.ndarray  # "anchor", "ok", "too_few_links", "cut_off" or "ambiguous"
    lying: np.ndarray  # by link
    sigmas_m: np.ndarray  # by link: as stated, or as the fit suggests
    strained: bool = False  # some links miss by more than noise explains
    traffic: Traffic = field(default_factory=Traffic)
    distortion: Distortion = field(default_factory=Distortion)


def judge(
    links: Links, free: np.ndarray, placing: Placing, method: Method, rng: np.random.Generator
) -> float:
    """Fill in statuses and radii from the honest links. Returns the variance of a link of weight one."""
    axes, points_m = placing.points_m.shape[1], np.nan_to_num(placing.points_m)
    stated, side, least = method.stated, method.side, method.least_links(axes)
    statuses = np.full(links.nodes, "too_few_links", object)
    statuses[rigidity.well_linked(links, free, least)] = "ambiguous"
    statuses[~rigidity.reachable(links, free)] = "cut_off"
    known, variance = rigidity.pinned(links, free, least - 1, rng), 1.0
    while (located := known & free).any():
        firm = links.only(known[links.a] & known[links.b])
        degrees, costs = noise.freedom(firm, located, axes), firm.costs(points_m)
        variance = max(costs.sum() / degrees, noise.least_variance(firm), stated)
        if blind := len(firm.a) <= axes * located.sum():
            variance = max(variance, noise.assumed_variance(firm, stated))
        if not (unsure := located & _may_mirror(firm, points_m, variance, side)).any():
            typical = max(noise.typical_variance(firm, located, points_m), stated)
            strained = noise.strained(firm, located, points_m, 2 * typical)
            # Where a link lies or the solver is stuck, the network's mean miss says too little.
            variances = np.maximum(variance, firm.per_node(costs) * strained)[:, None, None]
            # In the anchors' plane no range shows the height, yet a node cannot be far from it.
            upright = np.sqrt(variance * np.median(firm.weights)) / (4 * firm.typical_m) if side else 0.0
            covariances_m2 = variances * spread_of(firm, located, points_m, rng, upright).nodes_m2
            believed = blind or (stated and costs.sum() <= 4 * degrees)
            placing.radii95_m = radii95_m(covariances_m2, KNOWN_DEGREES if believed else degrees)
            placing.strained |= bool(strained.any() or (stated and not believed))
            if not (unsure := _rivalled(firm, located, placing, variance, method, rng)).any():
                break
        known &= ~unsure
        known &= rigidity.pinned(links.only(known[links.a] & known[links.b]), free, least - 1, rng)
    statuses[known], statuses[~free] = "ok", "anchor"
    placing.statuses, placing.radii95_m = statuses, np.where(known, placing.radii95_m * free, np.nan)
    return variance


def _may_mirror(links: Links, points_m: np.ndarray, variance: float, side: Side | None) -> np.ndarray:
    """Neighbours nearly in a line allow a second position that fits, beyond a ridge that does not."""
    places_m, extra = guesses.mirrored(links, points_m)
    moves_m = (places_m - points_m)[links.ends]
    along_m = (np.vstack([links.lines(points_m)[0]] * 2) * moves_m).sum(axis=1)
    expected = np.bincount(links.ends, np.tile(links.weights, 2) * along_m**2, links.nodes)
    if side:
        extra = np.where((side.depths_m(places_m) < 0) & (side.depths_m(points_m) >= 0), np.inf, extra)
    return (extra < MIRROR_CHI2 * variance) & (expected > MIRROR_CHI2 * variance)


def _rivalled(
    links: Links,
    free: np.ndarray,
    placing: Placing,
    variance: float,
    method: Method,
    rng: np.random.Generator,
) -> np.ndarray:
    """The nodes that lie elsewhere in another solution that fits as well, as when a whole wing folds over."""
    unsure, points_m = np.zeros(links.nodes, bool), np.nan_to_num(placing.points_m)
    cost = links.costs(points_m).sum()
    if not method.search or free.sum() > central.SMALL or is_exact(links, cost / 1e4):
        return unsure
    for turn in range(
        FEW_TRIES if method.stated and len(links.a) > DENSE_LINKS * free.sum() else RIVAL_TRIES
    ):
        rival_m = descend(links, free, central.escape(links, free, points_m, 1 + turn % 2, rng), 1e-3)
        if method.side:
            rival_m = method.side.settled(links, free, rival_m, RIVAL_CHI2 * variance)
        if links.costs(rival_m).sum() < cost + RIVAL_CHI2 * variance:
            unsure |= np.linalg.norm(rival_m - points_m, axis=1) > 2 * placing.radii95_m
    return unsure & free
