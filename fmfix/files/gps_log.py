"""A GPS track, in any of the forms that phones and receivers write."""

import logging
import re
import unicodedata
from contextlib import suppress
from pathlib import Path

import numpy as np

from fmfix.files.nmea_log import SENTENCE, Point, nmea_points
from fmfix.files.table import cells_of, squashed
from fmfix.files.text import degrees, number, read_bytes, text_of
from fmfix.files.track_formats import gpsd_points, rtklib_points, table_points, xml_points
from hardware.errors import InputError

log = logging.getLogger(__name__)

LIMIT_MB = 64  # two days of a phone's log
DEGREE_M, LEAP_M, LEAP_M_S, STRAY_POINTS = 111_320.0, 50.0, 70.0, 10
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
        return gpsd_points(text)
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
    return nmea_points(text)


def _without_leaps(path: Path, points: list[Point]) -> list[Point]:
    """A phone that loses its satellites leaps to a cell tower and back, and many logs do not mark that."""
    times_s, lats, lons = np.array(points).T
    places_m = DEGREE_M * np.column_stack([lats, np.unwrap(lons, period=360) * np.cos(np.radians(lats[0]))])
    steps_m = np.linalg.norm(np.diff(places_m, axis=0), axis=1)
    usual_m_s = np.median(steps_m / np.diff(times_s)) if len(steps_m) else 0.0
    leaps = np.flatnonzero(steps_m > LEAP_M + (LEAP_M_S + usual_m_s) * np.diff(times_s)) + 1
    # Between two leaps, a run that is shorter than one beside it is the stray one.
    sizes = np.diff([0, *leaps, len(points)])
    beside = np.maximum(np.r_[0, sizes[:-1]], np.r_[sizes[1:], 0])
    stray = np.repeat((sizes < beside) & (sizes <= STRAY_POINTS), sizes)
    if stray.any():
        log.warning("%s: left out %d points that leap off its track, as a cell tower's do", path, stray.sum())
    return [point for point, off in zip(points, stray.tolist(), strict=True) if not off]


def read_track(path: Path) -> list[Point]:
    """In the order of time, with one point for each instant."""
    try:
        points = {point[0]: point for point in _points(path, read_bytes(path, LIMIT_MB))}
        return _without_leaps(path, sorted(points.values()))
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
