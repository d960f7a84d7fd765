"""Read and write site files."""

import difflib
import math
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from fmfix.files.text import TOML_LIMIT_MB, degrees, number, pi_code, read_bytes, read_text, read_toml
from fmfix.files.writing import dated_name, write_whole
from fusion.site import LEAST_MASTS, Find, Geometry, Place, Site, Station
from hardware.errors import InputError
from receiver.block import MAX_STATIONS, MAX_TUNINGS
from receiver.schedule import Schedule, plan_schedule

VERSION = 1
BAND_MHZ = (64.0, 108.1)  # the OIRT, Japanese and usual FM bands
FURTHEST_TOWER_M = 400e3  # beyond any radio horizon
PLACE_KEYS = ("lat", "lon", "height_m")
ROUGH_KEYS = ("rough_lat", "rough_lon", "rough_deg")


class _Table:
    """One table of the file, whose errors say where they are."""

    def __init__(self, path: Path, title: str, content: object, keys: Sequence[str]) -> None:
        self._where = f"{path}: {title}"
        if not isinstance(content, dict):
            self.fail("is missing or not a table; write it as in docs/files.md")
        self.content: dict[str, Any] = content
        for key in sorted(content.keys() - set(keys)):
            near = [k for k in keys if key.lower().startswith(k[:3])] or difflib.get_close_matches(key, keys)
            self.fail(
                f"has the unknown key {key}; "
                + (f"did you mean {near[0]}?" if near else f"use {', '.join(keys)}")
            )

    def fail(self, fault: str) -> NoReturn:
        raise InputError(f"{self._where} {fault}")

    def number(self, key: str, low: float, high: float, default: float | None = None) -> float:
        if (given := self.content.get(key, default)) is None:
            self.fail(f"has no {key}; add it")
        try:
            value = number(str(given))
        except ValueError:
            self.fail(f"has {key} = {given!r}; write a plain number, without a unit")
        if not low <= value <= high:
            meant = [
                value / unit for unit in (1e3, 1e6) if key == "frequency_mhz" and low <= value / unit <= high
            ]
            self.fail(
                f"has {key} = {given}; "
                + (f"did you mean {meant[0]:g}?" if meant else f"it must be {low:g} to {high:g}")
            )
        return value

    def height_m(self, default: float) -> float:
        return self.number("height_m", -500, 20_000, default)

    def place(self) -> Place:
        for key in {"lat", "lon"} - self.content.keys():
            self.fail(f"has no {key}; add it")
        try:
            lat, lon = (degrees(str(self.content[axis]), axis) for axis in ("lat", "lon"))
        except ValueError as error:
            self.fail(f"has a wrong coordinate: {error}")
        return Place(lat, lon, self.height_m(0.0))

    def rounding_deg(self) -> float:
        """Of a reference whose place is still the rough one that `plan` was given, and else zero."""
        if not self.content.keys() & set(ROUGH_KEYS):
            return 0.0
        place, rough = self.place(), (self.number("rough_lat", -90, 90), self.number("rough_lon", -180, 180))
        return self.number("rough_deg", 0, 1) if math.dist((place.lat, place.lon), rough) < 2e-8 else 0.0


def _station(path: Path, position: int, content: object) -> Station:
    name = str(content.get("name", "")).strip() if isinstance(content, dict) else ""
    title = f'station "{name}"' if name else f"station {position}"
    table = _Table(
        path, title, content, ("name", "frequency_mhz", *PLACE_KEYS, "bias_m", "bias_sigma_m", "pi")
    )
    frequency_mhz = table.number("frequency_mhz", *BAND_MHZ)
    bias_m = table.number("bias_m", -1e4, 1e4, 0.0)
    sigma_m = table.number("bias_sigma_m", 0, 1e4) if "bias_sigma_m" in table.content else None
    pi = pi_code(str(table.content["pi"])) if "pi" in table.content else None
    if "pi" in table.content and pi is None:
        table.fail(f'has pi = {table.content["pi"]!r}; write its four digits in quotes, like "C201"')
    return Station(
        name or f"{frequency_mhz:g} MHz",
        float(round(frequency_mhz * 1e6)),
        table.place(),
        bias_m,
        sigma_m,
        pi,
    )


