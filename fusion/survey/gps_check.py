"""Judge the GPS beside a mobile by that mobile's FM fixes.

It needs only the fixes, so it also serves a mobile whose fixes a server computes.
"""

import math
from collections import deque

import numpy as np

from fusion.fix import ELLIPSE_SIGMAS, Ellipse, Fix, GpsState, GpsVerdict, utc_of
from fusion.gps import GpsReport
from fusion.survey.gps_trail import DEGREE_M, GpsTrail, apart_m, distance_text

# Physics:
GPS_SIGMA_M = 8.0  # of a sound receiver in a town, on each axis
TIMING_SIGMA_S = 0.5  # between its reports and the fixes
ECHO_M = 50.0  # what a street adds for a few seconds,
ECHO_S = 6.0  # which are fewer than these
SPEED_SLACK_M_S = 4.0  # the two speeds are of different seconds, and a car brakes hard
SAME_DEG = 1.2e-8  # NMEA's last digit
# Design: distances are in radii of the two places' errors together.
STRAYING_RADII = 1.6  # suspect if it lasts
FALSE_RADII = 2.5  # suspect at once, if a street's echo cannot explain the rest
EARN_BACK_S = 20.0
SILENT_S = 2.5


class GpsCheck:
    def __init__(self) -> None:
        self._waiting: deque[GpsReport] = deque()  # those that are later than the last fix
        self._trail = GpsTrail()
        self._latest: GpsReport | None = None
        self._period_s = 1.0
        self._own_places: deque[tuple[float, float]] = deque(maxlen=30)
        self._suspicion = ""  # it stands until the GPS has earned its way back
        self._straying_since_s: float | None = None
        self._close_since_s: float | None = None
        self.judged: list[GpsReport] = []  # the reports that the last verdict took in

    @property
    def straying(self) -> bool:
        """It disagrees, though perhaps not yet for long enough to be suspect."""
        return self._straying_since_s is not None

    def take(self, report: GpsReport) -> None:
        self._waiting.append(report)

    def judge(self, fix: Fix) -> GpsVerdict:
        """By the reports up to the fix's instant, so that a replay knows no more than the car did."""
        if (at_s := utc_of(fix)) is None:
            self._waiting.clear()
            return GpsVerdict(state="lost", reason="the signals have no date to compare its fixes by")
        if fix.lat is not None and fix.lon is not None:
            self._own_places.append((fix.lat, fix.lon))
        self._catch_up(at_s)
        report = self._latest
        silent = report is None or at_s - report.utc_s > SILENT_S * self._period_s
        if report is None or report.lat is None or report.lon is None or silent:
            self._close_since_s = self._straying_since_s = None
            return GpsVerdict(state="lost", reason=(report and report.trouble) or "it is silent")

        velocity_m_s = self._trail.velocity_m_s
        lat, lon = _carried((report.lat, report.lon), velocity_m_s, at_s - report.utc_s)
        distance_m = None
        # After a stall, a fix can be older than reports that have been judged already.
        if fix.lat is None or fix.lon is None or report.utc_s - at_s > SILENT_S:
            self._close_since_s = None
        else:
            off_m = apart_m((fix.lat, fix.lon), (lat, lon))
            distance_m = round(float(np.hypot(*off_m)), 1)
            self._compare(fix, at_s, off_m, velocity_m_s)
        state, reason = self._state(distance_m)
        return GpsVerdict(
            state=state,
            reason=reason,
            lat=round(lat, 8),
            lon=round(lon, 8),
            apart_m=distance_m,
            radius95_m=report.radius95_m,
        )

    def _catch_up(self, at_s: float) -> None:
        self.judged = []
        while self._waiting and self._waiting[0].utc_s <= at_s + 1e-3:
            report = self._waiting.popleft()
            if self._is_own(report):
                report = GpsReport(
                    utc_s=report.utc_s, trouble="this source is fmfix's own output; name the GPS itself"
                )
            if report.lat is not None:
                if self._latest and self._latest.lat is not None:
                    # Some loggers keep only every few seconds, and that is no silence.
                    self._period_s += (
                        min(max(report.utc_s - self._latest.utc_s, 1.0), 5.0) - self._period_s
                    ) / 4
                fault = self._trail.add(report)
                # A log may begin long before the signals, and what it did then is not judged.
                if fault and at_s - report.utc_s < EARN_BACK_S:
                    self._suspect(fault)
                self.judged.append(report)
            self._latest = report

    def _is_own(self, report: GpsReport) -> bool:
        if report.lat is None or report.lon is None:
            return False
        return any(
            abs(report.lat - lat) < SAME_DEG and abs(report.lon - lon) < SAME_DEG
            for lat, lon in self._own_places
        )

    def _suspect(self, reason: str) -> None:
        self._suspicion, self._close_since_s = reason, None

    def _compare(self, fix: Fix, at_s: float, off_m: np.ndarray, velocity_m_s: np.ndarray | None) -> None:
        assert fix.ellipse is not None
        covariance_m2 = _covariance_m2(fix.ellipse) + GPS_SIGMA_M**2 * np.eye(2)
        if velocity_m_s is not None:
            covariance_m2 += TIMING_SIGMA_S**2 * np.outer(velocity_m_s, velocity_m_s)
        radii = math.sqrt(off_m @ np.linalg.solve(covariance_m2, off_m)) / ELLIPSE_SIGMAS
        distance_m = float(np.hypot(*off_m))
        objection = _speed_objection(fix, velocity_m_s)
        if radii > STRAYING_RADII:
            objection = f"it is {distance_text(distance_m)} from the FM fix"
        if not objection:
            self._straying_since_s = None
            self._close_since_s = at_s if self._close_since_s is None else self._close_since_s
            if at_s - self._close_since_s >= EARN_BACK_S:
                self._suspicion = ""
            return
        self._close_since_s = None
        self._straying_since_s = at_s if self._straying_since_s is None else self._straying_since_s
        plainly = radii * (distance_m - ECHO_M) > FALSE_RADII * distance_m
        if plainly or self._suspicion or at_s - self._straying_since_s >= ECHO_S:
            if not fix.checked:
                objection = f"the two disagree: {objection}. That fix is unchecked, so either may be wrong"
            self._suspect(objection)

    def _state(self, distance_m: float | None) -> tuple[GpsState, str]:
        if self._suspicion and self._close_since_s is not None:
            return (
                "suspect",
                f"it agrees now, and must go on so for {EARN_BACK_S:.0f} s. Before, {self._suspicion}",
            )
        if self._suspicion:
            return "suspect", self._suspicion
        if distance_m is None:
            return "unchecked", "there is no FM fix to check it by"
        return "agrees", f"it is {distance_text(distance_m)} from the FM fix"


