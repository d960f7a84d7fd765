"""Each station's lasting bias, from a drive whose track is known.

The reference never moves, so its echoes stay. The mobile's own change all the time, and average away.
The drive is measured in legs that share nothing, so that each can check what the others give.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion.fix import Fix
from fusion.position.solver import refine
from fusion.site import LEAST_MASTS, RADIO_SPEED_M_S, Geometry
from fusion.survey.log_clock import Offset, Way, velocities_m_s
from fusion.survey.standing import Bias, tdoas_m

# Physics:
LOG_M = 3.0  # a phone's error
# Design:
LASTING_SHARE = 0.35  # of one leg's error, which stays however far the mobile drives in like surroundings
LEAST_SPREAD_M = 15.0  # of the biases, which few stations cannot show to be smaller


@dataclass(frozen=True, slots=True)
class Leg:
    times_s: np.ndarray
    fixes: Sequence[Fix]


@dataclass(frozen=True, slots=True)
class LegMisses:
    """By station: the mean range less the true one, with the clock's part still in it."""

    misses_m: np.ndarray
    variances_m2: np.ndarray  # infinite where it was not heard
    rates_m_s: np.ndarray  # at which the true range changed
    point_m: np.ndarray  # where the leg ended


def leg_misses(geometry: Geometry, leg: Leg, way: Way, offset: Offset) -> LegMisses | None:
    """From the last third of the leg, when it has most snapshots."""
    times_s = leg.times_s + offset.offset_s
    points_m, logged_m_s = way(times_s), velocities_m_s(way, times_s)
    rows = np.flatnonzero(np.isfinite(logged_m_s[:, 0] + points_m[:, 0]))
    rows = rows[rows >= 2 * len(leg.fixes) // 3]
    if not len(rows):
        return None
    fixes = [leg.fixes[row] for row in rows.tolist()]
    misses_m = tdoas_m(geometry, fixes) - [geometry.differences_m(point_m)[0] for point_m in points_m[rows]]
    sigmas_m = 1e-9 * RADIO_SPEED_M_S * np.array([[s.sigma_ns for s in fix.stations] for fix in fixes], float)
    heard = np.isfinite(misses_m)
    always = heard[:, heard.sum(axis=0) == heard.sum(axis=0).max()].all(axis=1)
    steady = heard[always].all(axis=0)
    if steady.sum() < 2:
        return None
    misses_m = (misses_m - misses_m[:, steady].mean(axis=1, keepdims=True))[always]
    counts = np.isfinite(misses_m).sum(axis=0)
    variances_m2 = np.nansum(sigmas_m[always] ** 2, axis=0) / np.maximum(counts, 1) + LOG_M**2
    rates_m_s = geometry.differences_m(points_m[rows[-1]])[1] @ logged_m_s[rows].mean(axis=0)
    means_m = np.nansum(misses_m, axis=0) / np.maximum(counts, 1)
    return LegMisses(
        means_m, np.where(counts, variances_m2, np.inf), rates_m_s - rates_m_s.mean(), points_m[rows[-1]]
    )


def fit_biases(geometry: Geometry, legs: Sequence[LegMisses], offset: Offset) -> list[Bias]:
    """What all stations share is the clock's, so their mean keeps its old value."""
    misses_m = np.array([leg.misses_m for leg in legs]) - geometry.biases_m
    weights = 1 / np.array([leg.variances_m2 for leg in legs])
    total, found_m = weights.sum(axis=0) + 1e-12, np.zeros(len(geometry.masts))
    for _ in range(20):
        clocks_m = (weights * (misses_m - found_m)).sum(axis=1, keepdims=True) / weights.sum(
            axis=1, keepdims=True
        )
        found_m = (weights * (misses_m - clocks_m)).sum(axis=0) / total
    freedom = max(1, int(np.count_nonzero(weights)) - len(legs) - len(found_m) + 1)
    scatter = max(1.0, float((weights * (misses_m - clocks_m - found_m) ** 2).sum()) / freedom)
    variances_m2 = scatter / total * (1 + LASTING_SHARE**2 * (len(legs) - 1))
    variances_m2 += (offset.sigma_s * (weights * [leg.rates_m_s for leg in legs]).sum(axis=0) / total) ** 2

    # A change that is no larger than its own error would do harm, so each is believed only so far.
    found_m -= np.average(found_m, weights=1 / variances_m2)
    spread_m2 = max(
        LEAST_SPREAD_M**2, float(found_m @ found_m / (len(found_m) - 1) - np.median(variances_m2))
    )
    shares = spread_m2 / (spread_m2 + variances_m2)
    changes_m = shares * found_m
    biases_m = geometry.biases_m + changes_m - changes_m.mean()
    return [
        Bias(*pair) for pair in zip(biases_m.tolist(), np.sqrt(shares * variances_m2).tolist(), strict=True)
    ]


def _error_m(geometry: Geometry, leg: LegMisses, biases_m: np.ndarray) -> float:
    stations = np.flatnonzero(np.isfinite(leg.variances_m2))
    if geometry.count_masts(stations) < LEAST_MASTS:
        return np.nan
    ranges_m = (geometry.differences_m(leg.point_m)[0] + leg.misses_m - biases_m)[stations]
    solution = refine(
        geometry, stations, ranges_m, np.diag(leg.variances_m2[stations] + LEAST_SPREAD_M**2), leg.point_m
    )
    return float(np.hypot(*(solution.point_m - leg.point_m))) if solution else np.nan


def errors_m(geometry: Geometry, legs: Sequence[LegMisses], offset: Offset) -> tuple[float, float]:
    """The median error of the legs: with the old biases, and with those that the other legs give."""
    pairs = []
    for k, leg in enumerate(legs):
        others_m = np.array(
            [bias.bias_m for bias in fit_biases(geometry, [*legs[:k], *legs[k + 1 :]], offset)]
        )
        pairs.append([_error_m(geometry, leg, biases_m) for biases_m in (geometry.biases_m, others_m)])
    before_m, after_m = np.median(
        [pair for pair in pairs if np.isfinite(pair).all()] or [[np.nan] * 2], axis=0
    ).tolist()
    return before_m, after_m
