"""A GPS track, in any of the forms that phones and receivers write."""

import io
import logging
import re
import unicodedata
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path

from fmfix.files.nmea_log import SENTENCE, Point, is_undated, nmea_points
from fmfix.files.table import cells_of, squashed
from fmfix.files.text import degrees, number, read_bytes, text_of
from fmfix.files.track_formats import gpsd_points, headed, rtklib_points, table_points, xml_points
from hardware.errors import InputError

log = logging.getLogger(__name__)

LIMIT_MB = 64  # two days of a phone's log
PROVIDERS = ("gps", "flp", "fused")  # Android's, the best first; its network positions are no truth
FIX_CELL = re.compile(r'(?i)^[#" \t]*fix[". ]*([,;\t|])|([,;\t|])[#" ]*fix[". ]*$', re.MULTILINE)
LOGGER_COLUMNS = ("provider", "latitude(degrees)?", "longitude(degrees)?", "unixtimemillis|utctimeinms")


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


def _unzipped(raw: bytes) -> bytes:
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
        points = _points(path, _unzipped(raw) if raw.startswith(b"PK\3\4") else raw)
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
