"""Where the mobile really was: a place, or a GPX or NMEA log."""

import re
from argparse import ArgumentTypeError
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pymap3d

from fmfix.files.text import number, read_text
from fmfix.readout.nmea import checksum
from fmfix.values import lat_lon
from fusion.fix import Fix
from hardware.errors import InputError
from hardware.sigmf_reader import parse_time_s

LIMIT_MB = 64  # two days of a phone's log
LONGEST_GAP_S = 5.0  # a straight line over more is no truth
EDGE_S = 0.05

Point = tuple[float, float, float]  # UTC, lat, lon


def distance_m(a: tuple[float, float], b: tuple[float, float]) -> float:
    return float(np.linalg.norm(np.subtract(pymap3d.geodetic2ecef(*a, 0), pymap3d.geodetic2ecef(*b, 0))))


@dataclass(frozen=True, slots=True)
class Truth:
    times_s: np.ndarray | None  # None: it stood still
    lats: np.ndarray
    lons: np.ndarray  # unwrapped

    def place(self, fix: Fix) -> tuple[float, float] | None:
        if self.times_s is None:
            return float(self.lats[0]), float(self.lons[0])
        if fix.time is None:
            return None
        at_s = parse_time_s(fix.time)
        after = int(np.searchsorted(self.times_s, at_s))
        around_s = self.times_s[max(0, after - 1) : after + 1]
        between = len(around_s) == 2 and around_s[1] - around_s[0] <= LONGEST_GAP_S
        if not between and np.abs(around_s - at_s).min() > EDGE_S:
            return None
        return float(np.interp(at_s, self.times_s, self.lats)), float(
            np.interp(at_s, self.times_s, self.lons)
        )

    def scored(self, fix: Fix) -> Fix:
        if fix.lat is None or fix.lon is None or (place := self.place(fix)) is None:
            return fix
        return replace(fix, error_m=round(distance_m((fix.lat, fix.lon), place), 3))


def _gpx_points(path: Path, text: str) -> Iterator[Point]:
    if "<!ENTITY" in text:
        raise InputError(f"{path}: defines XML entities, which GPX has no use for; export it again")
    try:
        for point in ElementTree.fromstring(text[text.index("<") :]).iterfind(".//*[@lat][@lon]"):
            if not point.tag.endswith("wpt") and (time := point.findtext("{*}time")):
                yield parse_time_s(time), number(point.attrib["lat"]), number(point.attrib["lon"])
    except (ElementTree.ParseError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: is not whole GPX ({error}); export it again") from None


def _nmea_points(text: str) -> Iterator[Point]:
    """RMC gives the date, and a GGA takes that of the last RMC. Damaged sentences are passed over."""
    dated_s = None
    for body, stated in re.findall(r"\$(\w\w(?:RMC|GGA),[^$*\n]*)(?:\*(\w\w))?", text):
        f = body.split(",")
        if len(f) < 10 or (stated and stated.upper() != checksum(body)):
            continue
        is_rmc = f[0].endswith("RMC")
        try:
            clock_s = int(f[1][:2]) * 3600 + int(f[1][2:4]) * 60 + number(f[1][4:])
            if is_rmc:
                dated_s = datetime.strptime(f[9], "%d%m%y").replace(tzinfo=UTC).timestamp() + clock_s
            if dated_s is None or (f[2] != "A" if is_rmc else f[6] in ("", "0")):
                continue
            lat, lon = (
                (number(f[k]) // 100 + number(f[k]) % 100 / 60) * (-1 if f[k + 1] in ("S", "W") else 1)
                for k in (2 + is_rmc, 4 + is_rmc)
            )
        except ValueError:
            continue
        yield dated_s + (clock_s - dated_s + 43_200) % 86_400 - 43_200, lat, lon


def read_truth(given: str) -> Truth:
    path = Path(given)
    if not path.exists() and "," in given:
        try:
            return Truth(None, *np.array([lat_lon(given)]).T)
        except ArgumentTypeError as error:
            raise InputError(f"--truth: no such file, and {error}") from None
    text = read_text(path, LIMIT_MB)
    points = sorted(set(_gpx_points(path, text) if "<gpx" in text[:4096] else _nmea_points(text)))
    if not points:
        raise InputError(
            f"{path}: holds no dated positions; give a GPX track with times, or an NMEA log with RMC"
        )
    times_s, lats, lons = np.array(points).T
    return Truth(times_s, lats, np.unwrap(lons, period=360))
