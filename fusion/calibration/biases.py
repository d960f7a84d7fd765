"""Each station's lasting bias, from a drive whose track is known, or from standing at a known place.

The reference never moves, so its echoes stay. The mobile's own change all the time, and average away.
The drive is measured in legs that share nothing, so that each can check what the others give.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion.calibration.legs import Leg
from fusion.calibration.log_clock import Offset
from fusion.position.ranges import FILTER_M, TOWER_M
from fusion.position.solver import RangeProblem, refine
from fusion.site import LEAST_MASTS, LOG_M, Bias, Calibration, Geometry, Way, velocities_m_s

# Design:
# No length of drive in like surroundings removes this share of one leg's error, or of the reference's echoes.
LASTING_SHARE = 0.35
LEAST_LEGS = 2
WILD_SIGMAS = 3.0
HEARD_SHARE = 0.3  # of the legs. A station that is heard in fewer shows only its best moments
LEAST_EPOCHS = 2


@dataclass(frozen=True, slots=True)
class LegMisses:
    """By station: the mean range less the true one, with the clock's part still in it."""

    misses_m: np.ndarray
    variances_m2: np.ndarray  # infinite where it was not heard
    rates_m_s: np.ndarray  # at which the true range changed
    point_m: np.ndarray  # the middle of the leg
    priors_m2: np.ndarray  # of the bias


def leg_misses(geometry: Geometry, leg: Leg, way: Way, offset: Offset) -> LegMisses | None:
    times_s = leg.times_s + offset.offset_s
    points_m, logged_m_s = way(times_s), velocities_m_s(way, times_s)
    logged = np.isfinite(logged_m_s[:, 0] + points_m[:, 0])
    if not logged.any():
        return None
    points_m, logged_m_s = points_m[logged], logged_m_s[logged]
    misses_m = leg.ranges_m[logged] - [geometry.differences_m(point_m)[0] for point_m in points_m]

    # The clocks' offset is new in each epoch. It is taken as the mean of the stations that were heard in all.
    heard = np.isfinite(misses_m)
    most_heard = heard.sum(axis=0) >= 0.9 * heard.sum(axis=0).max()
    whole = heard[:, most_heard].all(axis=1)
    if most_heard.sum() < 2 or not whole.any():
        return None
    misses_m = misses_m[whole] - misses_m[whole][:, most_heard].mean(axis=1, keepdims=True)
    counts = np.isfinite(misses_m).sum(axis=0)
    means_m = np.nansum(misses_m, axis=0) / np.maximum(counts, 1)
    variances_m2 = np.where(counts, leg.variances_m2 + LOG_M**2, np.inf)
    middle_m = points_m[whole].mean(axis=0)
    rates_m_s = geometry.differences_m(middle_m)[1] @ logged_m_s[whole].mean(axis=0)
    return LegMisses(means_m, variances_m2, rates_m_s - rates_m_s.mean(), middle_m, leg.priors_m2)


def stated_biases_m(geometry: Geometry) -> np.ndarray:
    return Calibration.of(geometry.site).biases_m


