"""A channel as a few smooth functions across the band, and the sample covariance of its snapshots.

Delays are in metres throughout ranging.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from fusion.signals import BANDS
from fusion.site import RADIO_SPEED_M_S

# Physics: nine functions hold every delay in this reach, which takes in a hill's echo, to 60 dB.
SIZE, REACH_M = 9, (-1600.0, 6000.0)
TYPICAL_HZ = 45e3  # they fit best where a programme has its power
DELAYS_M = 500 * np.sinh(np.arange(-3, 1.8, 0.02))  # 10 m apart near the tracked range
# Fitted by benchmarks/fit.py:
FAR_SHARE = 2e-5  # of the power for each metre of spread: what hills may add


@dataclass(frozen=True, eq=False)
class Basis:
    turns_per_m: np.ndarray  # by band
    functions: np.ndarray  # band, function
    fit: np.ndarray  # function, band: the coefficients of a smooth channel

    def rays(self, delays_m: np.ndarray) -> np.ndarray:
        """The steering vectors. Shape: function, delay."""
        return self.fit @ np.exp(-2j * np.pi * self.turns_per_m[:, None] * delays_m)

    @cached_property
    def grid(self) -> np.ndarray:
        return self.rays(DELAYS_M)

    @cached_property
    def far(self) -> np.ndarray:
        """The covariance, by band, of echoes from hills."""
        ramps = np.exp(-2j * np.pi * self.turns_per_m[:, None] * np.linspace(900, REACH_M[1], 43))
        return ramps @ ramps.conj().T / ramps.shape[1]

    def delayed(self, delay_m: float) -> np.ndarray:
        """The matrix that adds this delay to a channel."""
        return (self.fit * np.exp(-2j * np.pi * delay_m * self.turns_per_m)) @ self.functions

    def exponential(self, spread_m: float) -> np.ndarray:
        """The covariance of echoes that die away exponentially, with their mean delay at zero."""
        return _exponential(self, round(20 * math.log(spread_m + 1)))


@lru_cache(maxsize=256)
def _exponential(basis: Basis, step: int) -> np.ndarray:
    spread_m = math.exp(step / 20)
    turn = 2j * np.pi * spread_m * np.subtract.outer(basis.turns_per_m, basis.turns_per_m)
    return basis.fit @ (np.exp(turn) / (1 + turn) + FAR_SHARE * spread_m * basis.far) @ basis.fit.conj().T


def basis_of(bands_hz: np.ndarray) -> Basis:
    return _basis(round(float(bands_hz[1] - bands_hz[0]), 3))


@lru_cache(maxsize=4)
def _basis(band_hz: float) -> Basis:
    bands_hz = band_hz * (np.arange(BANDS) - (BANDS - 1) / 2)
    turns_per_m, weights = bands_hz / RADIO_SPEED_M_S, np.exp(-0.25 * (bands_hz / TYPICAL_HZ) ** 2)[:, None]
    ramps = np.exp(-2j * np.pi * turns_per_m[:, None] * np.linspace(*REACH_M, 64))
    vectors, norm = np.linalg.svd(weights * ramps, full_matrices=False)[0][:, :SIZE], np.linalg.norm(weights)
    return Basis(turns_per_m, vectors / weights * norm, (vectors * weights).conj().T / norm)


@dataclass(frozen=True, slots=True)
class SampleCovariance:
    """Weighted sums of the snapshots' outer products, Σ w h hᴴ, and of their noise."""

    power: np.ndarray
    noise: np.ndarray
    weight: float
    weight2: float  # the sum of each snapshot's weight squared

    def __add__(self, other: "SampleCovariance") -> "SampleCovariance":
        return SampleCovariance(
            self.power + other.power,
            self.noise + other.noise,
            self.weight + other.weight,
            self.weight2 + other.weight2,
        )

    def __mul__(self, share: float) -> "SampleCovariance":
        return SampleCovariance(
            self.power * share, self.noise * share, self.weight * share, self.weight2 * share**2
        )

    def moved(self, move: np.ndarray) -> "SampleCovariance":
        back = move.conj().T
        return SampleCovariance(move @ self.power @ back, move @ self.noise @ back, self.weight, self.weight2)

    def counted(self, independent: float, each: float) -> "SampleCovariance":
        """The same mean, as so many snapshots that each have this weight."""
        share = independent * each / self.weight
        return SampleCovariance(
            self.power * share, self.noise * share, independent * each, independent * each**2
        )

    @property
    def independent(self) -> float:
        """The effective number of independent snapshots, (Σ w)² / Σ w²."""
        return self.weight**2 / self.weight2

    @property
    def noise_level(self) -> float:
        return math.exp(np.linalg.slogdet(self.noise)[1] / SIZE) / self.weight
