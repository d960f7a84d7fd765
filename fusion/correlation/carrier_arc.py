"""Join the carrier phases of a station's runs into one arc, as long as no cycle can be missing."""

import math
from itertools import count

import numpy as np

from fusion.correlation.line_fits import CarrierFit
from fusion.measurement import Carrier

# Physics:
LONGEST_GAP_S = 0.03  # over a longer gap between two runs, the frequency's error could hide a cycle
MISFIT_CYCLES = 0.2

_SERIALS = count(1)


class CarrierArc:
    def __init__(self) -> None:
        self._serial = 0
        self._tunings: tuple[int, int] | None = None  # a retune of either receiver ends the arc
        self._end_s = 0.0
        self._end_cycles = 0.0

    def extend(
        self, fit: CarrierFit, row: int, from_s: float, predicted_hz: float, tunings: tuple[int, int]
    ) -> Carrier | None:
        """The carrier of one row of the fit, whose times count from `from_s`. None if it was not steady."""
        if not fit.steady[row]:
            self._tunings = None
            return None
        frequency_hz = predicted_hz + float(fit.phase.slope[row])
        ends = np.flatnonzero(fit.kept[row])[[0, -1]]
        first_s, last_s = fit.times_s[ends].tolist()
        first_cycles, last_cycles = (fit.cycles[row, ends] + predicted_hz * fit.times_s[ends]).tolist()

        gap_s = from_s + first_s - self._end_s
        missing_cycles = self._end_cycles + frequency_hz * gap_s - first_cycles
        whole_cycles = round(missing_cycles)
        if (
            self._tunings != tunings
            or gap_s > LONGEST_GAP_S
            or abs(missing_cycles - whole_cycles) > MISFIT_CYCLES
        ):
            self._serial, self._tunings, whole_cycles = next(_SERIALS), tunings, 0
        self._end_s, self._end_cycles = from_s + last_s, whole_cycles + last_cycles

        after_s = float(fit.phase.at_s[row])
        return Carrier(
            at_s=from_s + after_s,
            phase_cycles=whole_cycles + float(fit.phase.value[row]) + predicted_hz * after_s,
            phase_sigma_cycles=math.sqrt(fit.phase.value_variance[row]),
            frequency_hz=frequency_hz,
            frequency_sigma_hz=math.sqrt(fit.phase.slope_variance[row]),
            arc=self._serial,
        )
