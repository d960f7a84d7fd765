"""The points of GPS tracks in XML (GPX, TCX, KML), in gpsd's JSON, in RTKLIB's text, and in tables."""

import json
import logging
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError, XMLPullParser

from fmfix.files.nmea_log import Point
from fmfix.files.table import TITLE_ROWS, Row, Table, by_names, read_table
from fmfix.files.text import degrees, number
from hardware.captures.times import parse_time_s
from hardware.errors import InputError

log = logging.getLogger(__name__)

NO_SATELLITES = re.compile(r"(?i)\s*(network|nlp|cell|wi-?fi|wlan|passive|none)")
LEAP_S, GPS_ZERO_S, WEEK_S = 18.0, 315_964_800.0, 604_800.0  # GPS time has been so far ahead since 2017
GPSD_GUESSES = (5, 8)  # its status for dead reckoning, and for a simulation
JSON_FAULTS = (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError)
COLUMNS = {
    "time": "timestamp datetime utc timeutc utctime isotime unixtime epoch t unix unixtimemillis"
    " timems timestampms"
    " timens timestampns times timestamps unixs unixms unixns gpstime locationtime",
    "date": "day utcdate",
    "lat": "latitude latdeg latitudedeg latitudedegrees",
    "lon": "longitude long lng londeg longitudedeg longitudedegrees",
    "provider": "source src",
}


