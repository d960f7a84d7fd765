"""Survey a reference whose place is rough, from a drive whose track is known.

If the reference stands at d from its stated place, each station misses by as much as its tower is nearer to
d. So the misses are a range problem like that of a fix, with the reference in the mobile's role.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fusion.bias import Calibration
from fusion.position.integrity import Belief, FaultExclusion
from fusion.position.ranges import TOWER_M
from fusion.position.solver import RangeProblem
from fusion.site import LEAST_MASTS, Geometry
from fusion.survey.drive import LegMisses, mean_misses
from fusion.survey.log_clock import Offset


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
    return Belief(verdict.solution.point_m, verdict.solution.covariance_m2 * verdict.inflation).combined(
        stated
    )


def from_place(geometry: Geometry, legs: Sequence[LegMisses], point_m: np.ndarray) -> list[LegMisses]:
    """The same legs, as if the site had stated this point for the reference."""
    gains_m = misplacement_biases_m(geometry, point_m)
    return [replace(leg, misses_m=leg.misses_m - gains_m) for leg in legs]
