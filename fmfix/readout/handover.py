"""Choose what a navigation program is told: the GPS's place while it is sound, and fmfix's otherwise."""

import math

from fusion.fix import Fix, utc_of
from fusion.gps import GpsReport
from fusion.survey.gps_trail import GpsTrail

OVERDUE_S = 1.3  # fmfix steps in when the GPS's last place is older than this
FIRST_CHECK_S = 5.0  # at the start, the GPS waits this long for an FM fix to check it
VERDICT_S = 10.0  # the latest fix's instant lies no further back than this while an engine runs


class Handover:
    """A verdict comes only with each fix, and a report cannot wait for it. So it is screened here too."""

    def __init__(self) -> None:
        self._trail = GpsTrail()
        self._fix: Fix | None = None
        self._doubted_s = -math.inf  # only a verdict on a later instant counts
        self._began_s: float | None = None
        self._sent_s = -math.inf
        self._gps_sent_s = -math.inf

    @property
    def checked(self) -> bool:
        """Whether an FM fix vouches for the GPS's places."""
        return bool(self._fix and self._fix.gps and self._fix.gps.state == "agrees")

    def passes_report(self, report: GpsReport) -> bool:
        if report.lat is None or self._trail.add(report):
            self._doubted_s, self._gps_sent_s = report.utc_s, -math.inf
            return False
        fix = self._fix
        if fix is None or fix.gps is None or not fix.gps.leads or (utc_of(fix) or 0.0) < self._doubted_s:
            return False
        if not self.checked and report.utc_s - (self._began_s or report.utc_s) < FIRST_CHECK_S:
            return False
        self._sent_s = self._gps_sent_s = report.utc_s
        return True

    def passes_fix(self, fix: Fix) -> bool:
        self._fix = fix
        if fix.gps is None or (at_s := utc_of(fix)) is None:
            return True
        self._began_s = self._began_s or at_s
        if fix.gps.leads and at_s - self._gps_sent_s < OVERDUE_S:
            return False
        # A program takes a time that goes back for a fault.
        return not 0 < self._sent_s - at_s < VERDICT_S
