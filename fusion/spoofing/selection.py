"""Source selection: follow the verdicts' leader, for a readout that passes each GPS report on at once."""

import math

from fusion.events import GpsReport
from fusion.fix import Fix, utc_of, withheld
from fusion.spoofing.trail import GpsTrail

# Design:
VERDICT_S = 10.0  # the latest fix's instant lies no further back than this while an engine runs
FIRST_WAIT_S = 2.5  # for a first FM fix, so that a lie from the start may be caught before it goes out
PATIENCE_S = 5.0  # for a later verdict. An engine that has stopped must not take the GPS away
TELLING_S = 600.0  # an older FM fix rules out no place that a spoofer would choose
STALE_S = 2.0  # an older fix is no longer where the mobile is


class SourceSelector:
    """A verdict comes only with each fix. A report that may change it is held back until one has seen it."""

    def __init__(self) -> None:
        self._trail = GpsTrail()
        self._fix: Fix | None = None
        self._interval_s = 0.0  # between the last two verdicts
        self._doubted_s = -math.inf  # only a verdict on a later instant counts
        self._has_leapt = False  # since the last verdict
        self._sent_s = -math.inf
        self._fixed_s = -math.inf  # of fmfix's own last place
        self._last_report: GpsReport | None = None
        self._unjudged_s = 0.0  # since the last verdict
        self._running_s = 0.0  # since the first report
        self.clock_error_s = 0.0  # what the fixes' time lacks, by the last report that was passed on

    @property
    def checked(self) -> bool:
        """Whether an FM fix vouches for the GPS's places."""
        return bool(self._fix and self._fix.gps and self._fix.gps.state == "agrees")

    @property
    def has_nothing_better(self) -> bool:
        """Than a place that the GPS has reckoned by itself."""
        return not (self._is_accused or (self._fix and self._fix.status == "ok"))

    @property
    def _is_accused(self) -> bool:
        verdict = self._fix and self._fix.gps
        return self._has_leapt or bool(verdict and verdict.state == "suspect" and verdict.leader != "gps")

    def passes_report(self, report: GpsReport) -> bool:
        last, self._last_report = self._last_report, report
        # A gap between two reports is no silence of the engine, so it counts for little.
        if last and last.clock == report.clock:
            passed_s = min(abs(report.utc_s - last.utc_s), PATIENCE_S)
            self._unjudged_s += passed_s
            self._running_s += passed_s
        self._doubted_s = min(self._doubted_s, report.utc_s)  # the clock may have been set back
        if report.lat is None:
            self._doubted_s = report.utc_s
            return False
        if self._trail.add(report):
            self._doubted_s, self._has_leapt = report.utc_s, not self._trail.leapt_back
            return False
        if not self._leads(report.utc_s):
            return False
        self._sent_s, self.clock_error_s = report.utc_s, self._trail.clock_error_s
        return True

    def _leads(self, at_s: float) -> bool:
        fix = self._fix
        if fix is None or fix.gps is None:
            return self._running_s > FIRST_WAIT_S and not self._is_accused
        # Stations are heard, so the first FM fix is about to come.
        is_first_fix_near = self._fixed_s == -math.inf and any(s.tdoa_ns is not None for s in fix.stations)
        if is_first_fix_near and self._sent_s == -math.inf and self._running_s <= FIRST_WAIT_S:
            return False
        # Without FM, a verdict would know no more than the trail here does.
        if self._unjudged_s > PATIENCE_S + 2 * self._interval_s or abs(at_s - self._fixed_s) > TELLING_S:
            return not self._is_accused
        return fix.gps.leader == "gps" and (utc_of(fix) or 0.0) >= self._doubted_s

    def stand_in(self) -> Fix | None:
        """The latest fix, once, when the GPS says that it has none. A verdict comes an epoch later."""
        fix, report = self._fix, self._last_report
        if not (fix and fix.gps and report) or report.lat is not None or (at_s := utc_of(fix)) is None:
            return None
        is_trusted = fix.status == "ok" and fix.gps.leader == "gps" and fix.gps.state != "suspect"
        if not is_trusted or at_s <= max(self._sent_s, report.utc_s - STALE_S):
            return None
        self._sent_s = at_s
        return fix

    def to_state(self, fix: Fix) -> Fix | None:
        """This epoch as it is to be stated: not while the GPS leads, and with no place if nobody does."""
        earlier, self._fix = self._fix, fix
        if fix.gps is None or (at_s := utc_of(fix)) is None:
            return fix
        if earlier:
            self._interval_s = min(abs(fix.elapsed_s - earlier.elapsed_s), self._unjudged_s)
        before, self._unjudged_s = earlier and earlier.gps, 0.0
        self._has_leapt &= at_s < self._doubted_s
        if fix.status == "ok":
            self._fixed_s = at_s
        # When the lead returns to the GPS, its report of this epoch has been held back already.
        handing_back = before and before.leader == "fm" and fix.gps.state == "agrees"
        # A program takes a time that goes back for a fault.
        if 0 < self._sent_s - at_s < VERDICT_S:
            return None
        if fix.gps.leader == "gps" and not handing_back:
            return self.stand_in()
        return fix if fix.gps.leader else withheld(fix, fix.gps.reason)
