"""Correct the filter by the runs of one moment, and allow for whatever fault their innovations show.

This is Baarda's data snooping. The one fault that best explains the innovations is allowed for, and the test
is made again. A fault may be lost samples, a carrier's lost cycle, a wild range, or a manoeuvre.
"""

import math

import numpy as np

from fusion.position.kalman import RESET_M, State, inverse_of
from fusion.position.measurement_model import Equations
from fusion.sample_loss import hidden_step_m
from fusion.signals import OUTLIER_SIGMAS

# Physics:
SLIP_M = 1.2  # a lost cycle is 3 m, and an echo moves the phase by under 0.75 m
# Tuned on simulations:
WILDEST_JERK = 3e4  # m²/s⁵
JERK_ESCALATION = 10.0
# Design:
MOST_FAULTS = 12


class Correction:
    def __init__(self, state: State, equations: Equations, jerk: float, reweighted_sigmas: float) -> None:
        self._state = state
        self._equations = equations
        self._reweighted_sigmas = reweighted_sigmas
        self.jerk = jerk  # it is raised until it explains the carriers
        self.outliers: set[int] = set()  # rows of ranges
        self.step_m = 0.0  # in all ranges, if samples were found to be lost

    def begin_arc(self, row: int, change_m: float) -> None:
        """Forget the constant of this row's carrier phase, and move it by this much."""
        index = self._state.phase[self._equations.stations[row]]
        self._state.reset(index, self._state.x[index] + change_m, RESET_M)
        self._equations.innovations[row] -= change_m

    def apply(self, dt_s: float, may_step: bool) -> None:
        """`dt_s` is the time over which the jerk has acted. `may_step` allows for a loss of samples."""
        state, equations = self._state, self._equations
        design, jerk_noise = equations.design, state.jerk_noise(dt_s)
        projected_jerk = design @ jerk_noise @ design.T
        for faults in range(MOST_FAULTS + 1):
            covariance = (
                design @ state.p @ design.T + self.jerk * projected_jerk + np.diag(equations.variances)
            )
            information = inverse_of(covariance)
            if faults == MOST_FAULTS or not self._allow_for_a_fault(
                information, may_step and not self.step_m
            ):
                break
        state.p += self.jerk * jerk_noise
        state.update(design, equations.innovations, equations.variances, information)

    def _allow_for_a_fault(self, information: np.ndarray, may_step: bool) -> bool:
        equations = self._equations
        ranges, phases = equations.ranges, equations.phases
        weighted = information @ equations.innovations
        if may_step and (step_m := hidden_step_m(weighted[ranges], information[ranges, ranges])):
            self._allow_for_a_step(step_m)
            return True

        all_sigmas = np.abs(weighted) / np.sqrt(information.diagonal())
        worst = int(all_sigmas.argmax())
        sigmas, fault_m = all_sigmas[worst], float(weighted[worst] / information[worst, worst])
        is_range, is_phase = worst < ranges.stop, phases.start <= worst < phases.stop
        if is_phase and sigmas > OUTLIER_SIGMAS and abs(fault_m) > SLIP_M:
            self.begin_arc(worst, fault_m)
            return True
        # Beside locked carriers, a Doppler shift that misses is a manoeuvre and no outlier.
        if (is_range or not equations.arcs) and sigmas > self._reweighted_sigmas:
            equations.variances[worst] += fault_m**2 / 2
            if is_range and sigmas > OUTLIER_SIGMAS:
                self.outliers.add(worst)
            return True
        carriers = slice(phases.start, None)
        if (
            equations.arcs
            and self.jerk < WILDEST_JERK
            and _strained(weighted[carriers], information[carriers, carriers])
        ):
            self.jerk = max(self.jerk * JERK_ESCALATION, 0.1)
            return True
        return False

    def _allow_for_a_step(self, step_m: float) -> None:
        state, phases = self._state, self._equations.phases
        state.p[state.range[:, None], state.range] += (2 * step_m) ** 2
        for row in range(phases.start, phases.stop):
            self.begin_arc(row, 0.0)
        self.step_m = step_m


def _strained(weighted: np.ndarray, information: np.ndarray) -> bool:
    """Whether the carriers' innovations are as large as chance makes them once in some hundred steps."""
    chi2 = float(weighted @ np.linalg.solve(information, weighted))
    return chi2 > len(weighted) + 4 * math.sqrt(2 * len(weighted))
