"""The first path of a mast, and its error, from the pools of all its stations.

Stations on one mast meet the same scatterers at other wavelengths, so each brings fresh snapshots.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion.observation import FirstPath
from fusion.ranging.capon import Edge, SampleCovariance, find_edge, least_spread_m
from fusion.ranging.delay_profile import NOISIER, PowerDelayProfile

# Fitted by benchmarks/fit.py. The mean delay is late by the spread, give or take this share of it.
LATE_DOUBT = 0.3
FADED_SNAPSHOTS = 2.0  # With no more snapshots than this, half of a spread is a fade's doing.
HIDDEN_SPREADS, USUAL_SPREAD_M = 1.35, 360.0  # A spread that the noise would hide counts, up to a usual one.
EDGE_ERROR, BLUNT_M = 0.15, 65.0  # The edge errs by this share of its width, and by more beyond that width,
FEW_ERROR = 1.3  # by this many spreads over the number of snapshots,
DIFFUSE_ERROR = 0.15  # and by this share of the spread where no direct ray marks it.
NEAR_WIDTHS = 4.3  # Echoes later than this many widths widen the spread, but do not blur the edge.
MISFIT_SIGMAS = 4.0
OWN_OFFSET_M = 50.0  # by which the reference's echoes and the filters set a mast's stations apart


@dataclass(frozen=True, slots=True)
class Member:
    """A station of a mast, whose pool counts from `expected_m`."""

    station: int
    expected_m: float
    spread_m: float
    profile: PowerDelayProfile
    sample: SampleCovariance


def first_path(
    edge: Edge, mean_m: float, spread_m: float, least_spread_m: float, snapshots: float, diffuse: float
) -> tuple[float, float]:
    """The delay and its variance, as the inverse-variance mean of two estimates.

    The mean delay is never early, so it counts as late by a share of the spread. The edge has no such bias,
    but a weak or soft station does not resolve it. `diffuse` is 1 where there is no direct ray.
    """
    spread_m = math.hypot(spread_m, 1 / math.hypot(1 / USUAL_SPREAD_M, 1 / (HIDDEN_SPREADS * least_spread_m)))
    late_m = mean_m - spread_m * snapshots / (snapshots + FADED_SNAPSHOTS)
    late_m2 = spread_m**2 * (LATE_DOUBT**2 + snapshots**-0.6)
    near_m = min(spread_m, NEAR_WIDTHS * edge.width_m)
    edge_m2 = (EDGE_ERROR * edge.width_m) ** 2 * (1 + (edge.width_m / BLUNT_M) ** 2)
    edge_m2 += near_m**2 * ((FEW_ERROR / snapshots) ** 2 + diffuse * DIFFUSE_ERROR**2)
    share = late_m2 / (late_m2 + edge_m2)
    return late_m + share * (edge.first_m - late_m), share * edge_m2


def misfits_m(members: Sequence[Member]) -> dict[int, float]:
    """The stations that stand apart from the majority of their mast."""
    if len(members) < 3:
        return {}
    spread_m = math.sqrt(float(np.median([m.spread_m**2 for m in members])))
    own = np.array(
        [
            first_path(
                m.profile.edge,
                m.profile.mean_m,
                spread_m,
                m.profile.least_spread_m,
                m.sample.independent,
                0.0,
            )
            for m in members
        ]
    )
    firsts_m = own[:, 0] + [m.expected_m for m in members]
    apart_m = (firsts_m - np.median(firsts_m)).tolist()
    limits_m = MISFIT_SIGMAS * np.sqrt(own[:, 1] + OWN_OFFSET_M**2)
    return {m.station: d for m, d, limit in zip(members, apart_m, limits_m, strict=True) if abs(d) > limit}


def mast_first_path(members: Sequence[Member], no_direct_ray: float) -> FirstPath:
    independent, expected_m, means_m, spreads_m = np.array(
        [(m.sample.independent, m.expected_m, m.profile.mean_m, m.spread_m) for m in members]
    ).T
    shares, basis = independent / independent.sum(), members[0].profile.basis
    edge, least_m, count = members[0].profile.edge, members[0].profile.least_spread_m, float(independent[0])
    if len(members) > 1:
        moves = basis.delayed(expected_m - shares @ expected_m)
        covariances = [m.sample.moved(move) for m, move in zip(members, moves, strict=True)]
        levels = np.array([sample.noise_level for sample in covariances])
        clean = 1 / (1 + levels / (NOISIER * np.median(levels)))
        first, *rest = (
            sample.counted(sample.independent, w)
            for sample, w in zip(covariances, clean.tolist(), strict=True)
        )
        sample = sum(rest, first)
        edge, least_m, count = find_edge(sample, basis), least_spread_m(sample, basis), sample.independent
    # A station in a fade shows a wide spread and a wild mean delay.
    weights = independent / (spreads_m**2 + 1)
    mean_m = float(np.average(means_m + expected_m, weights=weights) - shares @ expected_m)
    spread_m = math.sqrt(float(np.average(spreads_m**2, weights=weights)))
    first_m, variance_m2 = first_path(edge, mean_m, spread_m, least_m, count, no_direct_ray)
    return FirstPath(tuple(m.station for m in members), tuple(shares.tolist()), first_m, variance_m2)
