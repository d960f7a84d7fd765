"""Source selection: follow the verdicts' leader, for a readout that passes each GPS report on at once."""

import math

from fusion.events import GpsReport
from fusion.fix import Fix, utc_of, withheld
from fusion.spoofing.trail import GpsTrail

# Design:
VERDICT_S = 10.0  # the latest fix's instant lies no further back than this while an engine runs


class SourceSelector:
    """A verdict comes only with each fix. A report that may change it is held back until one has seen it."""

    def __init__(self) -> None:
        self._trail = GpsTrail()
        self._fix: Fix | None = None
        self._doubted_s = -math.inf  # only a verdict on a later instant counts
        self._sent_s = -math.inf
        self.clock_error_s = 0.0  # what the fixes' time lacks, by the last report that was passed on

    @property
    def checked(self) -> bool:
        """Whether an FM fix vouches for the GPS's places."""
        return bool(self._fix and self._fix.gps and self._fix.gps.state == "agrees")

    def passes_report(self, report: GpsReport) -> bool:
        self._doubted_s = min(self._doubted_s, report.utc_s)  # the clock may have been set back
        if report.lat is None or self._trail.add(report):
            self._doubted_s = report.utc_s
            return False
        fix = self._fix
        if (
            fix is None
            or fix.gps is None
            or fix.gps.leader != "gps"
            or (utc_of(fix) or 0.0) < self._doubted_s
        ):
            return False
        self._sent_s, self.clock_error_s = report.utc_s, self._trail.clock_error_s
        return True

    def to_state(self, fix: Fix) -> Fix | None:
        """This epoch as it is to be stated: not while the GPS leads, and with no place if nobody does."""
        before, self._fix = self._fix and self._fix.gps, fix
        if fix.gps is None or (at_s := utc_of(fix)) is None:
            return fix
        # When the lead returns to the GPS, its report of this epoch has been held back already.
        handing_back = before and before.leader == "fm" and fix.gps.state == "agrees"
        # A program takes a time that goes back for a fault.
        if (fix.gps.leader == "gps" and not handing_back) or 0 < self._sent_s - at_s < VERDICT_S:
            return None
        return fix if fix.gps.leader else withheld(fix, fix.gps.reason)
