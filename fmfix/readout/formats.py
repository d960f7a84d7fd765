"""Fixes as text. A format is an opening, an entry for each fix, and the closing that is valid so far."""

import csv
import io
from collections.abc import Iterable
from html import escape
from typing import Protocol

import msgspec

from fmfix.readout.nmea import OneMobile
from fmfix.readout.safe import cell, printable
from fusion.fix import Fix

COLUMNS = (
    "status", "mobile", "time", "elapsed_s", "lat", "lon", "height_m", "radius95_m",
    "velocity_east_m_s", "velocity_north_m_s", "hdop", "error_m", "reason", "version",
)  # fmt: skip
GPX_OPENING = (
    '<?xml version="1.0" encoding="UTF-8"?>\n'
    '<gpx version="1.1" creator="fmfix" xmlns="http://www.topografix.com/GPX/1/1">\n'
)


def json_text(value: object) -> str:
    return msgspec.json.encode(value).decode()


def csv_line(values: Iterable[object]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(map(cell, values))
    return line.getvalue()


class Format(Protocol):
    opening: str = ""
    closing: str = ""

    def entry(self, fix: Fix) -> str: ...


class Jsonl(Format):
    def entry(self, fix: Fix) -> str:
        return json_text(fix) + "\n"


class Table(Format):
    def __init__(self, truth: bool) -> None:
        self._truth = truth
        self.opening = "elapsed_s mobile           lat          lon radius95_m   m/s heading  used"
        self.opening += " error\n" if truth else "\n"

    def entry(self, fix: Fix) -> str:
        line = f"{fix.elapsed_s:9.2f} {printable(fix.mobile):8}"
        if fix.status != "ok":
            return f"{line} no fix: {printable(fix.reason or '')}\n"
        speed, heading = course_text(fix)
        used = f"{sum(s.used for s in fix.stations)}/{len(fix.stations)}"
        line += f" {fix.lat:11.7f} {fix.lon:12.7f} {fix.radius95_m:10.2f} {speed:>5} {heading:>7} {used:>5}"
        if self._truth:
            line += "     -" if fix.error_m is None else f" {fix.error_m:5.2f}"
        return line + "\n"


def course_text(fix: Fix) -> tuple[str, str]:
    """Speed and heading. At rest a heading is noise."""
    if (course := fix.course) is None:
        return "-", "-"
    return f"{course[0]:.1f}", f"{round(course[1]) % 360}" if course[0] >= 0.3 else "-"


class Csv(Format):
    opening = csv_line(COLUMNS)

    def entry(self, fix: Fix) -> str:
        return csv_line(getattr(fix, column) for column in COLUMNS)


class Nmea(Format):
    def __init__(self, mobile: str | None) -> None:
        self._mobile = OneMobile(mobile)

    def entry(self, fix: Fix) -> str:
        return self._mobile.sentences(fix)


class Gpx(Format):
    """A new segment after each gap, and a new track wherever the mobile changes."""

    opening, closing = GPX_OPENING, "</gpx>\n"

    def __init__(self) -> None:
        self._mobile: str | None = None
        self._gap = False

    def entry(self, fix: Fix) -> str:
        if fix.status != "ok":
            self._gap |= fix.mobile == self._mobile
            return ""
        text = "</trkseg><trkseg>\n" if self._gap else ""
        if fix.mobile != self._mobile:
            text = "" if self._mobile is None else "</trkseg></trk>\n"
            text += f"<trk><name>{escape(printable(fix.mobile))}</name><trkseg>\n"
        self._mobile, self._gap, self.closing = fix.mobile, False, "</trkseg></trk>\n</gpx>\n"
        names = escape(printable(", ".join(s.name for s in fix.stations if s.used)))
        time = f"<time>{fix.time}</time>" if fix.time else ""
        return (
            f'{text}<trkpt lat="{fix.lat:.9f}"'
            f' lon="{fix.lon:.9f}"><ele>{fix.height_m}</ele>{time}<desc>radius95_m'
            f" {fix.radius95_m}</desc><src>{names}</src><fix>2d</fix><hdop>{fix.hdop}</hdop></trkpt>\n"
        )


class GeoJson(Format):
    opening, closing = '{"type":"FeatureCollection","features":[', "\n]}\n"
    _separator = "\n"

    def entry(self, fix: Fix) -> str:
        point = (
            None if fix.lat is None else {"type": "Point", "coordinates": [fix.lon, fix.lat, fix.height_m]}
        )
        separator, self._separator = self._separator, ",\n"
        return separator + json_text({"type": "Feature", "geometry": point, "properties": fix})


def make_format(name: str, truth: bool, nmea_mobile: str | None) -> Format:
    formats: dict[str, Format] = {
        "table": Table(truth),
        "csv": Csv(),
        "nmea": Nmea(nmea_mobile),
        "gpx": Gpx(),
        "geojson": GeoJson(),
    }
    return formats.get(name, Jsonl())
