"""Track a tag that ranges to anchors alone, and say what each position is worth.

It is first placed in each round by itself, and all those rounds are solved at once.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.optimize import minimize_scalar

from fusion.network import noise
from fusion.network.cleaning import walls
from fusion.network.cleaning.distortion import MOST, Distortion, ScaleEvidence, evidence
from fusion.network.cleaning.rounds import Rounds, gather, near_enough, thinned
from fusion.network.least_squares import Side
from fusion.network.links import Links
from fusion.network.moving.smoother import PathSmoother, between
from fusion.network.noise import radii95_m
from fusion.network.standing.placing import MIRROR_CHI2, Method

AT_ONCE, STEPS = 10_000, 8
MOST_LINKS = 24  # in one round: more add nothing to a first guess
APART, MOST_PLACES = 0.2, 200  # of a typical range: nearer places share their errors
WALL_ROUNDS = 500
LEAST_SHARE = 0.1  # of the misses, since a wall's error lasts from place to place

LEAST_ROUNDS = 4
BRIDGE_ROUNDS = 6.0  # for so long the motion model carries a tag that too few anchors hear
LASTING_SAMPLES, LOCAL_ROUNDS = 5, 9
LEAST_LASTING = 0.3  # of the noise's variance: a bias that a move can imitate shows in no miss
REJECTED_SIGMAS, STRAINED = 5.0, 25.0


@dataclass(frozen=True, slots=True)
class Sightings:
    """By round."""

    points_m: np.ndarray
    counts: np.ndarray  # of anchors heard
    firm: np.ndarray  # has enough anchors, and no mirror image that fits
    fitting: np.ndarray  # misses no more than is usual
    variance: float  # of a link of weight one; NaN if no round has a range to spare


def _both_sides(
    anchors_m: np.ndarray, ranges_m: np.ndarray, weights: np.ndarray, rises_m2: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The best place on each side of a round's anchors, the costs, and the cost expected of the move."""
    shares = weights / (weights.sum(axis=1, keepdims=True) + 1e-300)
    centres_m = np.einsum("fa,fak->fk", shares, anchors_m)
    anchors_m = anchors_m - centres_m[:, None]
    spreads_m2, axes = np.linalg.eigh((shares[..., None] * anchors_m).mT @ anchors_m)
    squares_m2 = (anchors_m**2).sum(axis=2) - ranges_m**2 + rises_m2
    along_m = (shares * squares_m2)[:, None] @ anchors_m @ axes / (2 * spreads_m2[:, None] + 1e-12)
    flat_m = (axes[:, :, 1:] @ along_m[:, 0, 1:, None])[..., 0]
    depths_m2 = -(shares * squares_m2).sum(axis=1) - (flat_m**2).sum(axis=1)
    off_m = np.sqrt(np.maximum(depths_m2, 1e-3 * spreads_m2[:, -1].clip(0)))[:, None] * axes[:, :, 0]
    points_m = np.array([flat_m + off_m, flat_m - off_m])
    for step in range(STEPS + 1):
        lines_m = points_m[:, :, None] - anchors_m
        lengths_m = np.sqrt(np.einsum("sfak,sfak->sfa", lines_m, lines_m) + rises_m2) + 1e-12
        units, misses_m = lines_m / lengths_m[..., None], lengths_m - ranges_m
        if step < STEPS:
            weighted = (shares[..., None] * units).mT
            damping = (shares * np.abs(misses_m) / lengths_m).sum(axis=2)[..., None, None] + 1e-9
            normal = weighted @ units + damping * np.eye(units.shape[-1])
            points_m = points_m - np.linalg.solve(normal, weighted @ misses_m[..., None])[..., 0]
    expected = (weights * np.einsum("sfak,fk->sfa", units, points_m[0] - points_m[1]) ** 2).sum(axis=2)
    return points_m + centres_m, (weights * misses_m**2).sum(axis=2), expected.max(axis=0)


