"""Notice that a GPS log's clock differs from the recording's, which would spoil the errors in silence."""

import numpy as np

from fusion.result import EpochResult
from fusion.site import Geometry
from fusion.survey import log_clock
from hardware.errors import option

LEAST_OFFSET_S = 0.4
PLAIN_SIGMAS = 2.5
MOST_EPOCHS = 1800  # the first half hour shows it well enough


class TruthClock:
    def __init__(self, geometry: Geometry, way: log_clock.Way) -> None:
        self._geometry = geometry
        self._way = way
        self._mobile: str | None = None
        self._shifts: list[np.ndarray] = []

    def watch(self, result: EpochResult) -> None:
        self._mobile = self._mobile or result.fix.mobile
        if result.fix.mobile == self._mobile and result.utc_s is not None and len(self._shifts) < MOST_EPOCHS:
            self._shifts.append(
                log_clock.shifts_of(result.outcome.observables, result.utc_s - result.outcome.at_s)
            )

    def remark(self, applied_s: float) -> str:
        """An empty string, unless it is plainly off. `applied_s` has been taken off the log already."""
        found = log_clock.find_offset(self._geometry, self._shifts, self._way)
        if abs(found.offset_s) < max(LEAST_OFFSET_S, PLAIN_SIGMAS * found.sigma_s):
            return ""
        return (
            f"the GPS log's clock is {found.offset_s:+.1f} ± {found.sigma_s:.1f} s from the recording's,"
            " which adds to"
            f" every error; apply that with {option('truth-offset')} {applied_s + found.offset_s:.1f}"
        )
