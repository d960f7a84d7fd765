"""The roads of an OpenStreetMap extract, and the cache that makes the second start quick."""

import logging
import re
import shutil
import subprocess
import sys
from array import array
from contextlib import suppress
from dataclasses import fields
from itertools import groupby
from math import hypot, remainder
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
from platformdirs import user_cache_path

from fmfix.files.lessons import digest
from fusion.navigation.roads import RoadClass, RoadMap, Ways, road_map
from fusion.site import DEGREE_M, Ground, Place
from hardware.errors import InputError

log = logging.getLogger(__name__)

CREDIT = "© OpenStreetMap contributors"
REACH_M = 120e3  # from the reference. Further away there are no FM fixes to put on a road
SLOW_BYTES = 10 << 20
CACHE_VERSION = 1
HIGHWAYS = {
    RoadClass.MOTORWAY: ("motorway", "trunk"),
    RoadClass.MAIN: (
        "primary",
        "secondary",
        "tertiary",
        "motorway_link",
        "trunk_link",
        "primary_link",
        "secondary_link",
        "tertiary_link",
    ),
    RoadClass.STREET: ("residential", "unclassified", "living_street", "road"),
    RoadClass.SERVICE: ("service", "track"),
}
CLASSES = {highway: road_class for road_class, highways in HIGHWAYS.items() for highway in highways}
DIRECTIONS = {"yes": 1, "true": 1, "1": 1, "-1": -1, "reverse": -1}
ARRAYS = [field.name for field in fields(RoadMap) if field.name != "ground"]


def _direction(tags: Any) -> int:
    if (oneway := tags.get("oneway")) is None:
        return int(tags["highway"] == "motorway" or tags.get("junction") in ("roundabout", "circular"))
    return DIRECTIONS.get(oneway, 0)


def _format(path: Path) -> str:
    if not (ending := re.search(r"\.((pbf|osm|o5m)(\.gz|\.bz2)?)$", path.name.lower())):
        raise InputError(f"{path}: is no OpenStreetMap extract by its name; give a .osm.pbf or .osm file")
    return ending[1]


def read_ways(path: Path, centre: Place) -> Ways:
    """Those within reach. The ways are read twice, so that only their own nodes need to be held."""
    import osmium

    extract = osmium.io.File(path, _format(path))
    is_road = osmium.filter.TagFilter(*(("highway", highway) for highway in CLASSES))
    wanted, locations = osmium.IdTracker(), osmium.index.create_map("flex_mem")
    for way in osmium.FileProcessor(extract, osmium.osm.WAY).with_filter(is_road):
        wanted.add_references(way)
    placing = osmium.NodeLocationsForWays(locations)
    placing.ignore_errors()
    osmium.apply(osmium.io.Reader(extract, osmium.osm.NODE), wanted.id_filter(), placing)

    columns: list[array] = [array("q"), array("d"), array("d")]  # node, lat and lon
    counts, ids = array("q"), array("q")
    names, classes, directions, nearest_m = [], array("B"), array("b"), np.inf
    east_m_deg = DEGREE_M * float(np.cos(np.radians(centre.lat)))
    for way in osmium.FileProcessor(extract, osmium.osm.WAY).with_filter(is_road).with_filter(placing):
        assert isinstance(way, osmium.osm.Way)
        # A way at the extract's edge may name nodes that the file lacks. Each stretch between is kept.
        for is_placed, stretch in groupby(way.nodes, lambda node: node.location.valid()):
            if (
                not is_placed
                or way.tags.get("area") == "yes"
                or len(points := [(n.ref, n.lat, n.lon) for n in stretch]) < 2
            ):
                continue
            _, lat, lon = points[0]
            apart_m = hypot(DEGREE_M * (lat - centre.lat), east_m_deg * remainder(lon - centre.lon, 360))
            nearest_m = min(nearest_m, apart_m)
            if apart_m > REACH_M:
                continue
            for column, values in zip(columns, zip(*points, strict=True), strict=True):
                column.extend(values)
            counts.append(len(points))
            ids.append(way.id)
            names.append(way.tags.get("name") or way.tags.get("ref") or "")
            classes.append(CLASSES[way.tags["highway"]])
            directions.append(_direction(way.tags))
    if nearest_m == np.inf:
        raise InputError(
            f"{path}: holds no roads; give an OpenStreetMap extract with its ways and their nodes"
        )
    if not counts:
        raise InputError(
            f"{path}: its nearest road is {nearest_m / 1e3:.0f} km from the reference;"
            " give a map of this region"
        )
    nodes, lats, lons = map(np.asarray, columns)
    return Ways(
        nodes,
        lats,
        lons,
        np.asarray(counts),
        np.asarray(ids),
        names,
        np.asarray(classes),
        np.asarray(directions),
    )


