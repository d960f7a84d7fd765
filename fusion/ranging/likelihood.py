"""The first path from the few snapshots that a mobile has while it stands or walks.

So few show no edge. But the way in which one curves across the band is far likelier for some first paths
than for others, if the echoes behind them have random phases and die away exponentially.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from fusion.ranging.covariance import FAR_SHARE, Basis, SampleCovariance

# Physics:
FIRSTS_M, FINE_M = (150 * np.sinh(np.linspace(-2.9, 2.9, n)) - 80 for n in (19, 145))  # a track runs late
SPREADS_M = np.geomspace(30, 1200, 6)  # from open country to hills
POWERS = np.exp(np.arange(-1, 4))  # the station's mean over the snapshot's own, which may be in a fade
NOISES = 10.0 ** np.arange(4)  # times the stated noise, which knows nothing of a rival at the mobile alone
# Fitted by benchmarks/fit.py:
FEW_SNAPSHOTS = 6.0  # with more, the edge of Capon's spectrum is the better estimator
DIRECT_SHARE = 0.35  # of the power
SPREAD_DOUBT = 0.9  # 1 sigma of the logarithm of a mast's spread, about the one that was measured
MODEL_SNAPSHOTS = 10.0  # no profile is quite exponential, so a mast's snapshots never count for more
POSTERIOR_DOUBT = 1.2  # on the variance, since the reference's echoes are left out


def _spline(known: int, wanted: int) -> np.ndarray:
    """The matrix of a cubic spline between even steps. Straight lines would peak at a node."""
    nodes = np.linspace(0, 1, known)
    at_nodes, between = (np.abs(nodes[:, None] - np.linspace(0, 1, n)) ** 3 for n in (known, wanted))
    return np.linalg.solve(at_nodes, between)


_SPLINE, _STEPS_M = _spline(len(FIRSTS_M), len(FINE_M)), np.gradient(FINE_M)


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
    whiten, profiles = np.linalg.inv(np.linalg.cholesky(sample.noise / sample.weight)), _profiles(basis)
    power = sample.power.trace().real / sample.weight
    # Directions in which the profiles lie under the noise tell only of the noise, and would double the cost.
    shown, directions = np.linalg.eigh(whiten @ profiles.mean(axis=(0, 1)) @ whiten.conj().T)
    whiten, hidden = directions.conj().T @ whiten, int(np.sum(shown[:-1] * power < 1))
    seen = whiten @ sample.power @ whiten.conj().T / sample.weight
    values, axes = np.linalg.eigh(whiten[hidden:] @ profiles @ whiten[hidden:].conj().T)
    energies = (axes.conj() * (seen[hidden:, hidden:] @ axes)).real.sum(axis=-2)
    expected = power * POWERS[:, None, None] * np.maximum(values, 0)[:, :, None, None] + NOISES[:, None]
    misfits = (energies[:, :, None, None] / expected).sum(axis=-1) + np.log(expected.prod(axis=-1))
    misfits += seen[:hidden, :hidden].trace().real / NOISES + hidden * np.log(NOISES)
    scores = np.logaddexp.reduce(np.log(NOISES) - sample.independent * misfits, axis=(2, 3))
    return (scores - scores.max()) @ _SPLINE


def posterior_first_path(
    likelihoods: Sequence[np.ndarray], shifts_m: Sequence[float], spread_m: float, snapshots: float
) -> tuple[float, float]:
    """The mean and the variance of a mast's first path. Each station's delays count from its shift."""
    scores = np.zeros((len(SPREADS_M), len(FINE_M)))
    for likelihood, shift_m in zip(likelihoods, shifts_m, strict=True):
        scores += [np.interp(FINE_M - shift_m, FINE_M, row) for row in likelihood] if shift_m else likelihood
    scores /= 1 + (snapshots - 1) / MODEL_SNAPSHOTS
    scores -= 0.5 * (np.log(SPREADS_M[:, None] / (spread_m + 1)) / SPREAD_DOUBT) ** 2
    chance = np.exp(scores - scores.max()).sum(axis=0) * _STEPS_M
    chance /= chance.sum()
    first_m = float(chance @ FINE_M)
    return first_m, POSTERIOR_DOUBT * float(chance @ (FINE_M - first_m) ** 2)
