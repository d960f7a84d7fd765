"""How large the ranges' errors are by what a fit leaves over, and how far each node and link may be off."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, fdtri

from fusion.network.least_squares import DENSE, Normal, stiffness
from fusion.network.links import Links

ROUNDING = 1e-9  # of a typical range: no error is taken to be smaller
MEDIAN_CHI2 = 0.455
ASSUMED, GROSS = 0.02, 0.3  # of a typical range: a sigma where nothing shows it, and a miss that no noise is
GROWTHS = (0.0, 0.5, 1.0)  # sigma as a power of the range: from time of flight to signal strength

DRAWS, AT_ONCE = 160, 32  # for large networks: the radii are then good to 5 %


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


@dataclass(frozen=True, slots=True)
class Spread:
    """For a link of weight one having variance one."""

    nodes_m2: np.ndarray  # node, axis, axis
    links_m2: np.ndarray


def spread_of(
    links: Links, free: np.ndarray, points_m: np.ndarray, rng: np.random.Generator, upright: float = 0.0
) -> Spread:
    """A link of weight zero is not fitted, but gets its variance. `upright` stiffens the last axis."""
    axes, units = points_m.shape[1], links.lines(points_m)[0]
    normal = Normal(links, free, axes)
    ridge = 1e-12 * links.weights.mean() + upright * (np.arange(normal.size) % axes == axes - 1)
    solve = normal.factor(stiffness(links, units), ridge)
    if normal.size <= DENSE:
        full = np.zeros((links.nodes * axes,) * 2)
        places = np.flatnonzero(np.repeat(free, axes))
        full[np.ix_(places, places)] = solve(np.eye(normal.size)) if normal.size else 0
        blocks = full.reshape(links.nodes, axes, links.nodes, axes)
        nodes_m2 = np.einsum("ikil->ikl", blocks)
        between_m2 = nodes_m2[links.a] + nodes_m2[links.b] - 2 * blocks[links.a, :, links.b]
        return Spread(nodes_m2, np.einsum("ek,ekl,el->e", units, between_m2, units))
    nodes_m2, links_m2 = np.zeros((links.nodes, axes, axes)), np.zeros(len(units))
    for _ in range(DRAWS // AT_ONCE):
        # What noise of the stated size would do to the solution.
        pulls = [
            links.pull(units * (np.sqrt(links.weights) * rng.normal(size=len(units)))[:, None])[free].ravel()
            for _ in range(AT_ONCE)
        ]
        moves_m = np.zeros((links.nodes, axes, AT_ONCE))
        moves_m[free] = solve(np.array(pulls).T).reshape(-1, axes, AT_ONCE)
        nodes_m2 += moves_m @ moves_m.transpose(0, 2, 1) / DRAWS
        links_m2 += (np.einsum("ek,ekd->ed", units, moves_m[links.a] - moves_m[links.b]) ** 2).sum(
            axis=1
        ) / DRAWS
    return Spread(nodes_m2, links_m2)


def own_delays_m2(
    links: Links, free: np.ndarray, points_m: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each node's mean square error if each radio adds its own error of 1 m sigma to all its ranges."""
    axes, units = points_m.shape[1], links.lines(points_m)[0]
    solve = Normal(links, free, axes).factor(stiffness(links, units), 1e-4 * np.median(links.weights))
    delays_m = rng.choice((-1.0, 1.0), (2 * AT_ONCE, links.nodes))
    pulls = [
        links.pull(units * (links.weights * (d[links.a] + d[links.b]))[:, None])[free].ravel()
        for d in delays_m
    ]
    squares_m2 = np.zeros(links.nodes)
    squares_m2[free] = (solve(np.array(pulls).T) ** 2).mean(axis=1).reshape(-1, axes).sum(axis=1)
    return squares_m2


def radii95_m(covariances_m2: np.ndarray, degrees: float) -> np.ndarray:
    """By Satterthwaite's approximation. `degrees` is how many spare ranges the variance was judged from."""
    total_m2 = np.maximum(np.trace(covariances_m2, axis1=1, axis2=2), 1e-150)
    axes = np.clip(total_m2**2 / ((covariances_m2**2).sum(axis=(1, 2)) + 1e-300), 1, 3)
    return np.sqrt(total_m2 * fdtri(axes, degrees, 0.95))
