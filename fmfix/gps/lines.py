"""Turn the lines of a live GPS into reports, one for each of its fixes."""

import json
import math
import re
from collections.abc import Collection
from typing import Any

from msgspec.structs import replace

from fmfix.files.nmea_log import KNOT_M_S, M_PER_HDOP, POSITIONS, Sentence, on_day_of, sentences_in
from fmfix.files.track_formats import JSON_FAULTS, gpsd_place
from fusion.gps import GpsReport
from hardware.captures.times import parse_time_s

NO_FIX = "it has no fix; it may be jammed, or have no sky"
OWN_OUTPUT = "gpsd has only fmfix's own output; give it the GPS too"
OTHER_DEVICE_S = 1.5  # gpsd's next device is taken once the present one has given no place for this long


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
