"""A GPS's latest places, and the faults that they show without any help from FM."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from fusion.events import GpsReport
from fusion.site import DEGREE_M

# Physics:
LEAP_M = 70.0  # a street's echoes move a GPS by some 40 m at once, and no more than this
WANDER_M = 250.0  # real receivers with three or four satellites leap about within this
ACCELERATION_M_S2 = 8.0
FASTEST_M_S = 100.0  # no GPS is taken to move faster, unless it has been doing so
UNKNOWN_M_S = 300.0  # while there is only one place, and so no velocity
# Standard:
DAY_S = 86_400
ROLLOVER_S = 1024 * 604_800  # GPS counts weeks in ten bits, and old receivers are that much early
# Design:
CLOCK_SLACK_S = 5.0  # a slow port delays a fix, and a cold receiver lacks the latest leap seconds
STEP_S = 0.8  # a velocity is taken over steps of at least this, or a fast receiver's noise would rule it
STEPS = 3  # their median ignores the one step in which an echo begins or ends
FIRST_POINTS = 3
UNDONE_SHARE = 0.25  # leaps whose sum is under this share of the last one have undone each other


def apart_m(origin: tuple[float, float], place: tuple[float, float]) -> np.ndarray:
    """East and north from one lat and lon to another. Good to half a percent, which a check can bear."""
    east_deg = (place[1] - origin[1] + 180) % 360 - 180
    middle_lat = (origin[0] + place[0]) / 2
    return DEGREE_M * np.array([east_deg * math.cos(math.radians(middle_lat)), place[0] - origin[0]])


def distance_text(length_m: float) -> str:
    return f"{length_m:.0f} m" if length_m < 1000 else f"{length_m / 1000:.1f} km"


@dataclass(frozen=True, slots=True)
class _Point:
    at_s: float
    place: tuple[float, float]
    radius95_m: float


class GpsTrail:
    def __init__(self) -> None:
        self._latest: _Point | None = None
        self._points = 0
        self._step_start: _Point | None = None
        self._steps_m_s: deque[np.ndarray] = deque(maxlen=STEPS)
        self._stepped_s = -math.inf  # when the last of them ended
        self._clock: int | None = None
        self._ahead_s = 0.0  # of the GPS's time over the fixes', in its last report with a sound time
        self._leapt_m = np.zeros(2)  # the sum of its leaps
        self.leapt_back = False  # its last leap left it near its own track, or took it back there

    @property
    def velocity_m_s(self) -> np.ndarray | None:
        return np.median(self._steps_m_s, axis=0) if self._steps_m_s else None

    @property
    def clock_error_s(self) -> float:
        """What the fixes' time lacks of the GPS's, if that is plainly more than a report's delay."""
        return self._ahead_s if abs(self._ahead_s) > CLOCK_SLACK_S else 0.0

    def forget_leaps(self) -> None:
        self._leapt_m = np.zeros(2)

    def add(self, report: GpsReport) -> str:
        """Take a report that has a place. Returns what is plainly false in it, or an empty string."""
        assert report.lat is not None and report.lon is not None
        self.leapt_back = False
        if fault := self._time_step(report):
            return fault
        # Reports can come in bunches, so the steps between them are timed by the receiver.
        point = _Point(report.utc_s + self._ahead_s, (report.lat, report.lon), report.radius95_m)
        fault, start = self._leap(point), self._step_start
        if not 0 <= point.at_s - self._stepped_s < 2 * CLOCK_SLACK_S:
            self._steps_m_s.clear()
        if fault or start is None or not 0 <= point.at_s - start.at_s < CLOCK_SLACK_S + STEP_S:
            self._step_start = point
        elif point.at_s - start.at_s >= STEP_S:
            self._steps_m_s.append(apart_m(start.place, point.place) / (point.at_s - start.at_s))
            self._step_start, self._stepped_s = point, point.at_s
        self._latest, self._points = point, self._points + 1
        return fault

    def _time_step(self, report: GpsReport) -> str:
        """A constant difference of the two times shows a host's wrong clock. Only a step is false."""
        if report.own_utc_s is None:
            return ""
        ahead_s = math.remainder(report.own_utc_s - report.utc_s, ROLLOVER_S)
        # Whole days do not count, because some sentences give a time of day and no date.
        step_s = math.remainder(ahead_s - self._ahead_s, DAY_S)
        if report.clock == self._clock and min(abs(step_s), abs(ahead_s)) > CLOCK_SLACK_S:
            return f"its time has leapt {abs(step_s):.0f} s {'ahead' if step_s > 0 else 'back'}"
        self._clock, self._ahead_s = report.clock, ahead_s
        return ""

    def _leap(self, point: _Point) -> str:
        if self._latest is None:
            return ""
        seconds, step_m = abs(point.at_s - self._latest.at_s), apart_m(self._latest.place, point.place)
        if (velocity_m_s := self.velocity_m_s) is None:
            leap_m = step_m
            beyond_m = np.hypot(*step_m) - UNKNOWN_M_S * seconds
        else:
            leap_m = step_m - velocity_m_s * seconds
            swerve_m = np.hypot(*leap_m) - ACCELERATION_M_S2 * seconds**2 / 2
            fastest_m_s = max(FASTEST_M_S, 1.2 * np.hypot(*velocity_m_s))
            beyond_m = max(swerve_m, np.hypot(*step_m) - fastest_m_s * seconds)
        # A receiver that has just found its satellites moves far, but it states a wide radius too.
        if beyond_m < max(LEAP_M, point.radius95_m + self._latest.radius95_m):
            return ""
        # A receiver's very first places may be the outliers, so a leap from them goes back to the truth.
        self._leapt_m = self._leapt_m + leap_m if self._points > FIRST_POINTS else np.zeros(2)
        self.leapt_back = bool(np.hypot(*self._leapt_m) < max(WANDER_M, UNDONE_SHARE * np.hypot(*leap_m)))
        return f"it leapt {distance_text(np.hypot(*step_m))} in {max(1.0, seconds):.0f} s"