def _find(path: Path, position: int, content: object) -> Find:
    table = _Table(path, f"[[find]] {position}", content, ("name", "frequency_mhz"))
    frequency_mhz = table.number("frequency_mhz", *BAND_MHZ)
    name = str(table.content.get("name", "")).strip()
    return Find(name or f"{frequency_mhz:g} MHz", float(round(frequency_mhz * 1e6)))


def check_site(path: Path, site: Site) -> None:
    stations, channels = site.stations, site.channels
    if not LEAST_MASTS <= len(stations) <= len(channels) <= MAX_STATIONS:
        finds = f" and {len(site.finds)} to find" if site.finds else ""
        raise InputError(
            f"{path}: has {len(stations)} stations{finds};"
            f" list {LEAST_MASTS} to {MAX_STATIONS}, each under [[station]]"
        )
    for k, channel in enumerate(channels):
        for other in channels[:k]:
            if other.name == channel.name:
                raise InputError(f'{path}: two stations are named "{channel.name}"; rename one')
            if abs(other.frequency_hz - channel.frequency_hz) < 99e3:
                remedy = (
                    "keep the stronger one"
                    if k < len(stations)
                    else "list it as a station or find it, not both"
                )
                raise InputError(
                    f'{path}: stations "{other.name}" and "{channel.name}" share a frequency; {remedy}'
                )
    geometry = Geometry(site)
    for k, station in enumerate(stations):
        if (range_m := geometry.reference_ranges_m[k]) > FURTHEST_TOWER_M:
            raise InputError(
                f'{path}: station "{station.name}" is {range_m / 1e3:.0f} km from the reference; '
                "check the signs and the order of lat and lon (south and west are negative)"
            )
    if (masts := geometry.count_masts(np.arange(len(stations)))) < LEAST_MASTS:
        raise InputError(
            f"{path}: its stations stand on {masts} masts; add stations until there are {LEAST_MASTS}"
        )


def schedule_of(path: Path, site: Site, rate_hz: float) -> Schedule:
    schedule = plan_schedule(site.channels_hz, rate_hz)
    if (count := len(schedule.centres_hz)) > MAX_TUNINGS:
        raise InputError(
            f"{path}: its stations need {count} tunings at {rate_hz:.0f} S/s, and the limit is {MAX_TUNINGS};"
            " raise --rate, or leave some out"
        )
    return schedule


def read_site(path: Path) -> Site:
    return site_from(path, read_toml(path))


def checked_site(site: Site) -> Site:
    """One that a program built must pass the checks of a file."""
    try:
        site = replace(site, stations=tuple(site.stations), finds=tuple(site.finds))
        for channel in site.channels:
            if not BAND_MHZ[0] <= channel.frequency_hz / 1e6 <= BAND_MHZ[1]:
                raise InputError(
                    f'site: "{channel.name}" has frequency_hz = {channel.frequency_hz:g}; give it in hertz,'
                    " such as 98.1e6"
                )
        as_written(site)
    except InputError:
        raise
    except (TypeError, AttributeError, ValueError):
        raise InputError(
            "site holds a wrong type; build it as Site(Place(lat, lon), [Station(name, frequency_hz,"
            " Place(lat, lon, height_m)), …])"
        ) from None
    return site


def as_written(site: Site) -> Site:
    """With the digits that its file would have."""
    return site_from(Path("site"), tomllib.loads(site_text(site, "")))


