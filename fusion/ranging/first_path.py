"""The first path of each mast, and its error, from the snapshots of all its stations.

Stations on one mast meet the same scatterers at other wavelengths, so their snapshots are independent.

Nothing arrives before the direct ray. The minimum-variance (Capon) spectrum rises steeply there, far more
steeply than 1 / bandwidth, because the echoes' phases differ from one snapshot to the next.

A mobile that stands or walks has too few snapshots to show that edge. But the way in which one curves across
the band is far likelier for some first paths than for others, if the echoes die away exponentially.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from statistics import fmean, median

import numpy as np

from fusion.channel import DELAYS_M, FAR_SHARE, OUTLIER_SIGMAS, TINY, Basis, SampleCovariance
from fusion.observable import FirstPath, Pool

# Tuned on simulations:
LOADING = 0.3  # diagonal loading, as a share of the noise; the covariance holds the noise once already
FAINTEST = 0.025  # a rise below this share of the spectrum's top is no path
EDGE_WIDTHS = 0.85  # the path lies this many widths behind the steepest point of its rise
HIDDEN_SPREADS = 1.85  # noise may hide a delay spread of this many times the least that can be measured
EDGE_ERROR = 0.2  # an edge errs by this share of its width
FEW_SNAPSHOTS_ERROR = 3.1  # an edge also errs by this many delay spreads, over the number of snapshots
DIFFUSE_LATENESS = 0.4  # without a direct ray, an edge is late by this share of its width, ± as much
OWN_OFFSET_M = 50.0  # the reference's echoes and the filters set the stations of a mast this far apart

_STEPS_M = np.gradient(DELAYS_M)


@dataclass(frozen=True, slots=True)
class Edge:
    first_m: float
    width_m: float  # over which the spectrum rises e-fold there
    least_spread_m: float  # a smaller delay spread is lost in the noise
    spectrum: np.ndarray  # over DELAYS_M


def capon_spectra(power: np.ndarray, noise: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """P = vᴴ N⁻¹ v / vᴴ (R + LOADING · N)⁻¹ v for each steering vector v.

    R is `power` and N is `noise`, both by channel, function and function. `rays` is by function and delay.
    The result is by channel and delay.
    """
    whiteners = np.linalg.inv(np.linalg.cholesky([noise, power + LOADING * noise]))
    whitened = (whiteners.reshape(-1, len(rays)) @ rays).reshape(*whiteners.shape[:-1], -1)
    noise_form, signal_form = (whitened.real**2 + whitened.imag**2).sum(axis=-2)
    return noise_form / signal_form


def least_spreads_m(noise: np.ndarray, basis: Basis) -> np.ndarray:
    """The delay spread that slopes the band as much as the noise of one snapshot does, by channel."""
    band_weights = np.vecdot(basis.functions, basis.functions @ noise).real ** -2
    mean_turns_per_m = band_weights @ basis.turns_per_m / band_weights.sum(axis=1)
    radians_per_m = 2 * np.pi * (basis.turns_per_m - mean_turns_per_m[:, None])
    levers = band_weights * radians_per_m / np.vecdot(band_weights, radians_per_m**2)[:, None]
    slopes = levers @ basis.functions
    return np.einsum("ci,cij,cj->c", slopes, noise, slopes.conj()).real ** 0.5


def find_edges(samples: Sequence[SampleCovariance], basis: Basis) -> list[Edge]:
    """The first steep rise in the logarithm of each sample's spectrum."""
    if not samples:
        return []
    power = np.array([sample.power / sample.weight for sample in samples])
    noise = np.array([sample.noise / sample.weight for sample in samples])
    spectra = capon_spectra(power, noise, basis.grid)
    rises = np.gradient(np.log(spectra), axis=1) / _STEPS_M

    # The two delays at each end lack a neighbour whose rise is known well.
    before, rise, after = rises[:, 1:-3], rises[:, 2:-2], rises[:, 3:-1]
    is_path = (rise > before) & (rise >= after)
    is_path &= spectra[:, 3:-1] > FAINTEST * spectra.max(axis=1, keepdims=True)
    columns = np.where(is_path.any(axis=1), is_path.argmax(axis=1), rise.argmax(axis=1))

    # A parabola through three rises finds the steepest point between two delays of the grid.
    rows = np.arange(len(samples))
    before, top, after = before[rows, columns], rise[rows, columns], after[rows, columns]
    between = np.clip((after - before) / (2 * (2 * top - before - after) + TINY), -1, 1)
    widths_m = 1 / np.maximum(top, 1e-3)
    firsts_m = DELAYS_M[columns + 2] + between * _STEPS_M[columns + 2] + EDGE_WIDTHS * widths_m
    figures = zip(firsts_m.tolist(), widths_m.tolist(), least_spreads_m(noise, basis).tolist(), strict=True)
    return [Edge(*figure, spectrum) for figure, spectrum in zip(figures, spectra, strict=True)]


