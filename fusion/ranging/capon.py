"""Find the earliest arrival in pooled snapshots of a channel.

Nothing arrives before the direct ray. The minimum-variance (Capon) spectrum of the pool rises
steeply there, far more steeply than 1 / bandwidth, because the echoes' phases differ from one
snapshot to the next. Delays are in metres here.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fusion.observation import Snapshots
from fusion.signals import BANDS, POINTS, legendre, phasor
from fusion.site import RADIO_SPEED_M_S

SIZE = 9  # smooth functions across the band that hold every delay within REACH_M
REACH_M = (-1600.0, 6000.0)
TYPICAL_HZ = 45e3  # the functions fit best where a programme has its power
DELAYS_M = np.arange(-1500.0, 1500.0, 10.0)
LOADING = 0.3  # of the noise, which the pool holds once already
FAINTEST = 1 / 40  # of the spectrum's top: a rise below this is no arrival
GENTLEST = 0.3  # of the steepest rise: likewise
EDGE_WIDTHS = 0.7  # from the steepest rise to the arrival; this makes speech and music agree best
FAR_SHARE = 2e-5  # of the power for each metre of spread: what hills may add
HILL_CURVATURE_M, NEAREST_HILL_M = 500.0, 2500.0
CLUSTERS_M = np.setdiff1d(np.arange(-9e3, 9e3, 100), np.arange(-1500, 1600, 100))
WEAKEST_CLUSTER = 0.02  # of the power
SHIFTS = np.linspace(-1, 1, 33)
SCALES = np.array([0.3, 2.0, 12.0])  # a term in a fade has more power in its echoes than it shows


@dataclass(frozen=True, slots=True)
class Basis:
    turns_per_m: np.ndarray  # by band
    functions: np.ndarray  # band, function
    fit: np.ndarray  # function, band: the coefficients of a smooth channel
    rays: np.ndarray  # function, delay: of one ray at each of DELAYS_M
    far: np.ndarray  # the covariance of echoes spread evenly over the reach

    def ray(self, delay_m: float) -> np.ndarray:
        return self.fit @ np.exp(-2j * np.pi * self.turns_per_m * delay_m)

    def delayed(self, delays_m: np.ndarray) -> np.ndarray:
        """For each delay, the matrix that adds it to a channel."""
        return (self.fit * np.exp(-2j * np.pi * delays_m[:, None, None] * self.turns_per_m)) @ self.functions

    def usual(self, spread_m: float) -> np.ndarray:
        """The covariance of echoes that die away exponentially, with their mean delay at zero."""
        turn = 2j * np.pi * spread_m * np.subtract.outer(self.turns_per_m, self.turns_per_m)
        return FAR_SHARE * spread_m * self.far + self.fit @ (np.exp(turn) / (1 + turn)) @ self.fit.conj().T


def basis_of(snapshots: Snapshots) -> Basis:
    return _basis(round(float(snapshots.bands_hz[1] - snapshots.bands_hz[0]), 3))


@lru_cache(maxsize=4)
def _basis(band_hz: float) -> Basis:
    bands_hz = band_hz * (np.arange(BANDS) - (BANDS - 1) / 2)
    turns_per_m, weights = bands_hz / RADIO_SPEED_M_S, np.exp(-0.25 * (bands_hz / TYPICAL_HZ) ** 2)[:, None]
    ramps = np.exp(-2j * np.pi * turns_per_m[:, None] * np.linspace(*REACH_M, 64))
    vectors = np.linalg.svd(weights * ramps, full_matrices=False)[0][:, :SIZE]
    norm = np.linalg.norm(weights)
    fit = (vectors * weights).conj().T / norm
    rays, far = (
        fit @ np.exp(-2j * np.pi * turns_per_m[:, None] * DELAYS_M),
        fit @ ramps[:, ramps.shape[1] // 3 :],
    )
    return Basis(turns_per_m, vectors / weights * norm, fit, rays, far @ far.conj().T / far.shape[1])


@dataclass(frozen=True, slots=True)
class SampleCovariance:
    """Sums of the snapshots' outer products and of their noise."""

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
        """How many equal snapshots it is worth."""
        return self.weight**2 / self.weight2

    @property
    def noise_level(self) -> float:
        return float(np.exp(np.linalg.slogdet(self.noise)[1] / SIZE)) / self.weight


