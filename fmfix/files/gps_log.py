"""A GPS track, from GPX, Android's GnssLogger or NMEA."""

import logging
import re
import unicodedata
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

from fmfix.files.nmea_log import SENTENCE, Point, nmea_points
from fmfix.files.table import cells_of, squashed
from fmfix.files.text import degrees, number, read_bytes, text_of
from hardware.captures.times import parse_time_s
from hardware.errors import InputError

log = logging.getLogger(__name__)

LIMIT_MB = 64  # two days of a phone's log
PROVIDERS = ("gps", "flp", "fused")  # Android's, the best first; its network positions are no truth
FIX_CELL = re.compile(r'(?i)^[#" \t]*fix[". ]*([,;\t|])|([,;\t|])[#" ]*fix[". ]*$', re.MULTILINE)
LOGGER_COLUMNS = ("provider", "latitude(degrees)?", "longitude(degrees)?", "unixtimemillis|utctimeinms")


def _gpx_points(text: str) -> list[Point]:
    if "<!ENTITY" in text:
        raise ValueError("defines XML entities, which GPX has no use for; export it again")
    try:
        found = ElementTree.fromstring(text[text.index("<") :]).iterfind(".//*[@lat][@lon]")
        points = [
            (parse_time_s(time), degrees(point.attrib["lat"], "lat"), degrees(point.attrib["lon"], "lon"))
            for point in found
            if not point.tag.endswith("wpt") and (time := point.findtext("{*}time"))
        ]
    except (ElementTree.ParseError, ValueError, OverflowError) as error:
        raise ValueError(f"is not whole GPX ({error}); export it again") from None
    if not points:
        raise ValueError("has no track points with times; export a recorded track, and not a planned route")
    return points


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
    if re.search(r"<(\w+:)?gpx", text[:4096]):
        return _gpx_points(text)
    if found := FIX_CELL.search(text):
        return _logger_points(path, unicodedata.normalize("NFKC", text), found[1] or found[2])
    return nmea_points(text)


def read_track(path: Path) -> list[Point]:
    """In the order of time, with one point for each instant."""
    try:
        return sorted({point[0]: point for point in _points(path, read_bytes(path, LIMIT_MB))}.values())
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