def _robust_means_m(misses_m: np.ndarray, stated: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Each station's mean without the legs' clocks, the weights that it took, and the scatter over those.

    Now and then a leg follows a rival or a far hill, and misses by a kilometre. It must count for nothing,
    and must not widen the other stations' errors.
    """
    heard = np.where(stated > 0, misses_m, np.nan)
    found_m = np.nanmedian(heard - np.nanmedian(heard, axis=1, keepdims=True), axis=0)
    clocks_m = np.nanmedian(heard - found_m, axis=1, keepdims=True)
    for _ in range(20):
        weights = (
            stated / np.maximum(1.0, stated * (misses_m - clocks_m - found_m) ** 2 / WILD_SIGMAS**2) ** 2
        )
        clocks_m = np.average(misses_m - found_m, axis=1, weights=weights)[:, None]
        found_m = np.average(misses_m - clocks_m, axis=0, weights=weights)
    freedom = max(1, int(np.count_nonzero(stated)) - sum(misses_m.shape) + 1)
    return found_m, weights, max(1.0, float((weights * (misses_m - clocks_m - found_m) ** 2).sum()) / freedom)


def _spread_m2(found_m: np.ndarray, variances_m2: np.ndarray, priors_m2: np.ndarray) -> np.ndarray:
    """The biases may spread more widely than expected. The stations that are known best say most of that."""
    squares_m2, factor = found_m**2 * len(found_m) / (len(found_m) - 1), 1.0
    for _ in range(10):
        tamed_m2 = np.minimum(squares_m2, WILD_SIGMAS**2 * (factor * priors_m2 + variances_m2))
        telling = (priors_m2 / (priors_m2 + variances_m2)) ** 2
        factor = max(1.0, float(np.average((tamed_m2 - variances_m2) / priors_m2, weights=telling)))
    return factor * priors_m2


@dataclass(frozen=True, slots=True)
class MeanMisses:
    """Of the stations that were heard in enough legs, beyond their stated biases and a common offset."""

    rows: np.ndarray
    misses_m: np.ndarray
    variances_m2: np.ndarray
    priors_m2: np.ndarray


def mean_misses(
    geometry: Geometry, legs: Sequence[LegMisses], offset: Offset, least_legs: int = LEAST_LEGS
) -> MeanMisses | None:
    heard = np.isfinite([leg.variances_m2 for leg in legs]).sum(axis=0)
    rows = np.flatnonzero(heard >= max(least_legs, HEARD_SHARE * len(legs)))
    legs = [leg for leg in legs if np.isfinite(leg.variances_m2[rows]).any()]
    if len(rows) < 2:
        return None
    misses_m = np.array([leg.misses_m[rows] for leg in legs]) - stated_biases_m(geometry)[rows]
    weights = 1 / np.array([leg.variances_m2[rows] for leg in legs])
    found_m, weights, scatter = _robust_means_m(misses_m, weights)
    variances_m2 = scatter / weights.sum(axis=0) * (1 + LASTING_SHARE**2 * (len(legs) - 1))
    rates_m_s = np.average([leg.rates_m_s[rows] for leg in legs], axis=0, weights=weights)
    variances_m2 += (offset.sigma_s * rates_m_s) ** 2
    return MeanMisses(rows, found_m, variances_m2, np.median([leg.priors_m2[rows] for leg in legs], axis=0))


def fit_biases(
    geometry: Geometry, legs: Sequence[LegMisses], offset: Offset, least_legs: int = LEAST_LEGS
) -> dict[int, Bias]:
    """By row, of the stations that were heard in enough legs.

    What all stations share is the clock's, so their weighted mean keeps its old value.
    """
    if (means := mean_misses(geometry, legs, offset, least_legs)) is None:
        return {}
    rows, variances_m2, stated_m = means.rows, means.variances_m2, stated_biases_m(geometry)[means.rows]

    # A change that is no larger than its own error would do harm, so each is believed only so far.
    found_m = means.misses_m - np.average(means.misses_m, weights=1 / variances_m2)
    spread_m2 = _spread_m2(found_m, variances_m2, means.priors_m2)
    shares = spread_m2 / (spread_m2 + variances_m2)
    changes_m = shares * found_m
    # The reference's echoes mix with the mobile's, so a part of their bias changes from place to place.
    # Stored lessons keep only the whole prior, so the echoes' part of it is found by subtraction.
    unlearnt_m2 = LASTING_SHARE**2 * np.maximum(0.0, means.priors_m2 - TOWER_M**2 - FILTER_M**2)
    biases_m, sigmas_m = stated_m + changes_m, np.sqrt(shares * variances_m2 + unlearnt_m2)
    return {int(row): Bias(float(biases_m[k]), float(sigmas_m[k])) for k, row in enumerate(rows)}


def _error_m(geometry: Geometry, leg: LegMisses, biases_m: np.ndarray) -> float:
    stations = np.flatnonzero(np.isfinite(leg.variances_m2))
    if geometry.count_masts(stations) < LEAST_MASTS:
        return np.nan
    ranges_m = (geometry.differences_m(leg.point_m)[0] + leg.misses_m - biases_m)[stations]
    covariance_m2 = np.diag(leg.variances_m2[stations] + leg.priors_m2[stations])
    solution = refine(RangeProblem(geometry, stations, ranges_m, covariance_m2), leg.point_m)
    return float(np.hypot(*(solution.point_m - leg.point_m))) if solution else np.nan


def errors_m(geometry: Geometry, legs: Sequence[LegMisses], offset: Offset) -> tuple[float, float]:
    """The median error of the legs: with the old biases, and with those that the other legs give."""
    pairs = []
    for k, leg in enumerate(legs):
        others_m = stated_biases_m(geometry)
        for row, bias in fit_biases(geometry, [*legs[:k], *legs[k + 1 :]], offset, least_legs=1).items():
            others_m[row] = bias.bias_m
        pairs.append(
            [_error_m(geometry, leg, biases_m) for biases_m in (stated_biases_m(geometry), others_m)]
        )
    before_m, after_m = np.median(
        [pair for pair in pairs if np.isfinite(pair).all()] or [[np.nan] * 2], axis=0
    ).tolist()
    return before_m, after_m


def measure_biases(geometry: Geometry, point_m: np.ndarray, legs: Sequence[Leg]) -> dict[int, Bias]:
    """By each station's row. What all stations share is the clock's, so their mean keeps its old value."""
    misses_m = np.concatenate([leg.ranges_m for leg in legs]) - geometry.differences_m(point_m)[0]
    counts = np.isfinite(misses_m).sum(axis=0)
    stations = np.flatnonzero(counts >= max(LEAST_EPOCHS, counts.max() / 2))
    misses_m = misses_m[:, stations]
    misses_m = misses_m[np.isfinite(misses_m).all(axis=1)]
    if len(stations) < 2 or len(misses_m) < LEAST_EPOCHS:
        return {}
    misses_m += stated_biases_m(geometry)[stations].mean() - misses_m.mean(axis=1, keepdims=True)
    sigmas_m = misses_m.std(axis=0, ddof=1) / np.sqrt(len(misses_m))
    return {
        k: Bias(b, s)
        for k, b, s in zip(
            stations.tolist(), np.median(misses_m, axis=0).tolist(), sigmas_m.tolist(), strict=True
        )
    }