class ChannelFit:
    """One run's snapshots, ready to be fitted at any delay."""

    def __init__(self, snapshots: Snapshots, slope_m: float) -> None:
        self.snapshots = snapshots
        self.basis = basis = basis_of(snapshots)
        weighted = basis.functions.conj().T / snapshots.variances
        self.noise = np.linalg.inv(weighted @ basis.functions + np.eye(SIZE))
        self._fit = self.noise @ weighted
        self._origin_m = RADIO_SPEED_M_S * snapshots.delay_s
        self.centre_m = self._nearest_cluster_m(slope_m)

    def at(self, range_m: float) -> np.ndarray:
        """Term, function: with this range taken out."""
        turn = phasor((range_m - self._origin_m) * self.basis.turns_per_m)
        return (self.snapshots.terms * turn) @ self._fit.T

    def _nearest_cluster_m(self, slope_m: float) -> float:
        """The slope follows the strongest echoes. Where those come from a far hill, find the earlier ones."""
        if self.snapshots.curvature_s2 * RADIO_SPEED_M_S**2 < HILL_CURVATURE_M**2:
            return slope_m
        root, turns = self.snapshots.variances**-0.5, self.basis.turns_per_m
        terms = (self.snapshots.terms * phasor((slope_m - self._origin_m) * turns) * root).T
        rays = phasor(-turns[:, None] * CLUSTERS_M) * root[:, None]
        near = np.linalg.qr(np.vander(turns / turns[-1], 3) * root[:, None])[0]
        rest, rays = terms - near @ (near.T @ terms), rays - near @ (near.T @ rays)
        sizes = (np.abs(rays) ** 2).sum(axis=0) + 1e-9
        explained = (np.abs(rays.conj().T @ rest) ** 2).sum(axis=1) / sizes
        best = int(explained.argmax())
        plain = (
            explained[best] > 0.7 * (np.abs(rest) ** 2).sum()
            and explained[best] / sizes[best] > WEAKEST_CLUSTER
        )
        return slope_m + float(CLUSTERS_M[best]) * bool(
            plain and CLUSTERS_M[0] < CLUSTERS_M[best] < -NEAREST_HILL_M
        )

    def sample(self, range_m: float) -> SampleCovariance:
        terms = self.at(range_m)
        return SampleCovariance(terms.T @ terms.conj(), len(terms) * self.noise, 1.0, 1.0)

    def match(self, profile: np.ndarray, near_m: float, reach_m: float) -> tuple[float, float]:
        """The range at which the run is likeliest to have come from this covariance, and its variance."""
        whiten = np.linalg.inv(np.linalg.cholesky(self.noise))
        powers, axes = np.linalg.eigh(whiten @ profile @ whiten.conj().T)
        powers = np.maximum(powers, 0)
        fit = axes.conj().T @ whiten @ self._fit
        parts = (self.snapshots.terms[:, None, :] * fit).reshape(-1, BANDS).astype(np.complex64).T
        for _ in range(2):
            ranges_m = near_m + reach_m * SHIFTS
            turns = phasor((ranges_m - self._origin_m)[:, None] * self.basis.turns_per_m)
            energy = (np.abs(turns @ parts) ** 2).reshape(len(SHIFTS), -1, SIZE).transpose(1, 0, 2)
            scales = energy[:, len(SHIFTS) // 2].sum(axis=1)[:, None, None] / (powers.sum() + 1e-9) * SCALES
            expected = 1 + powers[:, None] * scales
            scores = np.logaddexp.reduce(
                -(energy @ (1 / expected)) - np.log(expected).sum(axis=1)[:, None], axis=2
            ).sum(axis=0)
            chance = np.exp(scores - scores.max())
            chance /= chance.sum()
            near_m, step_m = float(chance @ ranges_m), float(ranges_m[1] - ranges_m[0])
            variance_m2 = float(chance @ (ranges_m - near_m) ** 2)
            if variance_m2 > 0.4 * step_m**2:
                break
            reach_m = 2 * step_m
        return near_m, variance_m2

    def first_ray(self, range_m: float, profile: np.ndarray, delay_m: float) -> np.ndarray:
        """The amplitude at one delay at POINTS times, with the other delays held down."""
        terms = self.at(range_m)
        combiner = np.linalg.solve(profile + 10 * len(terms) * self.noise, self.basis.ray(delay_m))
        return legendre(POINTS, len(terms)) @ (terms @ combiner.conj())


@dataclass(frozen=True, slots=True)
class Edge:
    first_m: float
    width_m: float  # over which the spectrum rises e-fold there
    spectrum: np.ndarray  # over DELAYS_M


def _top_m(values: np.ndarray, index: int) -> float:
    """The delay of a maximum, between the steps."""
    index = min(max(index, 1), len(values) - 2)
    before, top, after = values[index - 1 : index + 2].tolist()
    part = min(max((after - before) / (2 * (2 * top - before - after) + 1e-30), -1), 1)
    return float(DELAYS_M[index] + part * (DELAYS_M[1] - DELAYS_M[0]))


def find_edge(sample: SampleCovariance, basis: Basis) -> Edge:
    whiten = np.linalg.inv(np.linalg.cholesky(sample.noise))
    powers, axes = np.linalg.eigh(whiten @ sample.power @ whiten.conj().T)
    powers = np.maximum(powers, 0)
    shares = np.abs(axes.conj().T @ whiten @ basis.rays) ** 2
    shares /= shares.sum(axis=0)
    spectrum = 1 / ((1 / (powers + LOADING)) @ shares)
    rise = np.gradient(np.log(spectrum), DELAYS_M[1] - DELAYS_M[0])
    steep = (rise[1:-1] > rise[:-2]) & (rise[1:-1] >= rise[2:]) & (rise[1:-1] > GENTLEST * rise.max())
    found = np.flatnonzero(steep & (spectrum[2:] > FAINTEST * spectrum.max())) + 1
    index = int(found[0] if len(found) else rise.argmax())
    width_m = 1 / max(float(rise[index]), 1e-3)
    return Edge(_top_m(rise, index) + EDGE_WIDTHS * width_m, width_m, spectrum)


def least_spread_m(sample: SampleCovariance, basis: Basis) -> float:
    """The delay spread that tilts the band as much as the pool's noise does. A smaller one cannot be seen."""
    variances = ((basis.functions @ sample.noise) * basis.functions.conj()).sum(axis=1).real
    shares = variances**-2 / np.sum(variances**-2)
    radians_per_m = 2 * np.pi * (basis.turns_per_m - shares @ basis.turns_per_m)
    slope = shares * radians_per_m / (shares @ radians_per_m**2) @ basis.functions
    return float(np.sqrt((slope @ sample.noise @ slope.conj()).real / sample.weight))