def sight(rounds: Rounds, anchors_m: np.ndarray, side: Side | None, stated: bool) -> Sightings:
    """Each link's `b` is its anchor."""
    links, axes, parts = rounds.links, anchors_m.shape[1], []
    sizes = np.diff(rounds.starts)
    numbers = np.repeat(np.arange(len(sizes)), sizes)
    distinct = np.unique(numbers * links.nodes + links.b, return_index=True)[1]
    counts = np.bincount(numbers[distinct], minlength=len(sizes))
    firsts, slots = np.cumsum(counts) - counts, np.arange(min(counts.max(), MOST_LINKS))
    for first in range(0, len(counts), AT_ONCE):
        part = slice(first, first + AT_ONCE)
        rows = distinct[np.minimum(firsts[part, None] + slots, len(distinct) - 1)]
        weights = links.weights[rows] * (slots < counts[part, None])
        parts.append(
            _both_sides(anchors_m[links.b[rows]], links.ranges_m[rows], weights, links.rises_m2[rows])
        )
    points_m, costs, expected = (
        np.concatenate(part, axis) for part, axis in zip(zip(*parts, strict=True), (1, 1, 0), strict=True)
    )
    spare = np.minimum(counts, MOST_LINKS) - axes
    variance = np.nan
    if (spare > 0).any():
        chi2 = noise.median_chi2(spare[spare > 0])
        variance = max(np.median(costs.min(axis=0)[spare > 0] / chi2), noise.least_variance(links), stated)
    limit = MIRROR_CHI2 * (variance if variance > 0 else noise.assumed_variance(links, stated))
    if side:
        depths_m = side.depths_m(points_m)
        costs[np.argmin(depths_m, axis=0), np.arange(len(counts))] += 2 * limit * (depths_m.min(axis=0) < 0)
    best = costs.argmin(axis=0), np.arange(len(counts))
    firm = (counts > axes - bool(side)) & ((np.ptp(costs, axis=0) > limit) | (expected < limit))
    return Sightings(points_m[best], counts, firm, costs[best] < 2 * limit + limit * spare / 4, variance)