def _delays_m(count: int) -> np.ndarray:
    """Densest 80 m before the tracked range, because a track follows the echoes and so runs late."""
    return 150 * np.sinh(np.linspace(-2.9, 2.9, count)) - 80


# Physics:
FIRSTS_M = _delays_m(19)  # the first paths that are tried
FINE_M = _delays_m(145)  # those to which the likelihood is interpolated
SPREADS_M = np.tile(np.geomspace(30, 1200, 6), 2)  # from open country to hills, once for each direct share
DIRECT_SHARES = np.repeat([0.0, 0.5], 6)  # of the power, in COST 207's town and in its open country
POWERS = np.exp(np.arange(-1, 4))  # the station's mean power over the snapshot's own, which may be in a fade
NOISES = 10.0 ** np.arange(4)  # times the stated noise, which knows nothing of a rival at the mobile alone
# Tuned on simulations:
FEW_SNAPSHOTS = 6.0  # with more, the edge of Capon's spectrum is the better estimator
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
_FINE_STEPS_M = np.gradient(FINE_M)


@lru_cache(maxsize=4)
def _profiles(basis: Basis) -> np.ndarray:
    """The covariance of a snapshot of unit power. Shape: spread, first path, function, function."""
    turn = 2j * np.pi * np.subtract.outer(basis.turns_per_m, basis.turns_per_m)
    spreads_m = SPREADS_M[:, None, None, None]
    echoes = 1 / (1 + turn * spreads_m) + FAR_SHARE * spreads_m * basis.far
    moves = basis.fit * np.exp(-2j * np.pi * FIRSTS_M[:, None, None] * basis.turns_per_m)
    direct = DIRECT_SHARES[:, None, None, None]
    return moves @ (direct + (1 - direct) * echoes) @ moves.conj().mT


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
    chances = np.exp(scores - scores.max()).sum(axis=0) * _FINE_STEPS_M
    chances /= chances.sum()
    first_m = float(chances @ FINE_M)
    return first_m, float(chances @ (FINE_M - first_m) ** 2)


@dataclass(frozen=True, slots=True)
class StationEchoes:
    """What is known of one station's echoes. Delays count from its tracked range."""

    basis: Basis
    sample: SampleCovariance
    mean_m: float
    spread_m: float
    likelihood: np.ndarray | None = None  # while it has too few snapshots for an edge

    @classmethod
    def settled(
        cls, basis: Basis, sample: SampleCovariance, mean_m: float, spread_m: float
    ) -> "StationEchoes":
        """From snapshots that were all aligned by a settled track."""
        likelihood = None if sample.independent > FEW_SNAPSHOTS else log_likelihood(sample, basis)
        return cls(basis, sample, mean_m, spread_m, likelihood)


@dataclass(frozen=True, slots=True)
class FirstPaths:
    """By station."""

    paths: dict[float, FirstPath] = field(default_factory=dict)
    misfits_m: dict[float, float] = field(default_factory=dict)  # those that stand apart from their mast


def blended_first_path(
    edge: Edge, mean_m: float, spread_m: float, snapshots: float, diffuse: float
) -> tuple[float, float]:
    """The first path's delay and its variance, as the inverse-variance mean of two estimates.

    `diffuse` is 1 where there is no direct ray. One estimate is the mean delay, less what the echoes add to
    it, which is then the whole spread. The other is the edge, which a weak or soft station does not resolve.
    """
    spread_m = math.hypot(spread_m, HIDDEN_SPREADS * edge.least_spread_m)
    by_mean_m = mean_m - math.sqrt(diffuse) * spread_m
    by_mean_m2 = spread_m**2 * snapshots**-0.6

    # Echoes that come later than the edge is wide add to the spread, but do not blur the edge.
    near_spread_m = min(spread_m, edge.width_m)
    late_m = DIFFUSE_LATENESS * diffuse * near_spread_m
    edge_m2 = (EDGE_ERROR * edge.width_m) ** 2
    edge_m2 += (near_spread_m * FEW_SNAPSHOTS_ERROR / snapshots) ** 2 + late_m**2

    edge_share = by_mean_m2 / (by_mean_m2 + edge_m2)
    return by_mean_m + edge_share * (edge.first_m - late_m - by_mean_m), edge_share * edge_m2


