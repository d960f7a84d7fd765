"""Fixes and measurements for other programs.

A format is an opening, an entry for each fix, and the closing that is valid so far.
"""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, Protocol

import msgspec
import numpy as np

from fmfix.files.writing import draft_of
from fmfix.readout.nmea import Talker
from fmfix.readout.safe import cell, printable
from fmfix.sensors.gps_lines import GpsLine
from fusion.channel import DELAYS_M
from fusion.fix import Fix, LinkReport, Observation, Transmitter
from fusion.ranging.ranger import DelaySpectrum
from fusion.site import Site

COLUMNS = (
    "status", "mobile", "time", "elapsed_s", "lat", "lon", "height_m", "radius95_m",
    "velocity_east_m_s", "velocity_north_m_s", "hdop", "error_m", "reason", "version",
    "checked", "speed_m_s", "speed95_m_s", "true_lat", "true_lon",
)  # fmt: skip
PARTS = {
    "gps": ("state", "reason", "lat", "lon", "apart_m", "leader"),
    "road": ("name", "way"),
    "fm": ("lat", "lon", "radius95_m"),
}
PARTS_COLUMNS = [(part, name) for part, names in PARTS.items() for name in names]

OBSERVED_COLUMNS = tuple(field.name for field in fields(Observation))


def json_text(value: object) -> str:
    return msgspec.json.encode(value).decode()