def _places(points_m: np.ndarray, good: np.ndarray, apart_m: float) -> np.ndarray:
    """Good rounds that lie apart."""
    numbers = np.flatnonzero(good)
    numbers = numbers[np.unique(np.floor(points_m[numbers] / apart_m), axis=0, return_index=True)[1]]
    kept: list[int] = []
    for number in numbers[:: 1 + len(numbers) // (4 * MOST_PLACES)]:
        if (np.linalg.norm(points_m[kept] - points_m[number], axis=1) > apart_m).all():
            kept.append(number)
    return np.sort(np.array(kept, int))


def _as_network(rounds: Rounds, numbers: np.ndarray, anchors: int) -> Rounds:
    """These rounds alone. In each of them the tag is a node of its own, numbered after the anchors."""
    sizes = np.diff(rounds.starts)[numbers]
    links = rounds.links.only(np.concatenate([np.arange(*rounds.starts[k : k + 2]) for k in numbers]))
    links = replace(
        links, nodes=anchors + len(numbers), a=anchors + np.repeat(np.arange(len(numbers)), sizes)
    )
    return replace(
        rounds, links=links, times_s=rounds.times_s[numbers], starts=np.concatenate([[0], np.cumsum(sizes)])
    )


def _nodes_m(network: Rounds, anchors_m: np.ndarray, side: Side | None) -> np.ndarray:
    return np.vstack([anchors_m, sight(network, anchors_m, side, False).points_m])


def _walls_scale(network: Rounds, anchors_m: np.ndarray, side: Side | None) -> Distortion:
    """A longer link crosses more walls, so on average they act as a scale, although few ranges are near it.

    The test for a radio's own scale sets the long ranges aside, and can miss this one. Here the scale is the
    one that leaves the least misses. That errs on the large side, since a scale shrinks the noise too.
    """

    def cost(scale: float) -> float:
        links = Distortion(scale=scale).removed(network.links)
        misses_m = links.lines(_nodes_m(replace(network, links=links), anchors_m, side))[1]
        return float(links.weights @ misses_m**2)

    if not walls.show(network.links, _nodes_m(network, anchors_m, side)):
        return Distortion()
    best = minimize_scalar(cost, bounds=(1.0, 1 + 2 * MOST[1]), options={"xatol": 1e-3})
    return Distortion(scale=float(best.x)) if best.fun < (1 - LEAST_SHARE) * cost(1.0) else Distortion()


def find_distortion(
    rounds: Rounds, sightings: Sightings, anchors_m: np.ndarray, side: Side | None
) -> tuple[Distortion, ScaleEvidence | None]:
    """The tag's places along its way make a network that stands still."""
    good = (sightings.counts > anchors_m.shape[1]) & sightings.fitting
    places = _places(sightings.points_m, good, APART * rounds.links.typical_m)
    found, seen = Distortion(), None
    if not len(places):
        return found, seen
    some = _as_network(rounds, places, len(anchors_m))
    links, free = some.links, np.arange(some.links.nodes) >= len(anchors_m)
    # A large scale can trade against a bias of each anchor without end. Then the anchors are taken to have
    # none.
    for biased in (True, False):
        found = Distortion()
        for _ in range(3):
            mended: Links = found.removed(links)
            points_m = _nodes_m(replace(some, links=mended), anchors_m, side)
            shares = walls.trust(-np.abs(walls.long_sigmas(mended, free, points_m, False)))
            seen = evidence(links.weighted(links.weights * shares), free, points_m, one_tag=biased)
            if (found := seen.shown(LEAST_SHARE, MOST * (1 if biased else 2))) == Distortion():
                break
        if found != Distortion() or not (seen and seen.runs_away):
            break
    if found == Distortion():
        many = np.flatnonzero(good)[:: 1 + int(good.sum()) // WALL_ROUNDS]
        found = _walls_scale(_as_network(rounds, many, len(anchors_m)), anchors_m, side)
    return found, seen


@dataclass(frozen=True, slots=True)
class Way:
    """By the times asked for, but `lying` and `fitted_m` by range."""

    points_m: np.ndarray
    radii95_m: np.ndarray
    statuses: np.ndarray
    lying: np.ndarray
    fitted_m: np.ndarray
    distortion: Distortion
    strained: bool


def _knots_s(times_s: np.ndarray, rounds: Rounds) -> np.ndarray:
    moments_s = np.unique(times_s)
    knots_s = thinned(moments_s, rounds.period_s * (0.45 if rounds.polled else 0.05))
    # A stretch must end before a silence, or its last ranges would be spread over it.
    ends_s = moments_s[np.append(np.diff(moments_s) > 2 * rounds.period_s, True)]
    return thinned(np.union1d(knots_s, ends_s), 0.05 * rounds.period_s)


def _steadied(links: Links, values: np.ndarray, samples: int) -> np.ndarray:
    """By range: the running median of its anchor's values."""
    order, steady = np.argsort(links.b, kind="stable"), np.empty(len(values))
    for rows in np.split(order, np.flatnonzero(np.diff(links.b[order])) + 1):
        steady[rows] = median_filter(values[rows], samples, mode="mirror")
    return steady


def _sighted(
    times_s: np.ndarray, measured: Links, rounds: Rounds, anchors_m: np.ndarray, method: Method
) -> tuple[Rounds, Sightings, Distortion, ScaleEvidence | None]:
    """Each round placed by itself, with the offset and the scale that all ranges share taken out."""
    axes, side = anchors_m.shape[1], method.side
    if rounds.polled:  # a wild range would spoil the rounds on both sides of it
        rounds = gather(
            times_s,
            replace(measured, ranges_m=_steadied(measured, measured.ranges_m, 3)),
            method.least_links(axes),
        )
    seen = sight(rounds, anchors_m, side, method.stated)
    distortion, evidence = find_distortion(rounds, seen, anchors_m, side)
    if distortion != Distortion():
        seen = sight(replace(rounds, links=distortion.removed(rounds.links)), anchors_m, side, method.stated)
    return rounds, seen, distortion, evidence


@dataclass(frozen=True, slots=True)
class _Errors:
    usual: float  # the variance of a link's lasting error
    local: np.ndarray  # the same, at each knot
    freedom: float
    strained: bool


def _errors(
    smoother: PathSmoother,
    times_s: np.ndarray,
    knots_s: np.ndarray,
    links: Links,
    seen: Sightings,
    misses_m: np.ndarray,
    least: float,
    robust: bool,
) -> _Errors:
    """What stays of the misses shows the links' lasting error, less the share that the position took up."""
    heard, axes = float(seen.counts[seen.firm].mean()), seen.points_m.shape[1]
    costs = links.weights * _steadied(links, misses_m, LASTING_SAMPLES) ** 2 * heard / max(heard - axes, 1)
    costs *= smoother.trust if robust else 1
    usual = max(float(np.median(costs)) / noise.MEDIAN_CHI2, LEAST_LASTING * smoother.variance, least)
    local = np.interp(knots_s, times_s, uniform_filter1d(costs, round(LOCAL_ROUNDS * heard)))
    strained = bool((local > STRAINED * usual).any()) or noise.is_gross(links, np.sqrt(costs / links.weights))
    return _Errors(usual, local, 5 + 3 * (heard - axes), strained)


def _at(
    smoother: PathSmoother, knots_s: np.ndarray, radii_m: np.ndarray, asked_s: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points and radii between the knots, where the tag may have wandered unseen."""
    to_asked = between(knots_s, asked_s)
    shares, left = to_asked.data.reshape(-1, 2), to_asked.indices[::2]
    unseen_m2 = smoother.wander_m2_s3.sum() * shares.prod(axis=1) ** 2 * np.diff(knots_s)[left] ** 3 / 3
    return to_asked @ smoother.points_m, np.sqrt(np.interp(asked_s, knots_s, radii_m) ** 2 + 4 * unseen_m2)


def track(
    times_s: np.ndarray,
    measured: Links,
    rounds: Rounds,
    anchors_m: np.ndarray,
    asked_s: np.ndarray,
    method: Method,
    rng: np.random.Generator,
) -> Way:
    """Each link's `b` is its anchor."""
    axes, side = anchors_m.shape[1], method.side
    rounds, seen, distortion, evidence = _sighted(times_s, measured, rounds, anchors_m, method)
    links, reach_s = distortion.removed(measured), BRIDGE_ROUNDS * rounds.period_s
    statuses = np.full(len(asked_s), "too_few_links", object)
    statuses[near_enough(rounds.times_s[seen.counts > axes - bool(side)], asked_s, reach_s)] = "ambiguous"
    if not (good := seen.firm & seen.fitting).any():
        nowhere_m = np.full((len(asked_s), axes), np.nan)
        return Way(nowhere_m, nowhere_m[:, 0], statuses, times_s < -np.inf, links.ranges_m, distortion, False)
    placed = near_enough(rounds.times_s[seen.firm], asked_s, reach_s)
    placed &= near_enough(times_s, asked_s, 2 * rounds.period_s)
    placed &= (asked_s > times_s[0] - rounds.period_s) & (asked_s < times_s[-1] + rounds.period_s)
    statuses[placed] = "ok"

    knots_s = _knots_s(times_s, rounds)
    start_m = np.column_stack(
        [np.interp(knots_s, rounds.times_s[good], axis_m) for axis_m in seen.points_m[good].T]
    )
    variance = seen.variance if seen.variance > 0 else noise.assumed_variance(links, method.stated)
    smoother = PathSmoother(times_s, links, anchors_m, knots_s, start_m, variance)
    smoother.fit(rounds.period_s, side, method.robust, method.stated, rng)
    misses_m = smoother.lines(smoother.points_m)[1]

    errors = _errors(
        smoother,
        times_s,
        knots_s,
        links,
        seen,
        misses_m,
        max(variance * (not seen.variance > 0), method.stated),
        method.robust,
    )
    covariances_m2 = smoother.passing_m2(rng) + np.maximum(errors.usual, errors.local)[
        :, None, None
    ] * smoother.lasting_m2(rng)
    if evidence:
        moves_m = smoother.moves_m(
            np.column_stack([np.ones(len(times_s)), links.ranges_m / evidence.typical_m])
        )
        covariances_m2 += moves_m @ evidence.doubt_m2(distortion, errors.usual) @ moves_m.mT
    points_m, radii_m = _at(
        smoother, knots_s, radii95_m(covariances_m2, errors.freedom), np.where(placed, asked_s, knots_s[0])
    )
    lying = method.robust & (
        links.weights * misses_m**2 > REJECTED_SIGMAS**2 * (errors.usual + smoother.variance)
    )
    points_m[~placed], radii_m[~placed] = np.nan, np.nan
    return Way(points_m, radii_m, statuses, lying, links.ranges_m + misses_m, distortion, errors.strained)
