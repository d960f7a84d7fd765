"""A GPS's latest places, and the faults that they show without any help from FM."""

import math
from collections import deque
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fusion.gps import GpsReport

# Physics:
DEGREE_M = 111_195.0
LEAP_M = 70.0  # a street's echoes move a GPS by some 40 m at once, and no more than this
ACCELERATION_M_S2 = 8.0
FASTEST_M_S = 100.0  # unless it has been going faster
UNKNOWN_M_S = 300.0  # while there is only one place, and so no velocity
# Standard:
ROLLOVER_S = 1024 * 604_800  # GPS counts weeks in ten bits, and old receivers are that much early
# Design:
CLOCK_SLACK_S = 5.0  # a slow port delays a fix, and a cold receiver lacks the latest leap seconds
STEP_S = 0.8  # a velocity is taken over steps of at least this, or a fast receiver's noise would rule it
STEPS = 3  # their median ignores the one step in which an echo begins or ends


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


class GpsTrail:
    def __init__(self) -> None:
        self._latest: _Point | None = None
        self._steps: deque[_Point] = deque(maxlen=STEPS + 1)

    @property
    def velocity_m_s(self) -> np.ndarray | None:
        steps_m_s = [apart_m(a.place, b.place) / (b.at_s - a.at_s) for a, b in pairwise(self._steps)]
        return np.median(steps_m_s, axis=0) if steps_m_s else None

    def add(self, report: GpsReport) -> str:
        """Take a report that has a place. Returns what is plainly false in it, or an empty string."""
        assert report.lat is not None and report.lon is not None
        ahead_s = (
            0.0 if report.own_utc_s is None else math.remainder(report.own_utc_s - report.utc_s, ROLLOVER_S)
        )
        if abs(ahead_s) > CLOCK_SLACK_S:
            side = "ahead of" if ahead_s > 0 else "behind"
            return (
                f"its time is {abs(ahead_s):.0f} s {side} fmfix's; it is false, or this computer's clock is"
            )
        # Reports can come in bunches, so the steps between them are timed by the receiver.
        point = _Point(report.utc_s + ahead_s, (report.lat, report.lon))
        fault = self._leap(point)
        if fault or (self._latest and not 0 <= point.at_s - self._latest.at_s < CLOCK_SLACK_S):
            self._steps.clear()
        if not self._steps or point.at_s - self._steps[-1].at_s >= STEP_S:
            self._steps.append(point)
        self._latest = point
        return fault

    def _leap(self, point: _Point) -> str:
        if self._latest is None:
            return ""
        seconds, step_m = abs(point.at_s - self._latest.at_s), apart_m(self._latest.place, point.place)
        if (velocity_m_s := self.velocity_m_s) is None:
            beyond_m = np.hypot(*step_m) - UNKNOWN_M_S * seconds
        else:
            swerve_m = np.hypot(*(step_m - velocity_m_s * seconds)) - ACCELERATION_M_S2 * seconds**2 / 2
            fastest_m_s = max(FASTEST_M_S, 1.2 * np.hypot(*velocity_m_s))
            beyond_m = max(swerve_m, np.hypot(*step_m) - fastest_m_s * seconds)
        if beyond_m < LEAP_M:
            return ""
        return f"it leapt {distance_text(np.hypot(*step_m))} in {max(1.0, seconds):.0f} s"