def _name(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _points_of(element: Element) -> Iterator[tuple[str | None, str | None, str | None]]:
    """Time, latitude and longitude."""
    name = _name(element)
    if name in ("trkpt", "rtept"):
        sources = (e.text or "" for e in element.iter() if _name(e) in ("src", "provider", "fix"))
        if not any(map(NO_SATELLITES.match, sources)):
            yield element.findtext("{*}time"), element.get("lat"), element.get("lon")
    elif name == "Trackpoint":
        find = element.findtext
        yield find("{*}Time"), find(".//{*}LatitudeDegrees"), find(".//{*}LongitudeDegrees")
    elif name == "Track":
        for when, coord in zip(element.iterfind("{*}when"), element.iterfind("{*}coord"), strict=False):
            if len(parts := re.split(r"[\s,]+", (coord.text or "").strip())) >= 2:
                yield when.text, parts[1], parts[0]
    elif name == "Placemark" and "," in (point := element.findtext("{*}Point/{*}coordinates", "")):
        yield element.findtext("{*}TimeStamp/{*}when"), point.split(",")[1], point.split(",")[0]


def _instant_s(text: str) -> float:
    if re.fullmatch(r"\s*\d{4}(-\d\d){0,2}\s*", text):  # KML allows these
        raise ValueError(f"{text.strip()} has no time of day")
    return parse_time_s(text)


def xml_points(path: Path, text: str) -> list[Point]:
    """A logger that was stopped leaves a torn end, and all before it counts."""
    if "<!ENTITY" in text:
        raise ValueError("defines XML entities, which a track has no use for; export it again")
    parser: XMLPullParser = XMLPullParser(("start", "end"))
    unclosed, found, torn = list[Element](), list[tuple[str | None, ...]](), None
    try:
        parser.feed(text[text.index("<") :])
        for event, element in parser.read_events():  # type: ignore[misc]
            assert isinstance(element, Element)
            if event == "start":
                unclosed.append(element)
            else:
                found += _points_of(unclosed.pop())
        parser.close()
    except ParseError as error:
        torn = error
        found += [p for element in unclosed if _name(element) == "Track" for p in _points_of(element)]
    points, unread = [], []
    for when, lat, lon in found:
        if when and lat and lon:
            try:
                points.append((_instant_s(when), degrees(lat, "lat"), degrees(lon, "lon")))
            except (ValueError, OverflowError) as error:
                unread.append(error)
    if len(unread) > max(bool(points), len(points) / 20):
        raise ValueError(f"has a point that cannot be read ({unread[0]}); export it again")
    if unread:
        log.warning("%s: left out %d of its points, which cannot be read (%s)", path, len(unread), unread[0])
    if not points:
        raise ValueError(
            f"is not whole XML ({torn}); export it again"
            if torn
            else "has no satellite fixes with times; export a recorded track, and not a planned route"
        )
    if torn:
        log.warning(
            "%s: is cut off or damaged (%s); using the %d points before that", path, torn, len(points)
        )
    return points


def gpsd_place(report: dict[str, Any]) -> tuple[float, float] | None:
    """That of one TPV report, if it came from satellites."""
    if report.get("mode", 2) < 2 or report.get("status") in GPSD_GUESSES or "lat" not in report:
        return None
    return degrees(str(report["lat"]), "lat"), degrees(str(report["lon"]), "lon")


def gpsd_points(path: Path, text: str) -> list[Point]:
    points, damaged = [], 0
    for line in text.splitlines():
        if not line.strip() or line.startswith(("$", "!")):  # gpspipe can mix NMEA in
            continue
        try:
            report = json.loads(line[line.index("{") :])
            if report["class"] == "TPV" and "time" in report and (place := gpsd_place(report)):
                points.append((_moment_s(str(report["time"])), *place))
        except JSON_FAULTS:
            damaged += 1
    if not points:
        raise ValueError(
            "is gpsd's JSON, with no fix from satellites in it; log again with gpspipe -w, under open sky"
        )
    if damaged:
        log.warning("%s: left out %d of its lines, which are damaged", path, damaged)
    return points


def rtklib_points(text: str, heading: re.Match[str]) -> list[Point]:
    """`heading` holds the time system, and the title of the first coordinate."""
    if "latitude" not in heading[2]:
        raise ValueError(
            "is RTKLIB's, but not in latitude and longitude; choose Lat/Lon/Height in its options"
        )
    ahead_s = {"GPST": LEAP_S, "UTC": 0.0, "JST": 9 * 3600.0}[heading[1]]
    width = 3 if "(d'" in heading[2] else 1
    points = []
    for line in text[heading.end() :].splitlines():
        with suppress(ValueError, IndexError, OverflowError):
            day, clock, *rest = re.split(r"[\s,]+", line.strip())
            weeks = day.isdecimal()
            at_s = GPS_ZERO_S + WEEK_S * int(day) + float(clock) if weeks else _moment_s(f"{day} {clock}Z")
            lat = degrees(" ".join(rest[:width]), "lat")
            lon = degrees(" ".join(rest[width : 2 * width]), "lon")
            if len(rest) > 2 * width:
                points.append((at_s - ahead_s, lat, lon))
    if not points:
        raise ValueError("is RTKLIB's, with no solution in it; process the observations again")
    return points


def _moment_s(text: str, decimal_comma: bool | None = None) -> float:
    """A date, or Unix time in seconds, or in any unit a thousand times finer."""
    try:
        value = number(text, decimal_comma)
    except ValueError:
        return parse_time_s(re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", text))
    if re.fullmatch(r"\d[.,]\d{0,8}e\+?\d+", text, re.I):
        raise ValueError("a spreadsheet has rounded it")
    for per_s in (1.0, 1e3, 1e6, 1e9):
        if GPS_ZERO_S < value / per_s < 5e9:
            return value / per_s
    raise ValueError("it has no date")


def _row_point(table: Table, row: Row) -> Point:
    text = row[1].get("time", "")
    text = f"{row[1]['date']} {text}" if "date" in row[1] and re.match(r"\d\d?:", text) else text
    try:
        return _moment_s(text, table.decimal_comma), table.degrees(row, "lat"), table.degrees(row, "lon")
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        table.fail(
            row, f"the time {text[:40]!r} cannot be read ({error}); write 2026-06-01T12:00:00Z or Unix time"
        )


def table_points(path: Path, text: str) -> list[Point]:
    table = read_table(path, text, by_names(COLUMNS), [("time", "lat", "lon")], ("lat", "lon"))
    rows = [
        row for row in table.rows if row[1].get("lat") and not NO_SATELLITES.match(row[1].get("provider", ""))
    ]
    if len(rows) > 1 and not text.endswith("\n") and len(rows[-1][1]) < len(rows[-2][1]):
        rows.pop()  # torn
    if not (points := [point for row in rows if any((point := _row_point(table, row))[1:])]):
        raise ValueError("has no satellite fixes; log again under open sky")
    return points


def _columns_by_look(cells: list[str]) -> dict[int, str] | None:
    """Of a row that has a time with a date, and two angles side by side."""
    times = [k for k, cell in enumerate(cells) if re.match(r"\d{4}-\d\d-\d\d[T ]\d\d:|1\d{9}", cell)]
    angles = [
        k for k, cell in enumerate(cells) if re.fullmatch(r"[-+]?\d{1,3}[.,]\d{4,}([eE][-+]?\d+)?", cell)
    ]
    if not times or len(angles) < 2 or angles[1] != angles[0] + 1:
        return None
    return {times[0]: "time", angles[0]: "lat", angles[1]: "lon"}


def headed(path: Path, text: str) -> str | None:
    """A table that has no header, with one in place of whatever stands above its first row."""
    lines = text.split("\n", TITLE_ROWS)
    for row, separator in product(range(min(len(lines), TITLE_ROWS)), ";\t,"):
        cells = [cell.strip(' "') for cell in unicodedata.normalize("NFKC", lines[row]).split(separator)]
        if names := _columns_by_look(cells):
            numbers = [k + 1 for k in names]
            log.warning(
                "%s: has no header; from line %d on, taking columns %d, %d and %d for time, lat and lon",
                path,
                row + 1,
                *numbers,
            )
            header = separator.join(names.get(k, f"column{k}") for k in range(len(cells)))
            return "\n".join([header, *lines[row:]])
    return None