def _carried(
    place: tuple[float, float], velocity_m_s: np.ndarray | None, seconds: float
) -> tuple[float, float]:
    if velocity_m_s is None:
        return place
    east_deg, north_deg = (velocity_m_s * seconds / DEGREE_M).tolist()
    lon = place[1] + east_deg / max(1e-3, math.cos(math.radians(place[0])))
    return min(90.0, max(-90.0, place[0] + north_deg)), (lon + 180) % 360 - 180


def _covariance_m2(ellipse: Ellipse) -> np.ndarray:
    east, north = math.sin(math.radians(ellipse.bearing_deg)), math.cos(math.radians(ellipse.bearing_deg))
    axes_m = np.array([[east, north], [north, -east]]) * [ellipse.semi_major_m, ellipse.semi_minor_m]
    return axes_m @ axes_m.T / ELLIPSE_SIGMAS**2


def _speed_objection(fix: Fix, velocity_m_s: np.ndarray | None) -> str:
    """The speed shows a frozen place long before the distance does."""
    if velocity_m_s is None or fix.speed_m_s is None or fix.speed95_m_s is None:
        return ""
    speed_m_s = float(np.hypot(*velocity_m_s))
    if abs(speed_m_s - fix.speed_m_s) < 2 * fix.speed95_m_s + SPEED_SLACK_M_S:
        return ""
    moves = "stands still" if speed_m_s < 1 else f"moves at {speed_m_s:.0f} m/s"
    return f"it {moves}, while the FM fix moves at {fix.speed_m_s:.0f} m/s"
