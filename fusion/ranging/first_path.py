"""The first path of each mast, and its error, from the snapshots of all its stations.

Stations on one mast meet the same scatterers at other wavelengths, so their snapshots are independent.
The ranger, the smoother and the survey all find their first paths here.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean, median

import numpy as np

from fusion.aiding import Pool
from fusion.covariance import Basis, SampleCovariance
from fusion.observable import FirstPath
from fusion.ranging.capon import Edge, find_edges
from fusion.ranging.likelihood import FEW_SNAPSHOTS, log_likelihood, posterior_first_path
from fusion.signals import OUTLIER_SIGMAS

# Tuned on simulations:
HIDDEN_SPREADS = 1.85  # noise may hide a delay spread of this many times the least that can be measured
EDGE_ERROR = 0.2  # an edge errs by this share of its width
FEW_SNAPSHOTS_ERROR = 3.1  # an edge also errs by this many delay spreads, over the number of snapshots
DIFFUSE_ERROR = 0.45  # without a direct ray, an edge also errs by this share of the delay spread
OWN_OFFSET_M = 50.0  # the reference's echoes and the filters set the stations of a mast this far apart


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

    One is the mean delay less the spread, by which the mean is late. The other is the edge, which has no
    such bias, but which a weak or soft station does not resolve. `diffuse` is 1 where there is no direct ray.
    """
    spread_m = math.hypot(spread_m, HIDDEN_SPREADS * edge.least_spread_m)
    by_mean_m = mean_m - spread_m
    by_mean_m2 = spread_m**2 * snapshots**-0.6

    # Echoes that come later than the edge is wide add to the spread, but do not blur the edge.
    near_spread_m = min(spread_m, edge.width_m)
    edge_m2 = (EDGE_ERROR * edge.width_m) ** 2
    edge_m2 += near_spread_m**2 * ((FEW_SNAPSHOTS_ERROR / snapshots) ** 2 + (diffuse * DIFFUSE_ERROR) ** 2)

    edge_share = by_mean_m2 / (by_mean_m2 + edge_m2)
    return by_mean_m + edge_share * (edge.first_m - by_mean_m), edge_share * edge_m2


def _misfits_m(
    pool: Pool, echoes: Mapping[float, StationEchoes], edges: Mapping[float, Edge]
) -> dict[float, float]:
    """The stations that stand apart from the majority of their mast, and by how much."""
    spread_m = median(echoes[station_hz].spread_m for station_hz in pool)
    firsts_m, variances_m2 = {}, {}
    for station_hz, offset_m in pool.items():
        own = echoes[station_hz]
        first_m, variances_m2[station_hz] = blended_first_path(
            edges[station_hz], own.mean_m, spread_m, own.sample.independent, diffuse=0.0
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
        found.misfits_m.update(_misfits_m(pool, scattered, edges))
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
