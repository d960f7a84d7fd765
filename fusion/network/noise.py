"""How large the ranges' errors are, judged by what a fit leaves over."""

import numpy as np
from scipy.special import chdtri

from fusion.network.links import Links

ROUNDING = 1e-9  # of a typical range: no error is taken to be smaller
MEDIAN_CHI2 = 0.455
ASSUMED, GROSS = 0.02, 0.3  # of a typical range: a sigma where nothing shows it, and a miss that no noise is
GROWTHS = (0.0, 0.5, 1.0)  # sigma as a power of the range: from time of flight to signal strength


def freedom(links: Links, free: np.ndarray, axes: int) -> int:
    return max(1, len(links.a) - axes * int(free.sum()))


def least_variance(links: Links) -> float:
    return float(np.median(links.weights)) * (ROUNDING * links.typical_m) ** 2


def assumed_variance(links: Links, stated: bool) -> float:
    return 1.0 if stated else float(np.median(links.weights)) * (ASSUMED * links.typical_m) ** 2


def median_chi2(degrees: np.ndarray) -> np.ndarray:
    return degrees * (1 - 2 / (9 * degrees)) ** 3


def is_gross(links: Links, misses_m: np.ndarray) -> bool:
    """Few links hide a wild one in their own large noise, so their misses are held against the ranges."""
    return bool((np.abs(misses_m) > GROSS * np.maximum(links.ranges_m, links.typical_m)).any())


def typical_variance(links: Links, free: np.ndarray, points_m: np.ndarray) -> float:
    """Of a link of weight one. By the median, which a fold or a liar hardly moves."""
    median = float(np.median(links.costs(points_m)))
    return max(
        median / MEDIAN_CHI2 * len(links.a) / freedom(links, free, points_m.shape[1]), least_variance(links)
    )


def strained(links: Links, free: np.ndarray, points_m: np.ndarray, variance: float) -> np.ndarray:
    """The nodes whose links miss by more than chance would have it."""
    degrees = np.maximum(np.bincount(links.ends, minlength=links.nodes), 1)
    return free & (
        links.per_node(links.costs(points_m)) > variance * chdtri(degrees, min(1e-3, 0.05 / links.nodes))
    )


def fits_stated_noise(cost: float, degrees: int) -> bool:
    """Stated sigmas are seldom better than 15 %."""
    return cost < max(chdtri(degrees, 0.01), 1.3 * degrees)


def weights_by_range(links: Links, points_m: np.ndarray, honest: np.ndarray) -> np.ndarray:
    """For ranges without a stated sigma: the likeliest way in which the error grows with the range."""
    misses_m = links.lines(points_m)[1]
    lengths = np.maximum(np.abs(misses_m + links.ranges_m) / links.typical_m, 0.1)
    # Absolute values, so that a few large misses do not decide it.
    unlikeliness = [
        np.log(np.mean((np.abs(misses_m) / lengths**p)[honest]) + 1e-300) + p * np.log(lengths[honest]).mean()
        for p in GROWTHS
    ]
    return lengths ** (-2 * GROWTHS[int(np.argmin(unlikeliness))])
