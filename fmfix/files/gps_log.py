"""A GPS track as phones and receivers write it: GPX, TCX, KML, NMEA, gpsd, RTKLIB, GnssLogger or a table."""

import io
import json
import logging
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError, XMLPullParser

from dateutil import parser as date_parser

from fmfix.files.nmea_log import SENTENCE, Point, is_undated, nmea_points
from fmfix.files.table import TITLE_ROWS, Row, Table, by_names, cells_of, read_table, squashed
from fmfix.files.text import degrees, number, read_bytes, text_of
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

LIMIT_MB = 64  # two days of a phone's log
PROVIDERS = ("gps", "flp", "fused")  # Android's, the best first; its network positions are no truth
FIX_CELL = re.compile(r'(?i)^[#" \t]*fix[". ]*([,;\t|])|([,;\t|])[#" ]*fix[". ]*$', re.MULTILINE)
LOGGER_COLUMNS = ("provider", "latitude(degrees)?", "longitude(degrees)?", "unixtimemillis|utctimeinms")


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
        if re.match(r"\d\d?-[^\W\d]{3,4}\.?-\d{4} ", text):  # Torque's, such as 17-Mar-2024 14:22:33.123
            return parse_time_s(date_parser.parse(text).isoformat())
        return parse_time_s(re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", text))
    if re.fullmatch(r"\d[.,]\d{0,8}e\+?\d+", text, re.I):
        raise ValueError("a spreadsheet has rounded it")
    for per_s in (1.0, 1e3, 1e6, 1e9):
        if GPS_ZERO_S < value / per_s < 5e9:
            return value / per_s
    raise ValueError("it has no date")


def row_time_s(table: Table, row: Row) -> float:
    text = row[1].get("time", "")
    text = f"{row[1]['date']} {text}" if "date" in row[1] and re.match(r"\d\d?:", text) else text
    try:
        return _moment_s(text, table.decimal_comma)
    except (ValueError, OverflowError) as error:
        table.fail(
            row, f"the time {text[:40]!r} cannot be read ({error}); write 2026-06-01T12:00:00Z or Unix time"
        )


def _row_point(table: Table, row: Row) -> Point:
    return row_time_s(table, row), table.degrees(row, "lat"), table.degrees(row, "lon")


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


def _logger_points(path: Path, text: str, separator: str) -> list[Point]:
    lines = "\n".join(filter(FIX_CELL.search, text.split("\n")))
    places, found, broken = [1, 2, 3, 8], dict[str, list[Point]](), []
    for _, cells in cells_of(path, lines, separator):
        named = [
            next((k for k, cell in enumerate(cells) if re.fullmatch(c, squashed(cell))), -1)
            for c in LOGGER_COLUMNS
        ]
        if min(named) >= 0:
            places = named
            continue
        try:
            provider, lat, lon, time = (cells[k] for k in places)
            if (ms := number(re.sub(r"[.,](?=\d{3}\b)", "", time))) < 1e11 or "e" in time.lower():
                raise ValueError("a spreadsheet has rounded its time")
            found.setdefault(provider.lower(), []).append(
                (ms / 1e3, degrees(lat, "lat"), degrees(lon, "lon"))
            )
        except (ValueError, IndexError) as error:
            broken.append(f"a Fix line cannot be read ({error}); take the file as GnssLogger wrote it")
    if points := next((found[provider] for provider in PROVIDERS if provider in found), None):
        if len(broken) > max(1, len(points) / 20):
            raise ValueError(broken[0])
        if broken:
            log.warning("%s: left out %d of its Fix lines, which cannot be read", path, len(broken))
        return points
    with suppress(ValueError):
        return nmea_points(text)
    raise ValueError(
        next(iter(broken), "is a GnssLogger file with no GPS fix; turn on its Location log, under open sky")
    )


def _points(path: Path, raw: bytes) -> list[Point]:
    try:
        text = (
            raw.decode("latin-1") if SENTENCE.search(raw[: 1 << 20].decode("latin-1")) else text_of(path, raw)
        )
    except InputError:
        if not raw.strip():
            raise
        raise ValueError(
            "holds only binary messages; switch the receiver to NMEA, or convert the log to GPX"
        ) from None
    head = text[:65_536]
    if re.search(r"<(\w+:)?(gpx|kml|TrainingCenterDatabase)", head[:4096]):
        return xml_points(path, text)
    if re.search(r'"class"\s*:\s*"TPV"', head):
        return gpsd_points(path, text)
    if found := re.search(r"^%\s*(GPST|UTC|JST)[\s,]+(\S+)", head, re.MULTILINE):
        return rtklib_points(text, found)
    if re.search(
        r"(?im)^(?=.*lat)(?=.*(lon|lng))[^#$]*$", "\n".join(line[:500] for line in head.split("\n")[:9])
    ):
        try:
            return table_points(path, text)
        except InputError:
            if not FIX_CELL.search(text) and not SENTENCE.search(text):
                raise
    if found := FIX_CELL.search(text):
        return _logger_points(path, unicodedata.normalize("NFKC", text), found[1] or found[2])
    if not SENTENCE.search(text) and (table := headed(path, text)):
        return table_points(path, table)
    return nmea_points(text)


def unzipped(raw: bytes) -> bytes:
    """The track in a KMZ, or in any zip that holds one."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            names = [name for name in archive.namelist() if re.search(r"(?i)\.(kml|gpx|tcx|nmea)$", name)]
            if not names:
                raise ValueError(
                    "is a zip or a workbook with no GPX, KML or NMEA in it; give the track itself"
                )
            with archive.open(names[0]) as member:
                raw = member.read((LIMIT_MB << 20) + 1)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(f"is a KMZ or a zip that cannot be opened ({error}); export it again") from None
    if len(raw) > LIMIT_MB << 20:
        raise ValueError(f"unpacks to more than the limit of {LIMIT_MB} MB; cut the track down")
    return raw


def read_points(path: Path) -> list[Point]:
    """As the log has them, with its leaps and in its order."""
    raw = read_bytes(path, LIMIT_MB)
    try:
        points = _points(path, unzipped(raw) if raw.startswith(b"PK\3\4") else raw)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    if is_undated(points[0][0]):
        log.warning("%s: has no sound RMC or ZDA sentence to give its date; taking the recording's", path)
    return points


def read_track(path: Path) -> list[Point]:
    """In the order of time, with one point for each instant."""
    return sorted({point[0]: point for point in read_points(path)}.values())
