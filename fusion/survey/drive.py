"""Each station's lasting bias, from a drive whose track is known.

The reference never moves, so its echoes stay. The mobile's own change all the time, and average away.
The drive is measured in legs that share nothing, so that each can check what the others give.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion.bias import Bias, biases_of, in_site_order_m
from fusion.position.solver import RangeProblem, refine
from fusion.site import LEAST_MASTS, Geometry
from fusion.survey.legs import Leg
from fusion.survey.log_clock import Offset, Way, velocities_m_s

# Physics:
LOG_M = 3.0  # a phone's error
# Design:
LASTING_SHARE = 0.35  # of one leg's error, which stays however far the mobile drives in like surroundings
LEAST_LEGS = 2
HEARD_SHARE = 0.3  # of the legs. A station that is heard in fewer shows only its best moments
LEAST_SPREAD_M = 15.0  # of the biases, which few stations cannot show to be smaller


@dataclass(frozen=True, slots=True)
class LegMisses:
    """By station: the mean range less the true one, with the clock's part still in it."""

    misses_m: np.ndarray
    variances_m2: np.ndarray  # infinite where it was not heard
    rates_m_s: np.ndarray  # at which the true range changed
    point_m: np.ndarray  # the middle of the leg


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
    return LegMisses(means_m, variances_m2, rates_m_s - rates_m_s.mean(), middle_m)


def stated_biases_m(geometry: Geometry) -> np.ndarray:
    return in_site_order_m(geometry.site, biases_of(geometry.site))


def fit_biases(
    geometry: Geometry, legs: Sequence[LegMisses], offset: Offset, least_legs: int = LEAST_LEGS
) -> dict[int, Bias]:
    """By row, of the stations that were heard in enough legs.

    What all stations share is the clock's, so their mean keeps its old value.
    """
    heard = np.isfinite([leg.variances_m2 for leg in legs]).sum(axis=0)
    rows = np.flatnonzero(heard >= max(least_legs, HEARD_SHARE * len(legs)))
    legs = [leg for leg in legs if np.isfinite(leg.variances_m2[rows]).any()]
    if len(rows) < 2:
        return {}
    stated_m = stated_biases_m(geometry)[rows]
    misses_m = np.array([leg.misses_m[rows] for leg in legs]) - stated_m
    weights = 1 / np.array([leg.variances_m2[rows] for leg in legs])
    total, found_m = weights.sum(axis=0), np.zeros(len(rows))
    for _ in range(20):
        clocks_m = np.average(misses_m - found_m, axis=1, weights=weights)[:, None]
        found_m = np.average(misses_m - clocks_m, axis=0, weights=weights)
    freedom = max(1, int(np.count_nonzero(weights)) - len(legs) - len(rows) + 1)
    scatter = max(1.0, float((weights * (misses_m - clocks_m - found_m) ** 2).sum()) / freedom)
    variances_m2 = scatter / total * (1 + LASTING_SHARE**2 * (len(legs) - 1))
    rates_m_s = np.average([leg.rates_m_s[rows] for leg in legs], axis=0, weights=weights)
    variances_m2 += (offset.sigma_s * rates_m_s) ** 2

    # A change that is no larger than its own error would do harm, so each is believed only so far.
    found_m -= np.average(found_m, weights=1 / variances_m2)
    spread_m2 = max(LEAST_SPREAD_M**2, float(found_m @ found_m / (len(rows) - 1) - np.median(variances_m2)))
    shares = spread_m2 / (spread_m2 + variances_m2)
    changes_m = shares * found_m
    biases_m, sigmas_m = stated_m + changes_m - changes_m.mean(), np.sqrt(shares * variances_m2)
    return {int(row): Bias(float(biases_m[k]), float(sigmas_m[k])) for k, row in enumerate(rows)}


def _error_m(geometry: Geometry, leg: LegMisses, biases_m: np.ndarray) -> float:
    stations = np.flatnonzero(np.isfinite(leg.variances_m2))
    if geometry.count_masts(stations) < LEAST_MASTS:
        return np.nan
    ranges_m = (geometry.differences_m(leg.point_m)[0] + leg.misses_m - biases_m)[stations]
    covariance_m2 = np.diag(leg.variances_m2[stations] + LEAST_SPREAD_M**2)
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