def _build(path: Path, centre: Place, folder: Path) -> None:
    import osmium

    try:
        roads = road_map(read_ways(path, centre), Ground(centre, 0.0))
    except (RuntimeError, ValueError, IndexError, OverflowError, osmium.InvalidLocationError) as error:
        raise InputError(
            f"{path}: cannot be read as an OpenStreetMap extract ({error}); download it again"
        ) from None
    for name in ARRAYS:
        np.save(folder / f"{name}.npy", getattr(roads, name))


def check_extract(path: Path) -> None:
    """Refuses at once what plainly is none."""
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError.of_file(error, path) from None
    _format(path)


def read_roads(path: Path, reference: Place) -> RoadMap:
    """The roads within reach of a reference. They stay in the cache's files, and are read as needed."""
    check_extract(path)
    stat = path.stat()
    # A correction of the reference's place must not cost a new reading of a whole country.
    centre = Place(round(reference.lat, 1), round(reference.lon, 1))
    maps = user_cache_path("fmfix", appauthor=False) / "roads" / digest(str(path.resolve()), centre)
    folder = maps / digest(CACHE_VERSION, stat.st_size, stat.st_mtime_ns)
    with suppress(OSError, ValueError, EOFError):
        return _cached(folder, centre)
    if stat.st_size > SLOW_BYTES:
        log.info("%s: reading its roads, which takes a while, but only the first time", path)
    shutil.rmtree(
        maps, ignore_errors=True
    )  # of an earlier edition of the file, or cut off by a power failure
    try:
        folder.mkdir(parents=True)
    except OSError as error:
        raise InputError.of_file(error, folder) from None
    # In a process of its own, which gives back all the memory that a country takes.
    command = [sys.executable, "-P", "-m", __name__, str(path), str(centre.lat), str(centre.lon), str(folder)]
    child = subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace", check=False)
    if child.returncode:
        shutil.rmtree(maps, ignore_errors=True)
        raise InputError(child.stdout.strip() or f"{path}: needs too much memory; give a smaller extract")
    return _cached(folder, centre)


def _cached(folder: Path, centre: Place) -> RoadMap:
    arrays = {name: np.asarray(np.load(folder / f"{name}.npy", mmap_mode="r")) for name in ARRAYS}
    return RoadMap(ground=Ground(centre, 0.0), **arrays)


def osm_text(ways: Ways, generator: str) -> str:
    root = Element("osm", version="0.6", generator=generator)
    for k in np.unique(ways.nodes, return_index=True)[1].tolist():
        SubElement(root, "node", id=str(ways.nodes[k]), lat=f"{ways.lats[k]:.7f}", lon=f"{ways.lons[k]:.7f}")
    for k, nodes in enumerate(np.split(ways.nodes, np.cumsum(ways.counts)[:-1])):
        way = SubElement(root, "way", id=str(ways.ids[k]))
        for node in nodes.tolist():
            SubElement(way, "nd", ref=str(node))
        oneway = {0: "no", 1: "yes", -1: "-1"}[int(ways.directions[k])]
        for key, value in (
            ("highway", HIGHWAYS[RoadClass(ways.classes[k])][0]),
            ("name", ways.names[k]),
            ("oneway", oneway),
        ):
            SubElement(way, "tag", k=key, v=value)
    indent(root)
    return tostring(root, "unicode") + "\n"


if __name__ == "__main__":
    _, extract, lat_text, lon_text, cache = sys.argv
    try:
        _build(Path(extract), Place(float(lat_text), float(lon_text)), Path(cache))
    except (InputError, OSError) as fault:
        sys.stdout.buffer.write(
            str(InputError.of_file(fault) if isinstance(fault, OSError) else fault).encode()
        )
        sys.exit(2)
