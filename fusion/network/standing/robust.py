"""Find the links that lie."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.special import stdtrit

from fusion.network import noise
from fusion.network.cleaning import walls
from fusion.network.links import Links
from fusion.network.noise import spread_of
from fusion.network.standing import guesses

TRUSTED = 8  # the published K: links that each node must believe
FALSE_ALARM = 2e-4  # for an honest link
ROUNDS = 30
SHARPNESS = 30.0
Descend = Callable[[Links, np.ndarray, np.ndarray], np.ndarray]


def plausible(links: Links) -> np.ndarray:
    """False for a link that is far longer than the way round by one neighbour."""
    # exp(-range) turns a sum of lengths into a product, which a matrix can add up over all ways round.
    values = np.tile(np.exp(-SHARPNESS * links.ranges_m / links.typical_m), 2)
    nearness = sparse.csr_array((values, (links.ends, links.others)), (links.nodes, links.nodes))
    ways = (nearness @ nearness)[links.a, links.b]
    round_m = -np.log(ways + 1e-300) / SHARPNESS * links.typical_m
    return (links.ranges_m < 1.5 * np.maximum(round_m, 0.3 * links.typical_m)) | (ways == 0)


def published_weights(links: Links, points_m: np.ndarray) -> np.ndarray:
    """The least cost with weights in [0, 1] whose squares sum to K at each node: 1 for its K best links."""
    order = np.lexsort((np.tile(links.costs(points_m), 2), links.ends))
    degrees = np.bincount(links.ends, minlength=links.nodes)
    ranks = np.empty(len(order), int)
    ranks[order] = np.arange(len(order)) - np.repeat(np.cumsum(degrees) - degrees, degrees)
    # A node with K links or fewer must still be free to doubt one.
    believed = ranks < np.minimum(TRUSTED, np.maximum(points_m.shape[1] + 1, 0.75 * degrees))[links.ends]
    return believed.reshape(2, -1).any(axis=0).astype(float)


def resistant_fit(links: Links, free: np.ndarray, points_m: np.ndarray, descend: Descend) -> np.ndarray:
    """A fit that liars hardly move: the published weights, and beyond them Cauchy's on a shrinking scale."""
    variance = np.inf
    for turn in range(ROUNDS):
        before, variance = variance, noise.typical_variance(links, free, points_m)
        trust = walls.trust(-links.lines(points_m)[1] * np.sqrt(links.weights / (2 * variance)))
        if turn < 2:
            trust *= published_weights(links, points_m) + 1e-3
        doubting = links.weighted(links.weights * np.maximum(trust, 1e-14))
        points_m = descend(doubting, free, points_m)
        if (flipped_m := _flip(links, free, points_m, variance)) is not None:
            points_m = flipped_m
        elif turn > 3 and variance > 0.8 * before:
            break
    return points_m


def _flip(links: Links, free: np.ndarray, points_m: np.ndarray, variance: float) -> np.ndarray | None:
    """A node on the wrong side would have its honest links taken for liars. Move it if more agree there."""

    def disagreement(here_m: np.ndarray) -> np.ndarray:
        misses_m = np.linalg.norm(here_m[links.ends] - points_m[links.others], axis=1) - np.tile(
            links.ranges_m, 2
        )
        return np.bincount(
            links.ends, np.log1p(np.tile(links.weights, 2) * misses_m**2 / (9 * variance)), links.nodes
        )

    trust = np.maximum(published_weights(links, points_m), 1e-6)
    options_m = [guesses.mirrored(links.weighted(links.weights * w), points_m)[0] for w in (trust, 1.0)]
    gains = disagreement(points_m) - np.array([disagreement(option_m) for option_m in options_m])
    moving = free & (gains.max(axis=0) > 2)
    return (
        np.where(moving[:, None], np.array(options_m)[gains.argmax(axis=0), np.arange(links.nodes)], points_m)
        if moving.any()
        else None
    )


def name_liars(
    links: Links,
    free: np.ndarray,
    points_m: np.ndarray,
    stated: bool,
    descend: Descend,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The points and the lying links. Each link is tested against the fit of all the other honest ones."""
    lying = links.costs(points_m) > 12 * max(noise.typical_variance(links, free, points_m), stated)
    for turn in range(ROUNDS):
        honest = links.weighted(links.weights * ~lying)
        points_m = descend(honest, free, points_m)
        costs, degrees = links.costs(points_m), noise.freedom(links.only(~lying), free, points_m.shape[1])
        leverage = links.weights * spread_of(honest, free, points_m, rng).links_m2
        scores = costs / np.where(lying, 1 + leverage, np.maximum(1 - leverage, 0.02))
        variances = np.maximum(
            (costs[~lying].sum() - scores * ~lying) / max(1, degrees - 1),
            max(noise.least_variance(links), stated),
        )
        excess = scores / variances / stdtrit(max(degrees, 30 * stated), FALSE_ALARM / 2) ** 2
        # A liar strains the honest links beside it, so only the worst at each node is accused at once.
        worst = np.zeros(links.nodes)
        np.maximum.at(worst, links.ends, np.tile(excess * ~lying, 2))
        accused = (excess > 1) & (lying | (excess >= np.maximum(worst[links.a], worst[links.b])))
        if (accused == lying).all() or turn == ROUNDS - 1:
            break
        lying = accused
    return points_m, lying
