"""The points of GPS tracks in XML (GPX, TCX, KML), in gpsd's JSON, in RTKLIB's text, and in tables."""

import json
import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, XMLPullParser

from fmfix.files.nmea_log import Point
from fmfix.files.table import Row, Table, by_names, read_table
from fmfix.files.text import degrees, number
from hardware.captures.times import parse_time_s
from hardware.errors import InputError

log = logging.getLogger(__name__)

NO_SATELLITES = re.compile(r"(?i)\s*(network|nlp|cell|wi-?fi|wlan|passive|none)")
LEAP_S, GPS_ZERO_S, WEEK_S = 18.0, 315_964_800.0, 604_800.0  # GPS time has been so far ahead since 2017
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
    try:
        points = [
            (parse_time_s(t), degrees(a, "lat"), degrees(o, "lon")) for t, a, o in found if t and a and o
        ]
    except (ValueError, OverflowError) as error:
        raise ValueError(f"has a point that cannot be read ({error}); export it again") from None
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


def gpsd_points(text: str) -> list[Point]:
    points = []
    for line in text.splitlines():
        with suppress(ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
            report = json.loads(line[line.index("{") :])
            if report["class"] == "TPV" and report.get("mode", 2) >= 2:
                lat, lon = (degrees(str(report[axis]), axis) for axis in ("lat", "lon"))
                points.append((_moment_s(str(report["time"])), lat, lon))
    if not points:
        raise ValueError("is gpsd's JSON, with no fix in it; log again with gpspipe -w, under open sky")
    return points


def rtklib_points(text: str, heading: re.Match[str]) -> list[Point]:
    """`heading` holds the time system, and the title of the first coordinate."""
    if "latitude" not in heading[2]:
        raise ValueError(
            "is RTKLIB's, but not in latitude and longitude; choose Lat/Lon/Height in its options"
        )
    ahead_s = {"GPST": LEAP_S, "UTC": 0.0, "JST": 9 * 3600.0}[heading[1]]
    width = 1 + 2 * ("(d'" in heading[2])
    points = []
    for line in text[heading.end() :].splitlines():
        with suppress(ValueError, IndexError, OverflowError):
            day, clock, *rest = re.split(r"[\s,]+", line.strip())
            weeks = day.isdecimal()
            at_s = GPS_ZERO_S + WEEK_S * int(day) + float(clock) if weeks else _moment_s(f"{day} {clock}Z")
            lat = degrees(" ".join(rest[:width]), "lat")
            lon = degrees(" ".join(rest[width : 2 * width]), "lon")
            points += [(at_s - ahead_s, lat, lon)] * (len(rest) > 2 * width)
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
