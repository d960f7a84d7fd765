"""A GPS's log as the reports that a live one would have given."""

import math
from itertools import pairwise
from pathlib import Path

import numpy as np

from fmfix.files.gps_log import read_points
from fmfix.files.nmea_log import Point
from fmfix.files.truth import between_m, missing_s
from fusion.events import GpsReport
from fusion.spoofing.trail import CLOCK_SLACK_S, FASTEST_M_S, apart_m

MOVING_M_S = 3.0


def _time_leapt(before: Point, last: Point, point: Point, step_s: float) -> bool:
    """The time leaps, while the place goes on as if one step had passed. A gap would move a moving place."""
    leap_s, speed_m_s = point[0] - last[0] - step_s, between_m(before, last) / step_s
    if leap_s < -CLOCK_SLACK_S:
        return between_m(last, point) < FASTEST_M_S * step_s
    went_on_m = np.hypot(*(apart_m(last[1:], point[1:]) - apart_m(before[1:], last[1:])))
    return bool(leap_s > 2 * CLOCK_SLACK_S and speed_m_s > MOVING_M_S and went_on_m < speed_m_s * step_s)


def logged_reports(path: Path, start_s: float) -> list[GpsReport]:
    """`start_s` is when the signals begin.

    A log has no clock but the GPS's. Where that one leaps, its reports are dated by their order.
    """
    points = read_points(path)
    step_s = float(np.median([b[0] - a[0] for a, b in pairwise(points)] or [1.0])) or 1.0
    if step_s < 0:
        points, step_s = points[::-1], -step_s
    lacking_s, ahead_s, reports = float(missing_s(start_s, points[0][0])), 0.0, []
    for k, (own_s, lat, lon) in enumerate(points):
        if k > 1 and _time_leapt(points[k - 2], points[k - 1], points[k], step_s):
            ahead_s += own_s - points[k - 1][0] - step_s
        elif k and ahead_s and math.isclose(own_s - points[k - 1][0], -ahead_s, abs_tol=CLOCK_SLACK_S):
            ahead_s = 0.0  # it has come back to the true time
        reports.append(
            GpsReport(utc_s=own_s + lacking_s - ahead_s, own_utc_s=own_s + lacking_s, lat=lat, lon=lon)
        )
    return sorted(reports, key=lambda report: report.utc_s)
