"""The first path of a mast, and its error, from the snapshots of all its stations.

Stations on one mast meet the same scatterers at other wavelengths, so their snapshots are independent.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean, median

import numpy as np

from fusion.observation import FirstPath
from fusion.ranging.capon import Edge, find_edge
from fusion.ranging.covariance import Basis, SampleCovariance
from fusion.ranging.delay_profile import NOISIER
from fusion.ranging.likelihood import posterior_first_path

# Fitted by benchmarks/fit.py:
LATE_DOUBT = 0.22  # the mean delay is late by the spread, give or take this share of it
FADED_SNAPSHOTS = 0.85  # with no more snapshots than this, half of a spread is a fade's doing
HIDDEN_SPREADS, USUAL_SPREAD_M = 1.85, 360.0  # a spread that the noise would hide counts, up to a usual one
EDGE_ERROR, BLUNT_M = 0.2, 150.0  # the edge errs by this share of its width, and by more beyond that width,
FEW_ERROR = 3.1  # by this many spreads over the number of snapshots,
DIFFUSE_ERROR = 0.4  # and by this share of the spread where no direct ray marks it
NEAR_WIDTHS = 1.4  # echoes later than this many widths widen the spread, but do not blur the edge
MISFIT_SIGMAS = 4.0  # a station this far from the others of its mast is another antenna
OWN_OFFSET_M = 50.0  # by which the reference's echoes and the filters set a mast's stations apart


@dataclass(frozen=True, slots=True)
class Member:
    """A station of a mast. Its delays count from `expected_m`."""

    station: int
    expected_m: float
    mean_m: float
    spread_m: float
    sample: SampleCovariance
    edge: Edge
    likelihood: np.ndarray | None = None  # while it has few snapshots


def first_path(
    edge: Edge, mean_m: float, spread_m: float, snapshots: float, diffuse: float
) -> tuple[float, float]:
    """The delay and its variance, as the inverse-variance mean of two estimates.

    The mean delay is never early, so it counts as late by a share of the spread. The edge has no such bias,
    but a weak or soft station does not resolve it. `diffuse` is 1 where there is no direct ray.
    """
    spread_m = math.hypot(
        spread_m, 1 / math.hypot(1 / USUAL_SPREAD_M, 1 / (HIDDEN_SPREADS * edge.least_spread_m))
    )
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
    spread_m = median(m.spread_m for m in members)
    own = [first_path(m.edge, m.mean_m, spread_m, m.sample.independent, 0.0) for m in members]
    middle_m = median(first_m + m.expected_m for m, (first_m, _) in zip(members, own, strict=True))
    return {
        m.station: apart_m
        for m, (first_m, variance_m2) in zip(members, own, strict=True)
        if (apart_m := first_m + m.expected_m - middle_m) ** 2
        > MISFIT_SIGMAS**2 * (variance_m2 + OWN_OFFSET_M**2)
    }


def _joint_edge(members: Sequence[Member], shifts_m: Sequence[float], basis: Basis) -> tuple[Edge, float]:
    """That of all their snapshots, and how many those are."""
    if len(members) == 1:
        return members[0].edge, members[0].sample.independent
    levels = [m.sample.noise_level for m in members]
    first, *rest = (
        m.sample.moved(basis.delayed(shift_m)).counted(
            m.sample.independent, 1 / (1 + level / (NOISIER * median(levels)))
        )
        for m, shift_m, level in zip(members, shifts_m, levels, strict=True)
    )
    return find_edge(total := sum(rest, first), basis), total.independent


def mast_first_path(members: Sequence[Member], basis: Basis, diffuse: float) -> FirstPath:
    counts = [m.sample.independent for m in members]
    expected_m = fmean([m.expected_m for m in members], counts)
    shifts_m = [m.expected_m - expected_m for m in members]
    # A station in a fade shows a wide spread and a wild mean delay.
    weights = [n / (m.spread_m**2 + 1) for n, m in zip(counts, members, strict=True)]
    spread_m = math.sqrt(fmean([m.spread_m**2 for m in members], weights))
    if len(likelihoods := [m.likelihood for m in members if m.likelihood is not None]) == len(members):
        found = posterior_first_path(likelihoods, shifts_m, spread_m, sum(counts))
    else:
        edge, count = _joint_edge(members, shifts_m, basis)
        mean_m = fmean([m.mean_m + m.expected_m for m in members], weights) - expected_m
        found = first_path(edge, mean_m, spread_m, count, diffuse)
    return FirstPath(tuple(m.station for m in members), tuple(n / sum(counts) for n in counts), *found)


def first_paths(
    members: Sequence[Member], basis: Basis, diffuse: float
) -> tuple[list[FirstPath], dict[int, float]]:
    """That of the mast, if it has any stations that agree, and the stations that stand apart."""
    apart = misfits_m(members)
    members = [m for m in members if m.station not in apart]
    return [mast_first_path(members, basis, diffuse)] if members else [], apart
