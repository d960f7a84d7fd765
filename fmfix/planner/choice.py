"""The set of stations with the least expected error, in the fewest tunings."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from fmfix.planner.reception import Candidate
from fusion.site import DEFAULT_FLOOR_M, group_masts
from receiver.bandpass import CHANNEL_HZ
from receiver.schedule import USABLE, plan_schedule

TUNING_COST = 1.25  # one more tuning must gain this much: it breaks the carrier's phase and thins the samples
NOISE_M = 8.0  # of one station's range in a second at 0 dB, in two tunings
STARTS = 12
MEDIAN_OF_RMS = 0.8  # between a line's 0.67 and a circle's 0.83


def area_points_m(radius_m: float) -> np.ndarray:
    """Evenly over a disc, as a sunflower's seeds."""
    k = np.arange(32)
    points = radius_m * np.sqrt((k + 0.5) / len(k)) * np.exp(2.39996j * k)
    return np.column_stack([points.real, points.imag])


def information(found: Sequence[Candidate], points_m: np.ndarray) -> np.ndarray:
    """What each station tells of east, north and the clock at each point: (station, point, 3, 3)."""
    lines_m = points_m - np.array([c.point_m for c in found])[:, None]
    toward = lines_m / np.sqrt((lines_m**2).sum(axis=2, keepdims=True) + 150.0**2)
    rows = np.concatenate([toward, np.ones((*toward.shape[:2], 1))], axis=2)
    variances_m2 = np.array([DEFAULT_FLOOR_M**2 + NOISE_M**2 * 10 ** (-c.snr_db / 10) for c in found])
    return rows[..., None] * rows[..., None, :] / variances_m2[:, None, None, None]


def covariances_m2(total: np.ndarray) -> np.ndarray:
    return np.linalg.inv(total + 1e-12 * np.eye(3))[..., :2, :2]


def rms_error_m(total: np.ndarray) -> np.ndarray:
    return np.sqrt(np.trace(covariances_m2(total), axis1=-2, axis2=-1))


def choose(found: Sequence[Candidate], count: int, radius_m: float, rate_hz: float) -> list[Candidate]:
    """`count` stations on as many masts, or one on every mast. Found by swaps from several starts."""
    masts = group_masts(np.array([c.point_m for c in found]))
    count = min(count, len(set(masts.tolist())))
    known, frequencies_hz = (
        information(found, area_points_m(radius_m)),
        [c.record.frequency_hz for c in found],
    )

    @cache
    def tunings(chosen: frozenset[int]) -> int:
        return len(plan_schedule([frequencies_hz[k] for k in chosen], rate_hz).centres_hz)

    def best_addition(chosen: list[int], among: np.ndarray) -> tuple[float, list[int]]:
        free = np.flatnonzero(~np.isin(masts, masts[chosen]))
        free = free[among[free]] if among[free].any() else free
        errors_m = rms_error_m(known[chosen].sum(axis=0) + known[free]).mean(axis=1)
        least, best = TUNING_COST ** tunings(frozenset(chosen)), (np.inf, chosen)
        for error_m, k in sorted(zip(errors_m.tolist(), free.tolist(), strict=True)):
            if error_m * least < best[0]:
                best = min(best, (error_m * TUNING_COST ** tunings(frozenset([*chosen, k])), [*chosen, k]))
        return best

    def grown(among: np.ndarray) -> tuple[float, list[int]]:
        best: tuple[float, list[int]] = (np.inf, [])
        for _ in range(count):
            best = best_addition(best[1], among)
        return best

    anywhere = np.ones(len(found), bool)
    above_hz = np.array(frequencies_hz) - np.array(frequencies_hz)[:, None]
    windows = (above_hz >= 0) & (above_hz <= 2 * USABLE * rate_hz - CHANNEL_HZ)
    results = []
    for cost, chosen in [grown(anywhere), *sorted(map(grown, windows))[:STARTS]]:
        while (swap := min(best_addition(chosen[:k] + chosen[k + 1 :], anywhere) for k in range(count)))[
            0
        ] < cost * 0.9999:
            cost, chosen = swap
        results.append((cost, chosen))
    return sorted((found[k] for k in min(results)[1]), key=lambda c: c.record.frequency_hz)
