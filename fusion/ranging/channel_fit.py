"""One run's snapshots, fitted by the smooth functions at any range."""

import numpy as np

from fusion.observation import Snapshots
from fusion.ranging.covariance import SIZE, SampleCovariance, basis_of
from fusion.signals import BANDS, POINTS, legendre, phasor
from fusion.site import RADIO_SPEED_M_S

_SHIFTS = np.linspace(-1, 1, 25)
_SCALES = np.array([0.3, 2.0, 12.0])  # a term in a fade has more power in its echoes than it shows


class ChannelFit:
    def __init__(self, snapshots: Snapshots) -> None:
        self.snapshots, self.basis = snapshots, basis_of(snapshots.bands_hz)
        weighted = self.basis.functions.conj().T / snapshots.variances
        self._information = weighted @ self.basis.functions + np.eye(SIZE)
        self.noise = np.linalg.inv(self._information)
        self._fit, self._origin_m = self.noise @ weighted, RADIO_SPEED_M_S * snapshots.delay_s

    def at(self, range_m: float) -> np.ndarray:
        """Term, function: with this range taken out."""
        return (
            self.snapshots.terms * np.exp(2j * np.pi * (range_m - self._origin_m) * self.basis.turns_per_m)
        ) @ self._fit.T

    def sample(self, range_m: float) -> SampleCovariance:
        terms = self.at(range_m)
        return SampleCovariance(terms.T @ terms.conj(), len(terms) * self.noise, 1.0, 1.0)

    def match(self, profile: np.ndarray, near_m: float, reach_m: float) -> tuple[float, float]:
        """The mean and the variance of the range, if the terms are Gaussian with this covariance."""
        whiten = np.linalg.cholesky(self._information).conj().T
        powers, axes = np.linalg.eigh(whiten @ profile @ whiten.conj().T)
        powers, fit = np.maximum(powers, 0), axes.conj().T @ whiten @ self._fit
        parts = (self.snapshots.terms[:, None, :] * fit).reshape(-1, BANDS).astype(np.complex64).T
        for _ in range(2):
            ranges_m = near_m + reach_m * _SHIFTS
            turns = phasor((ranges_m - self._origin_m)[:, None] * self.basis.turns_per_m)
            energy = (np.abs(turns @ parts) ** 2).reshape(len(_SHIFTS), -1, SIZE).transpose(1, 0, 2)
            scales = energy[:, len(_SHIFTS) // 2].sum(axis=1)[:, None, None] / (powers.sum() + 1e-9) * _SCALES
            expected = 1 + powers[:, None] * scales
            scores = -(energy @ (1 / expected)) - np.log(expected).sum(axis=1)[:, None]
            scores = np.logaddexp.reduce(scores, axis=2).sum(axis=0)
            chance = np.exp(scores - scores.max())
            chance /= chance.sum()
            near_m, step_m = float(chance @ ranges_m), float(ranges_m[1] - ranges_m[0])
            # What piles up at an end of the search may lie anywhere beyond it.
            variance_m2 = float(chance @ (ranges_m - near_m) ** 2 + (chance[0] + chance[-1]) * reach_m**2)
            if variance_m2 > 0.4 * step_m**2:
                break
            reach_m = 2 * step_m
        return near_m, variance_m2

    def first_ray(self, range_m: float, profile: np.ndarray, delay_m: float) -> np.ndarray:
        """The amplitude at one delay at POINTS times, by a minimum-variance combiner."""
        terms = self.at(range_m)
        combiner = np.linalg.solve(
            profile + 10 * len(terms) * self.noise, self.basis.rays(np.array([delay_m]))
        )
        return legendre(POINTS, len(terms)) @ (terms @ combiner[:, 0].conj())
