"""A tag that ranges to anchors alone, placed in each round by itself. All rounds are solved at once."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar

from fusion.network import noise
from fusion.network.cleaning import walls
from fusion.network.cleaning.distortion import MOST, Distortion, ScaleEvidence, evidence
from fusion.network.cleaning.rounds import Rounds
from fusion.network.links import Links
from fusion.network.plane import Side
from fusion.network.standing.placing import MIRROR_CHI2

AT_ONCE, STEPS = 10_000, 8
MOST_LINKS = 24  # in one round: more add nothing to a first guess
APART, MOST_PLACES = 0.2, 200  # of a typical range: nearer places share their errors
WALL_ROUNDS = 500
LEAST_SHARE = 0.1  # of the misses, since a wall's error lasts from place to place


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
