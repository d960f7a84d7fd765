"""How far a fault of each mast could have moved the fix unseen. This is RAIM by solution separation.

The fix that the other masts give alone is sound whatever is wrong with one mast. So the truth lies within
that fix's radius, plus the distance between the two fixes. That sum is the mast's protection level.
"""

import math
from dataclasses import dataclass

import numpy as np

from fusion.position.solver import RangeProblem, Solution, radius95_m

# Design:
CHECKED_RADII = 2.0  # a mast is checked if its protection level is within this many radii of the fix
LEAST_REDUNDANCY = 1e-3  # where less of a mast's fault would show in the residuals, nothing checks it


@dataclass(frozen=True, slots=True)
class Protection:
    mast: int
    separation_m: np.ndarray  # of the fix from that of the other masts
    covariance_m2: np.ndarray | None  # of the other masts' fix, or None if they give none

    @property
    def level_m(self) -> float:
        if self.covariance_m2 is None:
            return math.inf
        return float(np.hypot(*self.separation_m)) + radius95_m(self.covariance_m2)

    def is_checked(self, radius_m: float) -> bool:
        return self.level_m <= CHECKED_RADII * radius_m


def protections(problem: RangeProblem, solution: Solution) -> list[Protection]:
    """One for each mast. A fault is taken to lengthen all the ranges of its mast alike."""
    residuals_m, gradients = problem.residuals_m(solution.point_m)
    residuals_m -= solution.offset_m
    weights = np.linalg.inv(problem.covariance_m2)
    design = np.column_stack([gradients, np.ones(len(gradients))])
    gain = np.linalg.solve(design.T @ weights @ design, design.T @ weights)
    residual_weights = weights - weights @ design @ gain

    masts, found = problem.geometry.masts[problem.stations], []
    for mast in np.unique(masts).tolist():
        fault = (masts == mast).astype(float)
        information = float(fault @ residual_weights @ fault)
        if information < LEAST_REDUNDANCY * float(fault @ weights @ fault):
            found.append(Protection(mast, np.zeros(2), None))
            continue
        shift = gain[:2] @ fault  # of the fix, for each metre of the fault
        fault_m = float(fault @ weights @ residuals_m) / information
        found.append(
            Protection(mast, shift * fault_m, solution.covariance_m2 + np.outer(shift, shift) / information)
        )
    return found
