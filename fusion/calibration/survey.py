"""Survey a reference whose place is rough, or a tower that is listed wrongly, by a known drive.

If the reference stands at d from its stated place, each station misses by as much as its tower is nearer to
d. So the misses are a range problem like that of a fix, with the reference in the mobile's role.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fusion.calibration.biases import LegMisses, mean_misses, stated_biases_m
from fusion.calibration.log_clock import Offset
from fusion.emitter.posterior import Evidence, Sighting
from fusion.position.raim import Belief, FaultExclusion
from fusion.position.ranges import TOWER_M
from fusion.position.solver import RangeProblem, radius95_m
from fusion.site import LEAST_MASTS, MAST_M, Calibration, Geometry

# Physics:
BIAS_M = 150.0  # what the reference's echoes and the filters give a tower that is well listed
LISTED_M = 1500.0  # a list that is wrong is wrong by about this
LEAST_M = 10.0  # the least error of a leg, since the clocks' offset is only estimated
# Design:
PLAIN_CHI2 = 20.0  # chance gives this to one tower in 20,000


def misplacement_biases_m(geometry: Geometry, point_m: np.ndarray) -> np.ndarray:
    """What each range gains if the reference stands at this point."""
    return geometry.differences_m(np.zeros(2))[0] - geometry.differences_m(point_m)[0]


def survey_reference(geometry: Geometry, legs: Sequence[LegMisses], offset: Offset) -> Belief | None:
    """Its place from the stated one, if these legs show it."""
    means = mean_misses(geometry, legs, offset)
    if means is None or geometry.count_masts(means.rows) < LEAST_MASTS:
        return None
    masts = geometry.masts[means.rows]
    covariance_m2 = np.diag(means.variances_m2 + means.priors_m2) + TOWER_M**2 * (masts[:, None] == masts)
    if floor_m := geometry.site.range_floor_m:
        covariance_m2 += geometry.floor_covariance(floor_m)[np.ix_(means.rows, means.rows)]
    ranges_m = geometry.differences_m(np.zeros(2))[0][means.rows] - means.misses_m
    stated = Belief(np.zeros(2), Calibration.of(geometry.site).reference_m2)
    verdict = FaultExclusion(RangeProblem(geometry, means.rows, ranges_m, covariance_m2), stated).verdict()
    if verdict.solution is None:
        return None
    return Belief(verdict.solution.point_m, verdict.solution.covariance_m2).combined(stated)


def from_place(geometry: Geometry, legs: Sequence[LegMisses], point_m: np.ndarray) -> list[LegMisses]:
    """The same legs, as if the site had stated this point for the reference."""
    gains_m = misplacement_biases_m(geometry, point_m)
    return [replace(leg, misses_m=leg.misses_m - gains_m) for leg in legs]


@dataclass(frozen=True, slots=True)
class Misplaced:
    stations: list[int]
    point_m: np.ndarray
    off_m: float
    radius95_m: float
    chi2: float  # that the move saves


def _sightings(geometry: Geometry, legs: Sequence[LegMisses], mast: list[int]) -> list[Sighting]:
    found = []
    for leg in legs:
        weights, own = 1 / (leg.variances_m2 + LEAST_M**2), np.isin(np.arange(len(geometry.masts)), mast)
        others = np.flatnonzero(~own & (weights > 0))
        if weights[own].any() and geometry.count_masts(others) >= LEAST_MASTS - 1:
            misses_m = leg.misses_m - stated_biases_m(geometry)
            miss_m = np.average(misses_m, weights=weights * own) - np.average(
                misses_m, weights=weights * ~own
            )
            tower_m = geometry.towers_m[mast[0], :2]
            range_m = float(miss_m + np.hypot(*(leg.point_m - tower_m)) - np.hypot(*tower_m))
            found.append(Sighting("", leg.point_m, range_m, 1 / weights[own].max() + 1 / weights[~own].max()))
    return found


def misplaced_tower(geometry: Geometry, legs: Sequence[LegMisses]) -> Misplaced | None:
    """The one whose move explains most, since one wrong tower pulls the clock and so all the others."""
    found = []
    for mast in geometry.by_mast:
        if len(sightings := _sightings(geometry, legs, mast)) < 3:
            continue
        evidence, listed_m = Evidence(sightings, BIAS_M), geometry.towers_m[mast[:1], :2]
        place_m = listed_m
        for _ in range(6):
            place_m, covariance_m2, chi2 = evidence.step(place_m, listed_m, LISTED_M**2 * np.eye(2)[None])
        scatter = max(1.0, float(chi2[0]) / len(sightings))
        saved = float((evidence.misses(listed_m)[0] ** 2).sum() - chi2[0]) / scatter
        if saved > PLAIN_CHI2 and (off_m := float(np.linalg.norm(place_m - listed_m))) > MAST_M:
            found.append(Misplaced(mast, place_m[0], off_m, radius95_m(scatter * covariance_m2[0]), saved))
    return max(found, key=lambda tower: tower.chi2, default=None)
