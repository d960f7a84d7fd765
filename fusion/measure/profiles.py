"""Each station's pool of snapshots along the track, and the pools of one mast together."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion.measure.first_path import Basis, Edge, Pool, Run, find_edge
from fusion.observation import Arrival, Placement

MEMORY = 100.0  # fresh snapshots: a few hundred metres, after which the scatterers are others
NOISIER = 3.0  # a run with more noise than this times the pool's counts for less
MAST_NOISIER = 3.0
STANDING_MEMORY = 0.8  # per run, of the snapshot of the present place
USUAL_WEIGHT = 0.1  # snapshots' worth of a usual profile, so that a thin pool rules nothing out
RECENTRE_M = 700.0
# From simulated outings: the first path's error is this share of the edge's width,
EDGE_ERROR = 0.22
FEW_POWER = 0.75  # and the delay spread over the number of fresh snapshots to this power.
HIDDEN_ERROR = 0.15  # of the spread, where no direct ray marks the edge
LEAST_FRESH = 2.0  # with fewer, the slope of the cross-spectrum is as good
MISFIT_SIGMAS = 4.0
OWN_OFFSET_M = 50.0  # by which the reference's echoes and the filters set a mast's stations apart


class Profile:
    """One station's pool. Its delays count from the range that the track gives."""

    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        self._past: Pool | None = None
        self._here: Pool | None = None  # the present place, which is one snapshot however long it lasts
        self._here_fresh = self._all_fresh = self._runs = 0.0
        self._levels: deque[float] = deque(maxlen=32)
        self._edge: Edge | None = None
        self.pool: Pool | None = None
        self.mean_m = 0.0  # of the cross-spectrum's slope

    @property
    def fresh(self) -> float:
        return self.pool.fresh if self.pool else 0.0

    @property
    def edge(self) -> Edge | None:
        if self._edge is None and (pool := self.pool):
            self._edge = find_edge(pool, self.basis)
        return self._edge

    def covariance(self, spread_m: float) -> np.ndarray:
        usual = self.basis.usual(spread_m)
        if (pool := self.pool) is None:
            return usual
        move = self.basis.delayed(np.array([self.mean_m]))[0]
        return (pool.fresh * pool.power / pool.weight + USUAL_WEIGHT * move @ usual @ move.conj().T) / (
            pool.fresh + USUAL_WEIGHT
        )

    def add(self, run: Run, placement: Placement, slope_m: float) -> None:
        new, fresh, self._edge = run.pool(placement.range_m), placement.fresh, None
        self._levels.append(level := new.noise_level)
        # Narrow programme makes a noisy snapshot, which would blur the others.
        weight = 1 / (level + NOISIER * sorted(self._levels)[len(self._levels) // 4])
        share = fresh / (min(self._all_fresh, 20) + fresh + 1e-9) if self._all_fresh else 1.0
        self.mean_m += (slope_m - placement.range_m - self.mean_m) * share
        self._all_fresh += fresh
        self._here_fresh += fresh
        self._here = new * weight + self._here * STANDING_MEMORY if self._here else new * weight
        self._runs = 1 + self._runs * STANDING_MEMORY
        each = self._here.weight / self._runs
        if self._here_fresh > 1.5:
            # The first runs were placed by a young track, so they are soon forgotten.
            kept = math.exp(-self._here_fresh / min(MEMORY, 5 + self._all_fresh))
            done = self._here.counted(self._here_fresh, each)
            self.pool = self._past = self._past * kept + done if self._past else done
            self._here, self._here_fresh, self._runs = None, 0.0, 0.0
        elif self._past:
            self.pool = self._past + self._here.counted(self._here_fresh, each)
        else:
            self.pool = self._here.counted(max(1.0, self._here_fresh), each)

    @property
    def adrift(self) -> bool:
        """Whether the echoes have wandered towards the end of the delays that a pool can hold."""
        return abs(self.mean_m) > RECENTRE_M and self.fresh > 10


def first_path(edge: Edge, fresh: float, spread_m: float) -> tuple[float, float]:
    """The delay and its variance."""
    if fresh < LEAST_FRESH:
        return edge.centre_m, spread_m**2
    # Echoes that come very late widen the spread, but not the edge.
    near_m = min(spread_m, 4 * edge.width_m * (1 + 4 / fresh))
    first_m = min(max(edge.first_m, edge.centre_m - 3 * spread_m), edge.centre_m + spread_m)
    return first_m, (EDGE_ERROR * min(edge.width_m, spread_m)) ** 2 + (near_m / fresh**FEW_POWER) ** 2


@dataclass(frozen=True, slots=True)
class Member:
    """A station of a mast, whose pool counts from `expected_m`."""

    station: int
    expected_m: float
    spread_m: float
    fresh: float
    pool: Pool
    edge: Edge


def misfits_m(members: Sequence[Member]) -> dict[int, float]:
    """The stations that stand apart from the majority of their mast."""
    if len(members) < 3:
        return {}
    spread_m = math.sqrt(float(np.median([m.spread_m**2 for m in members])))
    own = np.array([first_path(m.edge, m.fresh, spread_m) for m in members])
    firsts_m = own[:, 0] + [m.expected_m for m in members]
    apart_m = firsts_m - np.median(firsts_m)
    limits_m = MISFIT_SIGMAS * np.sqrt(own[:, 1] + OWN_OFFSET_M**2)
    return {
        m.station: float(d) for m, d, limit in zip(members, apart_m, limits_m, strict=True) if abs(d) > limit
    }


def mast_arrival(members: Sequence[Member], basis: Basis, no_direct_ray: float) -> Arrival:
    """Stations on one mast meet the same scatterers at other wavelengths, so each brings fresh snapshots."""
    fresh, expected_m = np.array([(m.fresh, m.expected_m) for m in members]).T
    shares = fresh / fresh.sum()
    edge, count = members[0].edge, float(fresh.sum())
    if len(members) > 1:
        pools = [
            m.pool.moved(move)
            for m, move in zip(members, basis.delayed(expected_m - shares @ expected_m), strict=True)
        ]
        levels = np.array([pool.noise_level for pool in pools])
        weights = (1 + levels / (MAST_NOISIER * np.median(levels))) ** -1
        first, *rest = (pool.counted(pool.fresh, w) for pool, w in zip(pools, weights.tolist(), strict=True))
        pool = sum(rest, first)
        edge, count = find_edge(pool, basis), pool.fresh
    spread_m = math.sqrt(float(shares @ [m.spread_m**2 for m in members]))
    first_m, variance_m2 = first_path(edge, count, spread_m)
    variance_m2 += no_direct_ray * (HIDDEN_ERROR * min(spread_m, 4 * edge.width_m)) ** 2
    return Arrival(tuple(m.station for m in members), tuple(shares.tolist()), first_m, variance_m2)
