"""A GPS's reports, one for each of its fixes: from the lines of a live one, or from its log."""

import json
import math
import re
from collections.abc import Collection
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from fmfix.files.gps_log import JSON_FAULTS, gpsd_place, read_points
from fmfix.files.nmea_log import KNOT_M_S, M_PER_HDOP, POSITIONS, Point, Sentence, on_day_of, sentences_in
from fmfix.files.truth import between_m, missing_s
from fusion.events import GpsReport
from fusion.spoofing.trail import CLOCK_SLACK_S, FASTEST_M_S, apart_m
from hardware.captures.times import parse_time_s

NO_FIX = "it has no fix; it may be jammed, or have no sky"
OWN_OUTPUT = "gpsd has only fmfix's own output; give it the GPS too"
OTHER_DEVICE_S = 1.5  # gpsd's next device is taken once the present one has given no place for this long

MOVING_M_S = 3.0


class LineReader:
    def __init__(self, own_ports: Collection[int] = ()) -> None:
        """`own_ports` are those of fmfix's own NMEA, which a gpsd may be reading as well."""
        self._own_ports = own_ports
        self._known = GpsReport(utc_s=0.0)  # what the other sentences of the latest fixes said
        self._dated_s: float | None = None
        self._placed_clock_s: float | None = None  # the GPS's own time in its last report with a place
        self._placed_s = -math.inf
        self._device: object = None
        self._sums = False
        self.understood_s = -math.inf  # when the last line came that made sense

    def report(self, line: str, utc_s: float) -> GpsReport | None:
        """`utc_s` is when the line arrived."""
        if line.startswith("{"):
            try:
                return self._of_gpsd(json.loads(line), utc_s)
            except JSON_FAULTS:
                return None
        reports = [self._of_sentence(sentence, utc_s) for sentence in sentences_in(line)]
        return next(filter(None, reports), None)

    def _of_sentence(self, sentence: Sentence, utc_s: float) -> GpsReport | None:
        # From a receiver that gives checksums, a sentence without one was cut short.
        if sentence.damaged or (self._sums and not sentence.summed):
            return None
        self._sums, self.understood_s = sentence.summed, utc_s
        self._dated_s = sentence.moment_s or self._dated_s
        self._note_details(sentence)
        if sentence.kind not in POSITIONS:
            return None
        place, clock_s = sentence.place, sentence.clock_s
        if place is None or clock_s is None:
            return self._unless_placed(NO_FIX, utc_s)
        own_s = on_day_of(self._dated_s or utc_s, clock_s)
        return self._once(replace(self._known, utc_s=utc_s, own_utc_s=own_s, lat=place[0], lon=place[1]))

    def _note_details(self, sentence: Sentence) -> None:
        if sentence.kind == "GGA":
            satellites, hdop = sentence.number(7, 0, 99), sentence.number(8, 0.01, 99)
            self._known = replace(
                self._known,
                satellites=None if satellites is None else int(satellites),
                radius95_m=round(M_PER_HDOP * (hdop or 1.0), 1),
                height_m=sentence.number(9, -1e3, 1e5),
            )
        elif sentence.kind == "RMC":
            knots = sentence.number(7, 0, 2e3)
            speed_m_s = None if knots is None else knots * KNOT_M_S
            self._known = replace(self._known, speed_m_s=speed_m_s, course_deg=sentence.number(8, 0, 360))

    def _of_gpsd(self, message: dict[str, Any], utc_s: float) -> GpsReport | None:
        self.understood_s = utc_s
        if message["class"] != "TPV":
            return None
        device = message.get("device")
        if (port := re.fullmatch(r"(?:tcp|udp)://.*:(\d+)", str(device))) and int(port[1]) in self._own_ports:
            return self._unless_placed(OWN_OUTPUT, utc_s) if self._device is None else None
        if device != self._device and utc_s - self._placed_s < OTHER_DEVICE_S:
            return None
        self._device = device
        if (place := gpsd_place(message)) is None:
            return self._unless_placed(NO_FIX, utc_s)

        def number(name: str, low: float, high: float) -> float | None:
            value = message.get(name)
            return float(value) if isinstance(value, int | float) and low <= value <= high else None

        report = GpsReport(
            utc_s=utc_s,
            own_utc_s=parse_time_s(str(message["time"])) if "time" in message else None,
            lat=place[0],
            lon=place[1],
            radius95_m=number("eph", 0.01, 1e5) or M_PER_HDOP,
            height_m=number("altMSL", -1e3, 1e5),
            speed_m_s=number("speed", 0, 1e3),
            course_deg=number("track", 0, 360),
        )
        return self._once(report)

    def _once(self, report: GpsReport) -> GpsReport | None:
        """A fix comes in several sentences. The first is taken, because waiting would delay it."""
        own_s, last_s = report.own_utc_s, self._placed_clock_s
        if own_s is not None and last_s is not None and abs(on_day_of(last_s, own_s) - last_s) < 1e-3:
            return None
        self._placed_clock_s, self._placed_s = own_s, report.utc_s
        return report

    def _unless_placed(self, trouble: str, utc_s: float) -> GpsReport | None:
        """One sentence of a fix may lack the place that another has."""
        return GpsReport(utc_s=utc_s, trouble=trouble) if utc_s - self._placed_s > 0.5 else None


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