def csv_line(values: Iterable[object]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(map(cell, values))
    return line.getvalue()


class Format(Protocol):
    opening: str = ""
    closing: str = ""

    def entry(self, fix: Any) -> str: ...

    def last_words(self) -> str:
        """The closing of a stream, which is written only once."""
        return self.closing

    def in_order(self) -> str | None:
        """The whole text of a file again, if its entries came in the wrong order."""
        return None


class Jsonl(Format):
    def entry(self, fix: Fix) -> str:
        return json_text(fix) + "\n"


class TextTable(Format):
    def __init__(self, truth: bool) -> None:
        self._truth, self._said = truth, dict[str, object]()
        self._gps_said: tuple[str, str | None] | None = None
        self.opening = "elapsed_s mobile           lat          lon radius95_m   m/s heading  used"
        self.opening += " error\n" if truth else "\n"

    def entry(self, fix: Fix) -> str:
        line = f"{fix.elapsed_s:9.2f} {printable(fix.mobile):8}"
        if fix.status != "ok":
            return f"{line} no fix: {printable(fix.reason or '')}\n" + self._gps_news(fix)
        speed, heading = course_text(fix)
        used = f"{sum(s.used for s in fix.stations)}/{len(fix.stations)}"
        line += f" {fix.lat:11.7f} {fix.lon:12.7f} {_metres(fix.radius95_m or 0.0):>10}"
        line += f" {speed:>5} {heading:>7} {used:>5}"
        if self._truth:
            line += "     -" if fix.error_m is None else f" {_metres(fix.error_m):>5}"
        if not fix.checked:
            line += " unchecked"
        if where := road_text(fix):
            line += f"  {printable(where)}"
        return line + "\n" + self._gps_news(fix) + self._news(fix)

    def _gps_news(self, fix: Fix) -> str:
        if fix.gps is None or (fix.gps.state, fix.gps.leader) == self._gps_said:
            return ""
        # A thin stream checks the GPS only every few epochs, which is no news.
        is_thin = fix.link and fix.link.rate in ("thin", "parked")
        if is_thin and fix.gps.state == "unchecked" and self._gps_said == ("agrees", "gps"):
            return ""
        self._gps_said = fix.gps.state, fix.gps.leader
        return f"{'':9} GPS {fix.gps.state}: {printable(fix.gps.reason)} ({leader_text(fix)})\n"

    def _news(self, fix: Fix) -> str:
        """Of each transmitter, when its place or the kind of its reason has changed."""
        lines = ""
        for found in fix.transmitters:
            gist = found.radius95_m or re.sub(r"\d+°|; (turn|drive) .*", "", found.reason or "")
            if self._said.get(found.name) != gist:
                self._said[found.name] = gist
                lines += f"{'':9} find {printable(found.name)}: {printable(transmitter_text(found))}\n"
        return lines


def _metres(length_m: float) -> str:
    return f"{length_m:.{0 if length_m >= 10 else 1 if length_m >= 1 else 2}f}"


def length_text(length_m: float) -> str:
    return f"{float(f'{length_m:.2g}'):g}"


def place_text(lat: float, lon: float, radius95_m: float) -> str:
    """With the digits that the radius supports: the last is worth about a tenth of it."""
    digits = min(max(round(math.log10(1.1e6 / max(radius95_m, 0.01))), 2), 7)
    return f"{lat:.{digits}f}, {lon:.{digits}f}  ±{length_text(radius95_m)} m"


def transmitter_text(found: Transmitter) -> str:
    if found.lat is None or found.lon is None or found.radius95_m is None:
        return f"no place yet: {found.reason}"
    return place_text(found.lat, found.lon, found.radius95_m) + (
        ", with the GPS log" if found.gps_log else ""
    )


def road_text(fix: Fix) -> str:
    parts = [fix.road.name or "a road with no name"] if fix.road else []
    if fix.coasting_s:
        parts.append(f"coasting for {fix.coasting_s:.0f} s")
    return ", ".join(parts)


def link_text(link: LinkReport) -> str:
    return f"{link.server}, {link.rate} rate, {link.kbps:.0f} kbit/s, {link.used_mb:.1f} MB so far"


def leader_text(fix: Fix) -> str:
    leader = fix.gps.leader if fix.gps else "fm"
    if leader == "gps":
        return "GPS leads"
    if leader == "fm" and fix.coasting_s:
        return "wheels lead"
    return "FM leads" if leader == "fm" and fix.status == "ok" else "no position"


def course_text(fix: Fix) -> tuple[str, str]:
    """Speed and heading. At rest a heading is noise."""
    speed = "-" if fix.speed_m_s is None else f"{fix.speed_m_s:.1f}"
    if (course := fix.course) is None or course[0] < 0.3:
        return speed, "-"
    return speed, f"{round(course[1]) % 360}"


class Csv(Format):
    opening = csv_line([*COLUMNS, *(f"{part}_{name}" for part, name in PARTS_COLUMNS), "coasting_s"])

    def entry(self, fix: Fix) -> str:
        own = [getattr(fix, column) for column in COLUMNS]
        parts = [getattr(getattr(fix, part), name, None) for part, name in PARTS_COLUMNS]
        return csv_line([*own, *parts, fix.coasting_s])


class Nmea(Format):
    def __init__(self, talker: Talker) -> None:
        self._talker = talker

    def entry(self, fix: Fix | GpsLine) -> str:
        return self._talker.of_fix(fix) if isinstance(fix, Fix) else self._talker.of_line(fix)


def _feature(properties: Fix | Transmitter) -> str:
    # No height: RFC 7946 wants it above the ellipsoid, and a site file's is above whatever its lists used.
    lat, lon = properties.lat, properties.lon
    point = None if lat is None else {"type": "Point", "coordinates": [lon, lat]}
    return json_text({"type": "Feature", "geometry": point, "properties": properties})


class GeoJson(Format):
    """A feature for each fix, and after them one for each transmitter that has a place."""

    opening, closing = '{"type":"FeatureCollection","features":[', "\n]}\n"
    _separator = "\n"

    def entry(self, fix: Fix) -> str:
        separator, self._separator = self._separator, ",\n"
        found = "".join(f",\n{_feature(t)}" for t in fix.transmitters if t.lat is not None)
        self.closing = found + GeoJson.closing
        return separator + _feature(fix)


class ObservablesCsv(Format):
    opening = csv_line(OBSERVED_COLUMNS)

    def entry(self, fix: Sequence[Observation]) -> str:
        return "".join(csv_line(getattr(row, column) for column in OBSERVED_COLUMNS) for row in fix)


class Profiles:
    def __init__(self, site: Site) -> None:
        self._names = {station.frequency_hz: station.name for station in site.stations}
        self._rows: list[tuple[Any, ...]] = []

    def add(self, mobile: str, spectra: Sequence[DelaySpectrum]) -> None:
        for s in spectra:
            power_db = (10 * np.log10(s.power / s.power.max())).astype(np.float32)
            self._rows.append((mobile, self._names[s.station_hz], s.at_s, s.first_path_m, power_db))

    def write(self, path: Path) -> None:
        names = "mobile", "station", "elapsed_s", "first_path_m", "power_db"
        arrays: dict[str, Any] = {
            name: np.array([row[k] for row in self._rows]) for k, name in enumerate(names)
        }
        with draft_of(path) as draft, draft.open("wb") as file:
            np.savez_compressed(file, version=1, delay_m=DELAYS_M, **arrays)