def _misfits_m(
    pool: Pool, echoes: Mapping[float, StationEchoes], edges: Mapping[float, Edge], diffuse: float
) -> dict[float, float]:
    """The stations that stand apart from the majority of their mast, and by how much."""
    spread_m = median(echoes[station_hz].spread_m for station_hz in pool)
    firsts_m, variances_m2 = {}, {}
    for station_hz, offset_m in pool.items():
        own = echoes[station_hz]
        first_m, variances_m2[station_hz] = blended_first_path(
            edges[station_hz], own.mean_m, spread_m, own.sample.independent, diffuse
        )
        firsts_m[station_hz] = first_m + offset_m
    middle_m = median(firsts_m.values())
    return {
        station_hz: first_m - middle_m
        for station_hz, first_m in firsts_m.items()
        if (first_m - middle_m) ** 2 > OUTLIER_SIGMAS**2 * (variances_m2[station_hz] + OWN_OFFSET_M**2)
    }


class _Mast:
    """The stations of one pool. Its own delays count from the weighted mean of their tracked ranges."""

    def __init__(self, pool: Pool, echoes: Mapping[float, StationEchoes]) -> None:
        self._stations_hz = list(pool)
        self._members = [echoes[station_hz] for station_hz in pool]
        self._counts = [member.sample.independent for member in self._members]
        origin_m = fmean(pool.values(), self._counts)
        self._shifts_m = [offset_m - origin_m for offset_m in pool.values()]
        # A station in a fade shows a wide spread and a wild mean delay, so it gets less weight.
        self._weights = [n / (m.spread_m**2 + 1) for n, m in zip(self._counts, self._members, strict=True)]
        self._spread_m = math.sqrt(fmean([m.spread_m**2 for m in self._members], self._weights))
        self._likelihoods = [m.likelihood for m in self._members if m.likelihood is not None]
        self.has_few_snapshots = len(self._likelihoods) == len(self._members)

    def pooled_sample(self) -> SampleCovariance:
        if len(self._members) == 1:
            return self._members[0].sample
        levels = [member.sample.noise_level for member in self._members]
        usual_level = median(levels)
        samples = []
        for member, shift_m, level in zip(self._members, self._shifts_m, levels, strict=True):
            aligned = member.sample.moved(member.basis.delayed(shift_m))
            samples.append(aligned.counted(aligned.independent, 1 / (1 + level / usual_level)))
        return sum(samples[1:], samples[0])

    def by_likelihood(self) -> dict[float, FirstPath]:
        return self._shared(*posterior_first_path(self._likelihoods, self._shifts_m, self._spread_m))

    def by_edge(self, edge: Edge, snapshots: float, diffuse: float) -> dict[float, FirstPath]:
        means_m = [m.mean_m + shift_m for m, shift_m in zip(self._members, self._shifts_m, strict=True)]
        mean_m = fmean(means_m, self._weights)
        return self._shared(*blended_first_path(edge, mean_m, self._spread_m, snapshots, diffuse))

    def _shared(self, first_m: float, variance_m2: float) -> dict[float, FirstPath]:
        return {
            station_hz: FirstPath(
                first_m - shift_m, variance_m2, self._stations_hz[0], count / sum(self._counts)
            )
            for station_hz, shift_m, count in zip(
                self._stations_hz, self._shifts_m, self._counts, strict=True
            )
        }


def first_paths(
    pools: Sequence[Pool], echoes: Mapping[float, StationEchoes | None], diffuse: float
) -> FirstPaths:
    """`echoes` has None for a station that one ray dominates, and lacks one that has no snapshots yet."""
    found = FirstPaths()
    for station_hz in (station_hz for pool in pools for station_hz in pool):
        if station_hz in echoes and echoes[station_hz] is None:
            found.paths[station_hz] = FirstPath(0.0, 0.0, station_hz, 1.0)
    scattered = {station_hz: own for station_hz, own in echoes.items() if own}
    if not scattered:
        return found
    basis = next(iter(scattered.values())).basis
    pools = [{hz: offset_m for hz, offset_m in pool.items() if hz in scattered} for pool in pools]

    # It takes three stations to show which one stands apart.
    large_pools = [pool for pool in pools if len(pool) >= 3]
    checked_hz = [station_hz for pool in large_pools for station_hz in pool]
    edges = dict(zip(checked_hz, find_edges([scattered[hz].sample for hz in checked_hz], basis), strict=True))
    for pool in large_pools:
        found.misfits_m.update(_misfits_m(pool, scattered, edges, diffuse))
    pools = [{hz: offset_m for hz, offset_m in pool.items() if hz not in found.misfits_m} for pool in pools]

    with_edges = []
    for mast in (_Mast(pool, scattered) for pool in pools if pool):
        if mast.has_few_snapshots:
            found.paths.update(mast.by_likelihood())
        else:
            with_edges.append(mast)
    samples = [mast.pooled_sample() for mast in with_edges]
    for mast, sample, edge in zip(with_edges, samples, find_edges(samples, basis), strict=True):
        found.paths.update(mast.by_edge(edge, sample.independent, diffuse))
    return found
