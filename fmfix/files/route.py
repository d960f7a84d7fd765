"""A way that someone drives: a planned route without times, or any GPS log."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError, fromstring

from fmfix.files.gps_log import COLUMNS, JSON_FAULTS, LIMIT_MB, read_points, unzipped
from fmfix.files.nmea_log import SENTENCE
from fmfix.files.table import by_names, read_table
from fmfix.files.text import degrees, read_bytes, text_of
from hardware.errors import InputError

LatLon = tuple[float, float]


def _place(lat: object, lon: object) -> LatLon:
    return degrees(str(lat), "lat"), degrees(str(lon), "lon")


def _xml_places(text: str) -> list[LatLon]:
    """Of a track, or else of a route, or else of a KML's lines. Single marks are no way."""
    if "<!ENTITY" in text:
        raise ValueError("defines XML entities, which a route has no use for; export it again")
    root = fromstring(text[text.index("<") :])
    if points := root.findall(".//{*}trkpt") or root.findall(".//{*}rtept"):
        return [_place(point.get("lat"), point.get("lon")) for point in points]
    lines = " ".join(line.text or "" for line in root.iterfind(".//{*}LineString/{*}coordinates"))
    return [_place(*point.split(",")[1::-1]) for point in re.sub(r"\s*,\s*", ",", lines).split()]


def _geojson_places(content: Any) -> Iterator[LatLon]:
    if content["type"] == "FeatureCollection":
        for feature in content["features"]:
            yield from _geojson_places(feature)
    elif content["type"] == "Feature" and content["geometry"]:
        yield from _geojson_places(content["geometry"])
    elif content["type"] in ("LineString", "MultiLineString"):
        for line in [content["coordinates"]] if content["type"] == "LineString" else content["coordinates"]:
            yield from (_place(point[1], point[0]) for point in line)


def _planned_places(path: Path, text: str) -> list[LatLon]:
    """None, unless it is in one of the forms of a planned route."""
    if re.search(r"<(\w+:)?(gpx|kml)", text[:4096]):
        try:
            return _xml_places(text)
        except (ParseError, TypeError) as error:
            raise ValueError(f"is not a whole route ({error}); export it again") from None
    if text.lstrip().startswith("{") and '"coordinates"' in text:
        try:
            return list(_geojson_places(json.loads(text)))
        except (*JSON_FAULTS, IndexError) as error:
            raise ValueError(f"is not whole GeoJSON ({error}); export it again") from None
    if re.search(r"(?im)^(?=.*lat)(?=.*(lon|lng))[^#$%{<]*$", text[:2000]) and not SENTENCE.search(text):
        table = read_table(path, text, by_names(COLUMNS), [("lat", "lon")], ("lat", "lon"))
        return [
            (table.degrees(row, "lat"), table.degrees(row, "lon")) for row in table.rows if row[1].get("lat")
        ]
    return []


def read_route(path: Path) -> list[LatLon]:
    raw = read_bytes(path, LIMIT_MB)
    try:
        raw = unzipped(raw) if raw.startswith(b"PK\3\4") else raw
        is_nmea = SENTENCE.search(raw[: 1 << 20].decode("latin-1"))
        places = [] if is_nmea else _planned_places(path, text_of(path, raw))
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    # A logger without a fix writes zeros.
    places = [place for place in places or (point[1:] for point in read_points(path)) if any(place)]
    if len(set(places)) < 2:
        raise InputError(f"{path}: holds only one place; give a track or a route")
    return places
