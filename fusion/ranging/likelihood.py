"""The first path from the few snapshots that a mobile has while it stands or walks.

So few snapshots show no edge. But the way in which one curves across the band is far likelier for some first
paths than for others, if the echoes behind them have random phases and die away exponentially.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from fusion.covariance import FAR_SHARE, Basis, SampleCovariance


def _delays_m(count: int) -> np.ndarray:
    """Densest 80 m before the tracked range, because a track follows the echoes and so runs late."""
    return 150 * np.sinh(np.linspace(-2.9, 2.9, count)) - 80


# Physics:
FIRSTS_M = _delays_m(19)  # the first paths that are tried
FINE_M = _delays_m(145)  # those to which the likelihood is interpolated
SPREADS_M = np.geomspace(30, 1200, 6)  # from open country to hills
POWERS = np.exp(np.arange(-1, 4))  # the station's mean power over the snapshot's own, which may be in a fade
NOISES = 10.0 ** np.arange(4)  # times the stated noise, which knows nothing of a rival at the mobile alone
# Tuned on simulations:
FEW_SNAPSHOTS = 6.0  # with more, the edge of Capon's spectrum is the better estimator
DIRECT_SHARE = 0.35  # the share of the power that the direct ray is assumed to have
# Design:
STALE_RUNS = 8  # a likelihood is costly, so it is worked out again only after this many more runs,
STALE_GROWTH = 1.4  # or when the number of snapshots has grown by this factor


def _spline(known: int, wanted: int) -> np.ndarray:
    """The matrix of a cubic spline between even steps. Straight lines would always peak at a node."""
    nodes = np.linspace(0, 1, known)[:, None]
    at_nodes = np.abs(nodes - np.linspace(0, 1, known)) ** 3
    between = np.abs(nodes - np.linspace(0, 1, wanted)) ** 3
    return np.linalg.solve(at_nodes, between)


_SPLINE = _spline(len(FIRSTS_M), len(FINE_M))
_STEPS_M = np.gradient(FINE_M)


@lru_cache(maxsize=4)
def _profiles(basis: Basis) -> np.ndarray:
    """The covariance of a snapshot of unit power. Shape: spread, first path, function, function."""
    turn = 2j * np.pi * np.subtract.outer(basis.turns_per_m, basis.turns_per_m)
    spreads_m = SPREADS_M[:, None, None, None]
    echoes = 1 / (1 + turn * spreads_m) + FAR_SHARE * spreads_m * basis.far
    moves = basis.fit * np.exp(-2j * np.pi * FIRSTS_M[:, None, None] * basis.turns_per_m)
    return moves @ (DIRECT_SHARE + (1 - DIRECT_SHARE) * echoes) @ moves.conj().mT


def log_likelihood(sample: SampleCovariance, basis: Basis) -> np.ndarray:
    """log Σ q (exp(−tr C⁻¹S) / det C)ⁿ over the powers p and the noises q, where C = p R + q N.

    R is a profile's covariance, N the noise's, and S that of n snapshots. Shape: spread, FINE_M.
    """
    profiles = _profiles(basis)
    power = sample.power.trace().real / sample.weight
    whitener = np.linalg.inv(np.linalg.cholesky(sample.noise / sample.weight))

    # Along some axes every profile lies under the noise. They tell only of the noise, and are handled apart
    # because they would double the cost.
    levels, axes = np.linalg.eigh(whitener @ profiles.mean(axis=(0, 1)) @ whitener.conj().T)
    whitener = axes.conj().T @ whitener
    drowned = int(np.sum(levels[:-1] * power < 1))
    seen = whitener @ sample.power @ whitener.conj().T / sample.weight
    noise_misfits = seen[:drowned, :drowned].trace().real / NOISES + drowned * np.log(NOISES)

    whitener, seen = whitener[drowned:], seen[drowned:, drowned:]
    levels, axes = np.linalg.eigh(whitener @ profiles @ whitener.conj().T)
    energies = (axes.conj() * (seen @ axes)).real.sum(axis=-2)[:, :, None, None]
    # By spread, first path, power, noise and axis.
    expected = power * POWERS[:, None, None] * np.maximum(levels, 0)[:, :, None, None] + NOISES[:, None]
    misfits = (energies / expected).sum(axis=-1) + np.log(expected.prod(axis=-1)) + noise_misfits
    scores = np.logaddexp.reduce(np.log(NOISES) - sample.independent * misfits, axis=(2, 3))
    return (scores - scores.max()) @ _SPLINE


class CachedLikelihood:
    """One station's likelihood, kept until enough new runs have come to change it."""

    def __init__(self) -> None:
        self._scores: np.ndarray | None = None
        self._stale_runs = 0
        self._stale_snapshots = 0.0

    def of(self, sample: SampleCovariance, basis: Basis, runs: int) -> np.ndarray:
        if self._scores is None or runs >= self._stale_runs or sample.independent > self._stale_snapshots:
            self._scores = log_likelihood(sample, basis)
            self._stale_runs = runs + min(runs, STALE_RUNS)
            self._stale_snapshots = STALE_GROWTH * sample.independent
        return self._scores


def posterior_first_path(
    likelihoods: Sequence[np.ndarray], shifts_m: Sequence[float], spread_m: float
) -> tuple[float, float]:
    """The mean and the variance of a mast's first path. Each station's delays count from its shift."""
    scores = np.zeros((len(SPREADS_M), len(FINE_M)))
    for likelihood, shift_m in zip(likelihoods, shifts_m, strict=True):
        scores += [np.interp(FINE_M - shift_m, FINE_M, row) for row in likelihood]
    # The prior of the delay spread is log-normal about the one that was measured.
    scores -= 0.5 * np.log(SPREADS_M[:, None] / (spread_m + 1)) ** 2
    chances = np.exp(scores - scores.max()).sum(axis=0) * _STEPS_M
    chances /= chances.sum()
    first_m = float(chances @ FINE_M)
    return first_m, float(chances @ (FINE_M - first_m) ** 2)
