"""A wall only lengthens a range, so a long link is doubted sooner than a short one."""

import numpy as np

from fusion.network import noise
from fusion.network.least_squares import descend
from fusion.network.links import Links

LONG_SIGMAS, SHORT_SIGMAS = 1.5, 4.0  # the misses at which a link has half its weight
ROUNDS = 15
SKEW_SIGMAS, LEAST_SKEW = 3.0, 0.5


def trust(long_sigmas: np.ndarray) -> np.ndarray:
    """The share of its weight that a link keeps, by how much longer it is than the fit."""
    return 1 / (1 + (long_sigmas / np.where(long_sigmas > 0, LONG_SIGMAS, SHORT_SIGMAS)) ** 2)


def long_sigmas(links: Links, free: np.ndarray, points_m: np.ndarray, stated: bool) -> np.ndarray:
    variance = max(noise.typical_variance(links, free, points_m), stated)
    return -links.lines(points_m)[1] * np.sqrt(links.weights / variance)


def show(links: Links, points_m: np.ndarray) -> bool:
    """Whether the misses have a tail on the long side."""
    longs = -links.lines(points_m)[1] * np.sqrt(links.weights)
    longs -= longs.mean()
    skew = np.mean(longs**3) / (np.mean(longs**2) + noise.least_variance(links)) ** 1.5
    return bool(skew > max(SKEW_SIGMAS * np.sqrt(6 / len(longs)), LEAST_SKEW))


def one_sided_fit(
    links: Links, free: np.ndarray, points_m: np.ndarray, stated: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The points, and each link's trust."""
    shares = np.ones(len(links.a))
    for _ in range(ROUNDS):
        before, shares = shares, trust(long_sigmas(links, free, points_m, stated))
        points_m = descend(links.weighted(links.weights * shares), free, points_m, 1e-4)
        if np.abs(shares - before).max() < 0.02:
            break
    return points_m, shares
