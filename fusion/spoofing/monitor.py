"""Judge the GPS beside a mobile by that mobile's FM fixes, and decide which of the two leads.

A disagreement shows that one of the two is wrong, and not which. On a first day it is nearly always fmfix,
through a mistake in its installation. So a disagreement is only a dispute, in which the GPS keeps the lead.
The GPS is convicted, and loses the lead, only on evidence against itself: it leaps, its time steps, or it
leaves a checked FM fix of an installation that has agreed with a GPS before.

This needs only the fixes, so it also serves a mobile whose fixes a server computes.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fusion.events import GpsReport, WheelSpeed
from fusion.fix import ELLIPSE_SIGMAS, Fix, GpsState, GpsVerdict, Leader, utc_of
from fusion.position.raim import FASTEST_M_S, reach_m
from fusion.position.solver import radius95_m
from fusion.site import DEGREE_M, Site
from fusion.spoofing.trail import GpsTrail, apart_m, distance_text
from fusion.spoofing.wheels import Wheels, WheelWitness

# Physics:
GPS_SIGMA_M = 8.0  # of a sound receiver in a town, on each axis
TIMING_SIGMA_S = 0.5  # of the time between a GPS's reports and the fixes
ECHO_M = 50.0  # a street's echoes move a sound GPS by up to this,
ECHO_S = 6.0  # for up to this long
SPEED_SLACK_M_S = 4.0  # the two speeds are of different seconds, and a car brakes hard
STANDING_M_S = 1.0  # a slower GPS's course is noise
SAME_DEG = 1.2e-8  # NMEA's last digit
# Design: distances are in radii of the two places' errors together.
STRAYING_RADII = 1.6  # a GPS that stays further off than this is suspect
FALSE_RADII = 2.5  # suspect at once, if a street's echo cannot explain the rest
AGREEMENT_S = 4.0  # a GPS vouches for the installation if it stays within one radius for this long
SHARPER_SHARE = 0.9  # a later agreement replaces the last one if its radius is under this share of that one's
EARN_BACK_S = 20.0
FIRST_CHECK_S = 5.0  # at the start, a GPS that strays waits this long for an FM fix that could convict it
LONGEST_PERIOD_S = 10.0  # between two fixes of a receiver that saves power
OVERDUE_PERIODS, SILENT_PERIODS = 1.3, 2.5  # without a report for so long, FM fills in, and the GPS is lost
MIRROR_SHARE = 0.25  # of their distance: how near the reference the middle of two mirrored places lies


@dataclass(frozen=True, slots=True)
class _Offset:
    """Of the GPS from an FM fix, east and north, with the covariance of the two places together."""

    off_m: np.ndarray
    covariance_m2: np.ndarray

    @property
    def distance_m(self) -> float:
        return float(np.hypot(*self.off_m))

    @property
    def radius_m(self) -> float:
        return radius95_m(self.covariance_m2)

    @property
    def radii(self) -> float:
        return math.sqrt(self.off_m @ np.linalg.solve(self.covariance_m2, self.off_m)) / ELLIPSE_SIGMAS

    def change_from(self, earlier: "_Offset") -> "_Offset":
        """A mistake in the installation moves every fix alike, so it cancels here."""
        return _Offset(self.off_m - earlier.off_m, self.covariance_m2 + earlier.covariance_m2)


class GpsMonitor:
    """It outlives any one engine and link, so that a suspicion does too."""

    def __init__(self, mobile: str = "", heard: Callable[[GpsReport], None] | None = None) -> None:
        """Without `mobile`, it is the one that the reports name, or else the first that is heard.

        `heard` gets every report.
        """
        self._mobile = mobile
        self._heard = heard
        self._site: Site | None = None
        self.reported = False
        self.wheels = Wheels()
        self._witness = WheelWitness(self.wheels)
        self.judged_reports: list[GpsReport] = []  # those with a place that the last verdict took in

        self._waiting: deque[GpsReport] = deque()  # those that are later than the last fix
        self._latest: GpsReport | None = None
        self._trail = GpsTrail()
        self._periods_s: deque[float] = deque(maxlen=3)
        self._own_places: deque[tuple[float, float]] = deque(maxlen=60)

        self._conviction = ""  # evidence against the GPS. It stands until the GPS has earned its way back
        self._by_wheels = ""  # the last such evidence that the wheels gave
        self._by_trail = ""  # and that its own leaps gave, if there was no other
        self._dispute = ""  # likewise, a disagreement that shows neither to be wrong
        self._drifted = False  # the two had agreed before that disagreement, but the FM fix was unchecked
        self._agreement: _Offset | None = None  # the sharpest of this drive
        self._earlier_agreement: _Offset | None = None
        self._last_protected: Fix | None = None

        self._began_s: float | None = None
        self._straying_since_s: float | None = None
        self._close_since_s: float | None = None
        self._within_since_s: float | None = None

    def set_site(self, site: Site) -> None:
        """What the GPS has shown of one installation says nothing of another. Its own faults stand."""
        if site != self._site:
            self._site, self._dispute = site, ""
            self._agreement = self._earlier_agreement = self._last_protected = None

    def follows(self, mobile: str) -> bool:
        """Whether the GPS is beside this mobile, which has been heard."""
        self._mobile = self._mobile or mobile
        return mobile == self._mobile

    @property
    def straying(self) -> bool:
        """It disagrees, though perhaps not yet for long enough to be suspect."""
        return self._straying_since_s is not None

    def has_strayed(self, at_s: float) -> bool:
        """For longer than the two speeds differ when a car brakes."""
        return self._straying_since_s is not None and at_s - self._straying_since_s >= ECHO_S / 2

    @property
    def agreed_m(self) -> float | None:
        """The most that the installation can be off, by its best agreement with a GPS on any drive."""
        agreement = self._best_agreement
        return round(agreement.distance_m + agreement.radius_m, 1) if agreement else None

    def recall_agreement(self, agreed_m: float | None) -> None:
        """Of an earlier drive with the same installation."""
        self._earlier_agreement = None
        if agreed_m is not None:
            self._earlier_agreement = _Offset(np.zeros(2), (agreed_m / ELLIPSE_SIGMAS) ** 2 * np.eye(2))

    @property
    def _best_agreement(self) -> _Offset | None:
        known = [agreement for agreement in (self._agreement, self._earlier_agreement) if agreement]
        return min(known, key=lambda agreement: agreement.radius_m, default=None)

    @property
    def _period_s(self) -> float:
        """Between two reports. One that is missed does not lengthen it."""
        return min(self._periods_s, default=1.0)

    def add_report(self, report: GpsReport) -> None:
        self._mobile, self.reported = self._mobile or report.mobile, True
        # A report that was dated by a clock which has since been set back must not hold up the later ones.
        while self._waiting and self._waiting[-1].utc_s > report.utc_s:
            self._waiting.pop()
        self._waiting.append(report)
        if self._heard:
            self._heard(report)

    def add_speed(self, speed: WheelSpeed) -> None:
        self._mobile = self._mobile or speed.mobile
        self.wheels.add(speed)

    def note_own_place(self, fix: Fix) -> None:
        """A GPS that gives this very place is fmfix's own output, fed back."""
        if fix.lat is not None and fix.lon is not None:
            self._own_places.append((fix.lat, fix.lon))

    def judged(self, fix: Fix) -> Fix:
        """With its verdict, if it is of the mobile beside the GPS."""
        if fix.stations:
            self.follows(fix.mobile)
        if self.reported and self._mobile in ("", fix.mobile):
            return replace(fix, gps=self._verdict(fix))
        return fix

    def _verdict(self, fix: Fix) -> GpsVerdict:
        """By the reports up to the fix's instant, so that a replay knows no more than the car did."""
        if (at_s := utc_of(fix)) is None:
            self._waiting.clear()
            return GpsVerdict(state="lost", reason="the signals have no date to compare it by", leader="fm")
        self.note_own_place(fix)
        self._catch_up(fix, at_s)
        if self._began_s is None:
            self._began_s = at_s

        report = self._latest
        periods = (at_s - report.utc_s) / self._period_s if report else math.inf
        if report is None or report.lat is None or report.lon is None or periods > SILENT_PERIODS:
            self._close_since_s = self._within_since_s = self._straying_since_s = None
            self._note_protected(fix)
            reason = (report and report.trouble) or "it is silent"
            if self._fm_may_lead(fix):
                return GpsVerdict(state="lost", reason=reason, leader="fm")
            return GpsVerdict(state="lost", reason=f"{reason}. Before, {self._dispute}")

        place = _carried((report.lat, report.lon), self._trail.velocity_m_s, at_s - report.utc_s)
        distance_m = None
        # After a stall, a fix can be older than reports that have been judged already.
        if fix.lat is None or periods < -SILENT_PERIODS:
            self._close_since_s = self._within_since_s = None
        else:
            distance_m = round(self._compare(fix, at_s, place), 1)
        if distance_m is None or (self.straying and not fix.checked):
            self._check_reach(report.utc_s, (report.lat, report.lon))
        if distance_m is not None and (self._conviction or not self.straying):
            self._note_protected(fix)
        self._hear_witness(by_fm=distance_m is not None)

        state, reason = self._state(distance_m)
        return GpsVerdict(
            state=state,
            reason=reason,
            lat=round(place[0], 8),
            lon=round(place[1], 8),
            apart_m=distance_m,
            radius95_m=report.radius95_m,
            **self._motion(report),
            leader=self._leader(fix, at_s, state, overdue=periods > OVERDUE_PERIODS),
        )

    def _motion(self, report: GpsReport) -> dict[str, Any]:
        """As the GPS states it, or else as its places show it."""
        speed_m_s, course_deg = report.speed_m_s, report.course_deg
        if speed_m_s is None and (velocity_m_s := self._trail.velocity_m_s) is not None:
            speed_m_s, course_deg = math.hypot(*velocity_m_s), math.degrees(math.atan2(*velocity_m_s))
        if speed_m_s is None:
            return {}
        is_moving = speed_m_s > STANDING_M_S and course_deg is not None
        return {
            "speed_m_s": round(speed_m_s, 2),
            "course_deg": round(course_deg or 0.0, 1) % 360 if is_moving else None,
        }

    def _hear_witness(self, by_fm: bool) -> None:
        """The wheels convict only while FM cannot judge, and acquit only of what they have charged."""
        objection = self._witness.objection
        if objection and not by_fm and self._conviction in ("", self._by_wheels):
            self._by_wheels = objection
            self._convict(objection)
        elif not objection and not by_fm and self._conviction and self._conviction == self._by_wheels:
            self._acquit()

    def _leader(self, fix: Fix, at_s: float, state: GpsState, overdue: bool) -> Leader | None:
        if self._conviction:
            return "fm" if self._fm_may_lead(fix) else None
        assert self._began_s is not None
        if self.straying and self._earlier_agreement and 0 <= at_s - self._began_s < FIRST_CHECK_S:
            return None
        # A missed report is filled in, if the FM fix is nearer the truth than the GPS's old place may be.
        sharp = fix.radius95_m is not None and fix.radius95_m < FASTEST_M_S * self._period_s
        if overdue and sharp and state == "agrees" and self._best_agreement:
            return "fm"
        return "gps"

    def _fm_may_lead(self, fix: Fix) -> bool:
        """A fix that a sound GPS has contradicted is no better than none."""
        return not self._dispute or (self._drifted and fix.checked)

    def _catch_up(self, fix: Fix, at_s: float) -> None:
        self.judged_reports = []
        while self._waiting and self._waiting[0].utc_s <= at_s + 1e-3:
            report, latest = self._waiting.popleft(), self._latest
            if self._is_own(report):
                trouble = "this source is fmfix's own output; name the GPS itself"
                report = GpsReport(utc_s=report.utc_s, clock=report.clock, trouble=trouble)
            if latest and latest.clock != report.clock:
                self._close_since_s = self._within_since_s = self._straying_since_s = None
                self._last_protected = None
            if report.lat is not None:
                if latest and latest.lat is not None:
                    # Some receivers give a fix only every few seconds, and that is no silence.
                    self._periods_s.append(min(max(report.utc_s - latest.utc_s, 1.0), LONGEST_PERIOD_S))
                self._check_trail(report, fix, at_s)
                self._witness.add(report)
                self.judged_reports.append(report)
            self._latest = report

    def _check_trail(self, report: GpsReport, fix: Fix, at_s: float) -> None:
        if not (fault := self._trail.add(report)):
            return
        # A log may begin long before the signals, and what it did then is not judged.
        if at_s - report.utc_s >= EARN_BACK_S:
            self._trail.forget_leaps()
        elif self._trail.leapt_back and (fix.lat is None or not self._fm_may_lead(fix)):
            # No FM fix can vouch for its return, and one outlier must not take the GPS away for good.
            if self._conviction in ("", self._by_trail):
                self._acquit()
        else:
            self._by_trail = fault if self._conviction in ("", self._by_trail) else ""
            self._convict(fault)

    def _is_own(self, report: GpsReport) -> bool:
        if report.lat is None or report.lon is None:
            return False
        return any(
            abs(report.lat - lat) < SAME_DEG and abs(report.lon - lon) < SAME_DEG
            for lat, lon in self._own_places
        )

    def _convict(self, reason: str) -> None:
        self._conviction, self._close_since_s = reason, None

    def _acquit(self) -> None:
        self._conviction = ""
        self._trail.forget_leaps()

    def _compare(self, fix: Fix, at_s: float, place: tuple[float, float]) -> float:
        """Returns the distance between the two."""
        assert fix.lat is not None and fix.lon is not None and fix.ellipse is not None
        covariance_m2 = fix.ellipse.covariance_m2 + GPS_SIGMA_M**2 * np.eye(2)
        if (velocity_m_s := self._trail.velocity_m_s) is not None:
            covariance_m2 += TIMING_SIGMA_S**2 * np.outer(velocity_m_s, velocity_m_s)
        offset = _Offset(apart_m((fix.lat, fix.lon), place), covariance_m2)
        objection = _speed_objection(fix, velocity_m_s)
        if offset.radii > STRAYING_RADII:
            objection = f"it is {distance_text(offset.distance_m)} from the FM fix"
        if not objection:
            self._agree(at_s, offset)
            return offset.distance_m

        self._close_since_s = self._within_since_s = None
        if self._straying_since_s is None:
            self._straying_since_s = at_s
        plainly = offset.radii * (offset.distance_m - ECHO_M) > FALSE_RADII * offset.distance_m
        if self._conviction:
            self._convict(objection if fix.checked else self._conviction)
        elif plainly or self._dispute or at_s - self._straying_since_s >= ECHO_S:
            self._blame(fix, offset, objection)
        return offset.distance_m

    def _agree(self, at_s: float, offset: _Offset) -> None:
        self._straying_since_s = None
        if self._close_since_s is None:
            self._close_since_s = at_s
        if at_s - self._close_since_s >= EARN_BACK_S:
            self._acquit()
            self._dispute = ""
        if self._conviction or self._dispute:
            self._within_since_s = None
            return
        if offset.radii > 1 or self._within_since_s is None:
            self._within_since_s = at_s
        # A standing mobile keeps its error, which may lie just beyond one radius.
        vouches = at_s - self._within_since_s >= AGREEMENT_S or at_s - self._close_since_s >= 2 * AGREEMENT_S
        if vouches and (
            self._agreement is None or offset.radius_m < SHARPER_SHARE * self._agreement.radius_m
        ):
            self._agreement = offset

    def _blame(self, fix: Fix, offset: _Offset, objection: str) -> None:
        """The two disagree plainly, or have for long enough."""
        agreement = self._best_agreement
        swapped = self._agreement is None and self._is_mirrored(fix, offset)
        self._drifted = not swapped and agreement is not None and offset.change_from(agreement).radii > 1
        if self._drifted and fix.checked:
            self._dispute = ""
            self._convict(objection)
        elif swapped:
            self._dispute = f"{objection}, which mirrors it in the reference; the dongles seem to be swapped"
        elif self._drifted:
            self._dispute = f"the two disagree: {objection}. That fix is unchecked, so either may be wrong"
        else:
            self._dispute = (
                f"the two disagree: {objection}, and they have never agreed better. If the GPS is right,"
                " check the reference's place in the site file, and that the dongles are not swapped"
            )

    def _is_mirrored(self, fix: Fix, offset: _Offset) -> bool:
        if self._site is None or fix.lat is None or fix.lon is None:
            return False
        reference = self._site.reference
        middle_m = apart_m((reference.lat, reference.lon), (fix.lat, fix.lon)) + offset.off_m / 2
        return bool(np.hypot(*middle_m) < MIRROR_SHARE * offset.distance_m)

    def _note_protected(self, fix: Fix) -> None:
        if (fix.checked or fix.protection_m) and self._fm_may_lead(fix):
            self._last_protected = fix

    def _check_reach(self, at_s: float, place: tuple[float, float]) -> None:
        """A fix that one wrong mast cannot have moved far still rules out the places beyond its reach."""
        fix, agreed_m = self._last_protected, self.agreed_m
        if fix is None or agreed_m is None or not self._fm_may_lead(fix):
            return
        assert fix.lat is not None and fix.lon is not None and fix.radius95_m is not None
        seconds = abs(at_s - (utc_of(fix) or 0.0))
        fastest_m_s = FASTEST_M_S if fix.speed_m_s is None else fix.speed_m_s + (fix.speed95_m_s or 0.0)
        slack_m = max(STRAYING_RADII * fix.radius95_m, fix.protection_m or 0.0) + agreed_m + ECHO_M
        distance_m = float(np.hypot(*apart_m((fix.lat, fix.lon), place)))
        if distance_m > reach_m(fastest_m_s, seconds) + slack_m:
            self._dispute = ""
            self._convict(
                f"it is {distance_text(distance_m)} from the FM fix of {seconds:.0f} s ago,"
                " which is beyond reach"
            )

    def _state(self, distance_m: float | None) -> tuple[GpsState, str]:
        if suspicion := self._conviction or self._dispute:
            if self._close_since_s is not None:
                suspicion = f"it agrees now, and must go on so for {EARN_BACK_S:.0f} s. Before, {suspicion}"
            return "suspect", suspicion
        remark = ""
        if error_s := self._trail.clock_error_s:
            remark = f". By its time, the server's clock is {abs(error_s):.0f} s off"
        if distance_m is None:
            return "unchecked", f"there is no FM fix to check it by{remark}"
        return "agrees", f"it is {distance_text(distance_m)} from the FM fix{remark}"


def _carried(
    place: tuple[float, float], velocity_m_s: np.ndarray | None, seconds: float
) -> tuple[float, float]:
    if velocity_m_s is None:
        return place
    east_deg, north_deg = (velocity_m_s * seconds / DEGREE_M).tolist()
    lon = place[1] + east_deg / max(1e-3, math.cos(math.radians(place[0])))
    return min(90.0, max(-90.0, place[0] + north_deg)), (lon + 180) % 360 - 180


def _speed_objection(fix: Fix, velocity_m_s: np.ndarray | None) -> str:
    """The speed shows a frozen place long before the distance does."""
    if velocity_m_s is None or fix.speed_m_s is None or fix.speed95_m_s is None:
        return ""
    speed_m_s = float(np.hypot(*velocity_m_s))
    if abs(speed_m_s - fix.speed_m_s) < 2 * fix.speed95_m_s + SPEED_SLACK_M_S:
        return ""
    moves = "stands still" if speed_m_s < 1 else f"moves at {speed_m_s:.0f} m/s"
    return f"it {moves}, while the FM fix moves at {fix.speed_m_s:.0f} m/s"
