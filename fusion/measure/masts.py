"""The first path of a mast, and its error, from the pools of all its stations.

Stations on one mast meet the same scatterers at other wavelengths, so each brings fresh snapshots.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion.measure.first_path import Edge, Pool, find_edge
from fusion.measure.profiles import NOISIER, Profile
from fusion.observation import Arrival

# From simulated outings, the first path's error has three parts:
EDGE_ERROR = 0.18  # this share of the edge's width,
FEW_ERROR = 1.2  # this many delay spreads, over the number of fresh snapshots to a power,
HIDDEN_ERROR = 0.15  # and this share of the spread where no direct ray marks the edge.
POWER_BY_SNR_DB = (40.0, 56.0), (0.6, 0.9)  # noisy snapshots do little more than average
LEAST_FRESH = 2.0  # with fewer, the slope of the cross-spectrum is as good
MISFIT_SIGMAS = 4.0
OWN_OFFSET_M = 50.0  # by which the reference's echoes and the filters set a mast's stations apart


@dataclass(frozen=True, slots=True)
class Member:
    """A station of a mast, whose pool counts from `expected_m`."""

    station: int
    expected_m: float
    spread_m: float
    profile: Profile
    pool: Pool


def first_path(edge: Edge, mean_m: float, fresh: float, spread_m: float) -> tuple[float, float]:
    """The delay and its variance."""
    if fresh < LEAST_FRESH:
        return mean_m, (FEW_ERROR * spread_m) ** 2 / fresh
    # Echoes that come very late widen the spread, but not the edge.
    near_m = min(spread_m, 4 * edge.width_m * (1 + 4 / fresh))
    power = float(np.interp(edge.snr_db, *POWER_BY_SNR_DB))
    first_m = min(max(edge.first_m, mean_m - 3 * spread_m), mean_m + spread_m)
    return first_m, (EDGE_ERROR * min(edge.width_m, spread_m)) ** 2 + (FEW_ERROR * near_m / fresh**power) ** 2


def misfits_m(members: Sequence[Member]) -> dict[int, float]:
    """The stations that stand apart from the majority of their mast."""
    if len(members) < 3:
        return {}
    spread_m = math.sqrt(float(np.median([m.spread_m**2 for m in members])))
    own = np.array([first_path(m.profile.edge, m.profile.mean_m, m.pool.fresh, spread_m) for m in members])
    firsts_m = own[:, 0] + [m.expected_m for m in members]
    apart_m = (firsts_m - np.median(firsts_m)).tolist()
    limits_m = MISFIT_SIGMAS * np.sqrt(own[:, 1] + OWN_OFFSET_M**2)
    return {m.station: d for m, d, limit in zip(members, apart_m, limits_m, strict=True) if abs(d) > limit}


def mast_arrival(members: Sequence[Member], no_direct_ray: float) -> Arrival:
    fresh, expected_m, means_m, spreads_m = np.array(
        [(m.pool.fresh, m.expected_m, m.profile.mean_m, m.spread_m) for m in members]
    ).T
    shares, basis = fresh / fresh.sum(), members[0].profile.basis
    edge, count = members[0].profile.edge, float(fresh[0])
    if len(members) > 1:
        moves = basis.delayed(expected_m - shares @ expected_m)
        pools = [m.pool.moved(move) for m, move in zip(members, moves, strict=True)]
        levels = np.array([pool.noise_level for pool in pools])
        weights = 1 / (1 + levels / (NOISIER * np.median(levels)))
        first, *rest = (pool.counted(pool.fresh, w) for pool, w in zip(pools, weights.tolist(), strict=True))
        pool = sum(rest, first)
        edge, count = find_edge(pool, basis), pool.fresh
    spread_m = math.sqrt(float(shares @ spreads_m**2))
    first_m, variance_m2 = first_path(edge, float(shares @ means_m), count, spread_m)
    variance_m2 += no_direct_ray * (HIDDEN_ERROR * min(spread_m, 4 * edge.width_m)) ** 2
    return Arrival(tuple(m.station for m in members), tuple(shares.tolist()), first_m, variance_m2)
