"""The snapshots of many runs at once, fitted by the basis's smooth functions at any range."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion.channel import BANDS, RADIO_SPEED_M_S, SIZE, SampleCovariance, basis_of, legendre_steps, phasor
from fusion.measurement import Snapshots

# Design:
SHIFTS = np.linspace(-1, 1, 25)  # the ranges that a match tries, as shares of its reach
# A term that is caught in a fade has more power in its echoes than it shows, so several scales are tried.
POWER_SCALES = np.array([0.3, 2.0, 12.0], np.float32)
COMBINER_LOADING = 10.0  # times the noise, so that the combiner does not cancel the ray that it is to keep


@dataclass(frozen=True, slots=True)
class Matches:
    """By run."""

    ranges_m: np.ndarray
    variances_m2: np.ndarray


class ChannelFits:
    """Every array that its methods take or give has one row for each run."""

    def __init__(self, runs: Sequence[Snapshots]) -> None:
        self.basis = basis_of(runs[0].bands_hz)
        self._counts = np.array([len(run.terms) for run in runs])
        # Runs with fewer terms are filled up with zeros, which add nothing to any sum.
        self._terms = np.zeros((len(runs), self._counts.max(), BANDS), complex)
        for terms, run in zip(self._terms, runs, strict=True):
            terms[: len(run.terms)] = run.terms
        self._origins_m = RADIO_SPEED_M_S * np.array([run.delay_s for run in runs])

        variances = np.array([run.variances for run in runs])
        weighted = self.basis.functions.conj().T / variances[:, None, :]
        self._information = weighted @ self.basis.functions + np.eye(SIZE)
        self._noise = np.linalg.inv(self._information)
        self._fit = self._noise @ weighted  # run, function, band

    def _coefficients(self, ranges_m: np.ndarray) -> np.ndarray:
        """Each term as a sum of the functions, with this range taken out. Shape: run, term, function."""
        turns = (ranges_m - self._origins_m)[:, None, None] * self.basis.turns_per_m
        return (self._terms * np.exp(2j * np.pi * turns)) @ self._fit.mT

    def samples(self, ranges_m: np.ndarray) -> list[SampleCovariance]:
        """Each run as one snapshot, with its delays counted from this range."""
        coefficients = self._coefficients(ranges_m)
        powers = coefficients.mT @ coefficients.conj()
        noises = self._counts[:, None, None] * self._noise
        return [SampleCovariance(power, noise, 1.0, 1.0) for power, noise in zip(powers, noises, strict=True)]

    def match(self, profiles: np.ndarray, near_m: np.ndarray, reach_m: np.ndarray) -> Matches:
        """The posterior mean and variance of each range, within `reach_m` of `near_m`.

        The terms are taken to be Gaussian, with `profiles` (run, function, function) as their covariance.
        """
        whiteners = np.linalg.cholesky(self._information).conj().mT
        powers, axes = np.linalg.eigh(whiteners @ profiles @ whiteners.conj().mT)
        powers = np.maximum(powers, 0).astype(np.float32)
        projections = (axes.conj().mT @ whiteners @ self._fit).astype(np.complex64)
        # By run, term, axis and band. The sum over the bands is each term's part along each axis.
        parts = self._terms.astype(np.complex64)[:, :, None, :] * projections[:, None]

        found = self._search(parts, powers, near_m - self._origins_m, reach_m)
        # A peak that is narrower than the steps of the search is looked at again, more closely.
        steps_m = reach_m * (SHIFTS[1] - SHIFTS[0])
        sharp = found.variances_m2 <= 0.4 * steps_m**2
        if sharp.any():
            closer = self._search(parts[sharp], powers[sharp], found.ranges_m[sharp], 2 * steps_m[sharp])
            found.ranges_m[sharp] = closer.ranges_m
            found.variances_m2[sharp] = closer.variances_m2
        return Matches(found.ranges_m + self._origins_m, found.variances_m2)

    def _search(
        self, parts: np.ndarray, powers: np.ndarray, near_m: np.ndarray, reach_m: np.ndarray
    ) -> Matches:
        runs, terms = parts.shape[:2]
        tried_m = near_m[:, None] + reach_m[:, None] * SHIFTS
        turns = phasor(tried_m[:, None, :] * self.basis.turns_per_m[:, None])
        energies = np.abs(parts.reshape(runs, -1, BANDS) @ turns).reshape(runs, terms, SIZE, -1) ** 2

        term_powers = energies[..., len(SHIFTS) // 2].sum(axis=2) / (powers.sum(axis=1)[:, None] + 1e-9)
        scales = term_powers[:, :, None] * POWER_SCALES
        expected = 1 + scales[..., None] * powers[:, None, None, :]  # run, term, scale, axis
        scores = -((1 / expected) @ energies) - np.log(expected).sum(axis=3, keepdims=True)
        best = scores.max(axis=2)
        scores = (best + np.log(np.exp(scores - best[:, :, None]).sum(axis=2))).sum(axis=1, dtype=float)

        chances = np.exp(scores - scores.max(axis=1, keepdims=True))
        chances /= chances.sum(axis=1, keepdims=True)
        means_m = np.vecdot(chances, tried_m)
        variances_m2 = np.vecdot(chances, (tried_m - means_m[:, None]) ** 2)
        # What piles up at an end of the search may lie anywhere beyond that end.
        variances_m2 += (chances[:, 0] + chances[:, -1]) * reach_m**2
        return Matches(means_m, variances_m2)

    def first_rays(self, ranges_m: np.ndarray, profiles: np.ndarray, delays_m: np.ndarray) -> np.ndarray:
        """The complex amplitude at one delay beyond each range, by a minimum-variance combiner.

        The result is by run and time, at even steps through the run.
        """
        loaded = profiles + COMBINER_LOADING * self._counts[:, None, None] * self._noise
        combiners = np.linalg.solve(loaded, self.basis.rays(delays_m).T[:, :, None])
        amplitudes = (self._coefficients(ranges_m) @ combiners.conj())[:, :, 0]
        return amplitudes @ legendre_steps(amplitudes.shape[1]).T
