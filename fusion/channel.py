"""The model of a station's radio channel that all stages share.

A channel is a few smooth functions across the band, and a short series in time. Its snapshots add up to a
sample covariance. Delays are in metres.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial.legendre import legvander

# Physics:
RADIO_SPEED_M_S = 299_792_458.0 / 1.000315  # in air near the ground
SHORT_RUN_S = (
    0.07  # a shorter run, as at the end of a visit to a tuning, cannot show how fast a station fades
)
COHERENCE_M = 1.5  # half a wave: after this much travel the echoes meet in other phases
STALL_S = 0.003  # a larger step of the delays means that a host stalled, and time has passed uncounted
REACH_M = (-1600.0, 6000.0)  # the delays that a channel may hold, which include a hill's echo
SIZE = 9  # this many functions hold every delay within that reach, with an error 60 dB down
TYPICAL_HZ = 45e3  # the functions fit best within this of the carrier, where a programme has its power
DELAYS_M = 500 * np.sinh(np.arange(-3, 1.8, 0.02))  # 10 m apart near the tracked range
# Tuned on simulations:
SCATTERERS_M = 200.0  # after this much travel the echoes come from other scatterers
OUTLIER_SIGMAS = 5.0  # a measurement that is this far from what was expected has a fault
FAR_SHARE = 2e-5  # the share of the power that echoes from hills may add, for each metre of delay spread
# Design:
BANDS = 56  # of 3.2 kHz: the channel's passband
TINY = 1e-30  # keeps a division of silence by silence finite


def phasor(turns: np.ndarray) -> np.ndarray:
    """exp(j 2π turns) in single precision, several times faster than np.exp."""
    angle = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    out = np.empty(angle.shape, np.complex64)
    out.real, out.imag = np.cos(angle), np.sin(angle)
    return out


@lru_cache(maxsize=256)
def legendre(count: int, terms: int) -> np.ndarray:
    """Polynomials of unit mean square at the middles of `count` equal steps. Shape: step, term."""
    return legvander((2 * np.arange(count) + 1) / count - 1, terms - 1) * np.sqrt(2 * np.arange(terms) + 1)


def legendre_steps(terms: int) -> np.ndarray:
    """The polynomials at enough even steps through a run that its phase turns by about a radian at most."""
    return legendre(17 if terms <= 10 else 41, terms)


def is_stall(step_s: float) -> bool:
    return abs(step_s) > STALL_S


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
        # Spreads are rounded to steps of 5 %, so that the result can be cached.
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
    turns_per_m = bands_hz / RADIO_SPEED_M_S
    weights = np.exp(-0.25 * (bands_hz / TYPICAL_HZ) ** 2)[:, None]
    ramps = np.exp(-2j * np.pi * turns_per_m[:, None] * np.linspace(*REACH_M, 64))
    vectors = np.linalg.svd(weights * ramps, full_matrices=False).U[:, :SIZE]
    norm = np.linalg.norm(weights)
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
        """With each snapshot multiplied by a matrix from `Basis.delayed`."""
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
        """The geometric mean of the noise's eigenvalues, for one snapshot."""
        return math.exp(np.linalg.slogdet(self.noise)[1] / SIZE) / self.weight


@dataclass(frozen=True, slots=True)
class SnapshotSum:
    """Some runs of one station, added up."""

    sample: SampleCovariance
    mean_m: float  # the mean delay, which is the slope of the cross-spectrum's phase
    independent: float  # how many independent snapshots the travel during these runs was worth
    runs: int

    def __add__(self, other: "SnapshotSum") -> "SnapshotSum":
        sample = self.sample + other.sample
        mean_m = self.mean_m + (other.mean_m - self.mean_m) * other.sample.weight / sample.weight
        return SnapshotSum(sample, mean_m, self.independent + other.independent, self.runs + other.runs)

    def delayed(self, basis: Basis, delay_m: float) -> "SnapshotSum":
        sample = self.sample.moved(basis.delayed(delay_m))
        return SnapshotSum(sample, self.mean_m + delay_m, self.independent, self.runs)
