"""A sensor network's two files: its anchors and its ranges."""

import logging
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fmfix.files.table import Row, Table, by_names, read_table
from fmfix.files.text import number, read_text
from fusion.network.links import Links
from fusion.site import Ground, Place
from hardware.captures.times import parse_time_s
from hardware.errors import InputError

log = logging.getLogger(__name__)

LIMIT_MB = 32  # about a million ranges
MOST_NODES = 50_000
LONGEST_M = 1e8
WIDEST_M = 200e3  # from the anchors' middle: beyond it a plane is no map
FLAT = 1e-3  # of their spread: anchors this near one line cannot tell its two sides apart
ANCHOR_COLUMNS = {
    "name": "id node anchor",
    "x": "xm east eastm",
    "y": "ym north northm",
    "z": "zm up upm",
    "lat": "latitude",
    "lon": "longitude long lng",
}
RANGE_COLUMNS = {
    "a": "from nodea node1",
    "b": "to nodeb node2",
    "range_m": "range distance distancem",
    "sigma_m": "sigma",
    "time": "times t timestamp",
}


@dataclass(frozen=True, slots=True)
class Survey:
    """The anchors come first among the nodes."""

    names: list[str]
    anchors_m: np.ndarray  # NaN for the other nodes
    steps: list[tuple[float | str | None, Links]]
    stated: bool  # the ranges have sigmas
    ground: Ground | None = None  # where the anchors are latitudes and longitudes


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _length_m(table: Table, row: Row, column: str, least: float) -> float:
    if not least <= (value := table.number(row, column)) <= LONGEST_M:
        fault = "too large" if abs(value) > LONGEST_M else "negative" if value < 0 else "too small"
        table.fail(row, f"{column} = {row[1][column]} is {fault}; correct it, or delete the line")
    return value


def _anchors(path: Path) -> tuple[list[str], np.ndarray, Ground | None]:
    needs = [("name", "x", "y"), ("name", "lat", "lon")]
    table = read_table(
        path, read_text(path, LIMIT_MB), by_names(ANCHOR_COLUMNS), needs, ("x", "y", "z", "lat", "lon")
    )
    lines: dict[str, int] = {}
    for row in table.rows:
        if (first := lines.setdefault(_key(name := table.text(row, "name")), row[0])) != row[0]:
            table.fail(row, f'the anchor "{name}" is on line {first} too; rename or delete one')
    ground = None
    if {"x", "y"} <= table.columns.keys():
        axes = "xyz" if any(cells.get("z") for _, cells in table.rows) else "xy"
        points_m = np.array(
            [[_length_m(table, row, axis, -LONGEST_M) for axis in axes] for row in table.rows]
        )
    else:
        lats, lons = np.array([[table.degrees(row, axis) for axis in ("lat", "lon")] for row in table.rows]).T
        ground = Ground(Place(float(lats.mean()), float(np.unwrap(lons, period=360).mean())), 0.0)
        points_m = ground.enu_m(Place(lats, lons)).T
        if np.abs(points_m).max() > WIDEST_M:
            raise InputError(
                f"{path}: its anchors lie over 200 km from their middle; check the signs, and the order of"
                " lat and lon"
            )
        points_m = points_m[:, :2]
    return [cells["name"] for _, cells in table.rows], points_m, ground


def _check_spread(path: Path, points_m: np.ndarray) -> None:
    count, axes = points_m.shape
    if count <= axes:
        raise InputError(
            f"{path}: only {count} of its anchors are in the ranges; {axes + 1} are needed, named alike in"
            " both files"
        )
    spreads_m = np.linalg.svd(points_m - points_m.mean(axis=0), compute_uv=False)
    if spreads_m[-1] <= FLAT * spreads_m[0]:
        shape, remedy = (
            ("line", "add one off it")
            if axes == 2
            else ("plane", "add one off it, or leave out the z column")
        )
        raise InputError(f"{path}: its anchors lie in a {shape}, so the network could be mirrored; {remedy}")


def _time(table: Table, row: Row) -> tuple[float, float | str | None]:
    """A key to sort by, and the time as it is reported."""
    text = table.text(row, "time")
    try:
        return (value := number(text, table.decimal_comma)), int(value) if value.is_integer() else value
    except ValueError:
        pass
    try:
        return parse_time_s(f"1970-01-01T{text.zfill(8)}" if re.match(r"\d\d?:", text) else text), text
    except (ValueError, OverflowError):
        table.fail(row, f"time is {text[:40]!r}; write seconds, or a date like 2026-06-01T12:00:00Z")


def read_survey(anchors: Path, ranges: Path) -> Survey:
    names, points_m, ground = _anchors(anchors)
    table = read_table(
        ranges,
        read_text(ranges, LIMIT_MB),
        by_names(RANGE_COLUMNS),
        [("a", "b", "range_m")],
        ("range_m", "sigma_m", "time"),
    )
    stated, timed = (any(cells.get(column) for _, cells in table.rows) for column in ("sigma_m", "time"))
    numbers = {_key(name): k for k, name in enumerate(names)}
    steps: dict[float, tuple[float | str | None, list[tuple[float, ...]]]] = {}
    for row in table.rows:
        ends = []
        for name in (table.text(row, "a"), table.text(row, "b")):
            ends.append(numbers.setdefault(_key(name), len(names)))
            names += [name] * (len(numbers) - len(names))
        if ends[0] == ends[1]:
            table.fail(row, f'is a range from "{names[ends[0]]}" to itself; correct one name')
        if len(names) > MOST_NODES:
            table.fail(row, f"passes the limit of {MOST_NODES} nodes; split the network")
        key, time = _time(table, row) if timed else (0.0, None)
        sigma_m = _length_m(table, row, "sigma_m", 1e-12) if stated else 1.0
        steps.setdefault(key, (time, []))[1].append(
            (*ends, _length_m(table, row, "range_m", 0.0), sigma_m**-2)
        )

    surveyed = []
    for _, (time, rows) in sorted(steps.items()):
        a, b, ranges_m, weights = np.array(rows).T
        surveyed.append((time, Links(len(names), a.astype(int), b.astype(int), ranges_m, weights)))
    mentions = sum(np.bincount(links.ends, minlength=len(names)) for _, links in surveyed)
    for k in np.flatnonzero(np.asarray(mentions) == (np.arange(len(names)) >= len(points_m)))[:5]:
        fault = (
            f'the anchor "{names[k]}" is in no range'
            if k < len(points_m)
            else f'"{names[k]}" is unknown but for one range'
        )
        log.warning("%s: %s; check its spelling", ranges, fault)
    _check_spread(anchors, points_m[np.asarray(mentions)[: len(points_m)] > 0])
    others = np.full((len(names) - len(points_m), points_m.shape[1]), np.nan)
    return Survey(names, np.vstack([points_m, others]), surveyed, stated, ground)
