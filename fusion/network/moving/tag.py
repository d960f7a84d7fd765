"""Track a tag that ranges to anchors alone, and say what each position is worth."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from fusion.network import noise
from fusion.network.cleaning.distortion import Distortion, ScaleEvidence
from fusion.network.cleaning.rounds import Rounds, gather, near_enough, thinned
from fusion.network.links import Links
from fusion.network.moving.smoother import PathSmoother, between
from fusion.network.moving.tag_rounds import Sightings, find_distortion, sight
from fusion.network.standing.placing import Method
from fusion.network.uncertainty import radii95_m

LEAST_ROUNDS = 4
BRIDGE_ROUNDS = 6.0  # for so long the motion model carries a tag that too few anchors hear
LASTING_SAMPLES, LOCAL_ROUNDS = 5, 9
LEAST_LASTING = 0.3  # of the noise's variance: a bias that a move can imitate shows in no miss
REJECTED_SIGMAS, STRAINED = 5.0, 25.0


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