def site_from(path: Path, content: dict[str, Any]) -> Site:
    if str(content.get("version", VERSION)) not in ("1", "1.0"):
        raise InputError(f"{path}: is a site file of version {content['version']}; upgrade fmfix")
    top = _Table(
        path, "the file", content, ("version", "range_floor_m", "reference", "mobile", "station", "find")
    )
    home = _Table(path, "[reference]", content.get("reference"), PLACE_KEYS + ROUGH_KEYS)
    reference = home.place()
    mobile = _Table(path, "[mobile]", content.get("mobile", {}), ("height_m",))
    for key in ("station", "find"):
        if not isinstance(content.get(key, []), list):
            top.fail(f"must open each {key} with [[{key}]], in double brackets")
    stations = tuple(_station(path, k, station) for k, station in enumerate(content.get("station", []), 1))
    site = Site(
        reference,
        stations,
        mobile.height_m(reference.height_m),
        top.number("range_floor_m", 0, 1e4) if "range_floor_m" in content else None,
        tuple(_find(path, k, find) for k, find in enumerate(content.get("find", []), 1)),
        home.rounding_deg(),
    )
    check_site(path, site)
    return site


def comment_lines(text: str) -> list[str]:
    return ["# " + re.sub(r"[\x00-\x1f\x7f]", " ", line) for line in text.splitlines()]


def _place_lines(place: Place) -> list[str]:
    return [f"lat = {place.lat:.8f}", f"lon = {place.lon:.8f}", f"height_m = {place.height_m:g}"]


def station_lines(station: Station) -> list[str]:
    from tomlkit import string

    lines = ["[[station]]", f"name = {string(station.name).as_string()}"]
    lines += [f"frequency_mhz = {round(station.frequency_hz / 1e6, 6)}", *_place_lines(station.place)]
    if station.pi:
        lines.append(f"pi = {string(station.pi).as_string()}")
    if station.bias_m:
        lines.append(f"bias_m = {station.bias_m}")
    if station.bias_sigma_m is not None:
        lines.append(f"bias_sigma_m = {station.bias_sigma_m}")
    return lines


def site_text(site: Site, heading: str, notes: Sequence[str] = ()) -> str:
    """`notes` holds a comment for each station."""
    from tomlkit import string

    lines = [*comment_lines(heading), f"version = {VERSION}"]
    if site.range_floor_m is not None:
        lines += [f"range_floor_m = {site.range_floor_m:g}  # 1 sigma per station of what no signal shows"]
    lines += ["", "[reference]", *_place_lines(site.reference)]
    if site.reference_rounding_deg:
        lines += [
            "# The place counts as rough until you correct lat or lon above. A drive with a GPS surveys it.",
            f"rough_lat = {site.reference.lat:.8f}",
            f"rough_lon = {site.reference.lon:.8f}",
            f"rough_deg = {site.reference_rounding_deg:g}",
        ]
    if not math.isclose(site.mobile_height_m, site.reference.height_m):
        lines += ["", "[mobile]", f"height_m = {site.mobile_height_m:g}"]
    for k, station in enumerate(site.stations):
        lines += ["", *comment_lines(notes[k] if notes else ""), *station_lines(station)]
    for find in site.finds:
        lines += ["", "[[find]]", f"name = {string(find.name).as_string()}"]
        lines += [f"frequency_mhz = {round(find.frequency_hz / 1e6, 6)}"]
    return "\n".join(lines) + "\n"


def write_calibration(
    path: Path, biases_m: Mapping[int, tuple[float, float | None]], reference: tuple[float, float] | None
) -> Path:
    """Set bias_m and bias_sigma_m of the stations with these numbers, and perhaps the reference's place.

    The rest stays as it is. Returns the name under which the former file is kept.
    """
    import tomlkit

    document: Any = tomlkit.parse(read_text(path, TOML_LIMIT_MB))
    if reference:
        document["reference"]["lat"], document["reference"]["lon"] = (round(deg, 7) for deg in reference)
    for k, (bias_m, sigma_m) in biases_m.items():
        document["station"][k]["bias_m"] = round(bias_m, 2)
        if sigma_m is None:
            document["station"][k].pop("bias_sigma_m", None)
        else:
            document["station"][k]["bias_sigma_m"] = round(sigma_m, 2)
    return replace_site(path, tomlkit.dumps(document))


def replace_site(path: Path, text: str) -> Path:
    """Returns the name under which the former file is kept."""
    former = dated_name(path)
    write_whole({path: text, former: read_bytes(path, TOML_LIMIT_MB)})
    return former
