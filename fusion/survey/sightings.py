"""From the snapshots of a station whose tower is unknown to one first path for each stretch of road."""

import math
from dataclasses import dataclass

import numpy as np

from fusion.covariance import SnapshotSum
from fusion.observable import EpochSnapshots
from fusion.position.kalman import COHERENCE_M
from fusion.position.ranges import Clock
from fusion.ranging.capon import find_edges
from fusion.ranging.first_path import blended_first_path
from fusion.survey.posterior import Sighting

# Physics:
LEAST_M = 5.0  # the least error of a sighting, since the transmitter's height is unknown
# Design:
STRETCH_M = 70.0  # some 45 snapshots; over more, the range changes by more than the first path's error
GAP_S = 6.0  # without a run for longer, the stretch ends
PASSING_SHARE = 0.6  # of a fix's variance, which changes along the road; the rest moves the whole hunt


@dataclass(frozen=True, slots=True)
class Whereabouts:
    """Of the mobile at a fix's instant."""

    at_s: float
    point_m: np.ndarray
    covariance_m2: np.ndarray
    velocity_m_s: np.ndarray
    clock: Clock
    scale: float  # a measured delay over the true one
    diffuse: float

    def logged(self, point_m: np.ndarray, velocity_m_s: np.ndarray, sigma_m: float) -> "Whereabouts":
        """With the place that a GPS log gives, and the clocks' offset that follows from it."""
        clock = self.clock.from_place(point_m - self.point_m)
        return Whereabouts(
            self.at_s, point_m, sigma_m**2 * np.eye(2), velocity_m_s, clock, self.scale, self.diffuse
        )


class RoadStretch:
    """The snapshots of a stretch of road, each moved to where the transmitter's likely bearing puts it."""

    def __init__(self, mobile: str, toward: np.ndarray) -> None:
        """`toward` is how the range is expected to change with east and north."""
        self._mobile, self._toward = mobile, toward
        self._total: SnapshotSum | None = None
        self._origin_m = self._travel_m = self._at_s = 0.0
        self._sums = np.zeros(5)  # weighted: east, north, spread squared, the fix's variance, diffuse

    def ends_before(self, where: Whereabouts) -> bool:
        return self._travel_m > STRETCH_M or not 0 <= where.at_s - self._at_s < GAP_S

    def add(self, snapshots: EpochSnapshots, where: Whereabouts) -> None:
        clock, speed_m_s = where.clock, math.hypot(*where.velocity_m_s)
        point_m = where.point_m - snapshots.ago_s * where.velocity_m_s
        range_m = snapshots.origin_m / where.scale - clock.offset_m - float(self._toward @ point_m)
        travel_m = speed_m_s * (where.at_s - self._at_s if self._total else snapshots.seconds)
        heard_m = speed_m_s * snapshots.seconds + COHERENCE_M * snapshots.total.runs
        independent = min(travel_m, heard_m) / COHERENCE_M
        if self._total is None:
            self._origin_m, self._basis = range_m, snapshots.basis
            independent = max(1.0, independent)

        weight = independent + 1e-3
        aligned = snapshots.total.delayed(snapshots.basis, range_m - self._origin_m)
        sample = aligned.sample.counted(weight, aligned.sample.weight / aligned.runs)
        counted = SnapshotSum(sample, aligned.mean_m, weight, runs=1)
        self._total = self._total + counted if self._total else counted

        lever = self._toward - clock.gradient
        fix_m2 = (
            float(lever @ where.covariance_m2 @ lever) + np.trace(where.covariance_m2) / 4 + clock.variance_m2
        )
        self._sums += weight * np.array([*point_m, snapshots.spread_m**2, fix_m2, where.diffuse])
        self._travel_m += travel_m
        self._at_s = where.at_s

    def sighting(self) -> Sighting:
        total = self._total
        assert total is not None
        *point_m, spread_m2, fix_m2, diffuse = (self._sums / total.independent).tolist()
        (edge,) = find_edges([total.sample], self._basis)
        first_m, variance_m2 = blended_first_path(
            edge, total.mean_m, spread_m2**0.5, total.sample.independent, diffuse
        )
        range_m = self._origin_m + first_m + float(self._toward @ point_m)
        return Sighting(
            self._mobile, np.array(point_m), range_m, variance_m2 + PASSING_SHARE * fix_m2 + LEAST_M**2
        )
