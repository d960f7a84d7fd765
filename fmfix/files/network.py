"""A sensor network's anchors and ranges, from two files or from the tables that a program holds."""

import csv
import io
import logging
import re
import unicodedata
from array import array
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, is_dataclass, replace
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from fmfix.files.table import Row, Table, by_names, read_table, squashed
from fmfix.files.text import number, read_bytes, text_of
from fmfix.files.workbook import is_zip, tables_in
from fusion.network.least_squares import side_of
from fusion.network.links import Links
from fusion.site import Ground, Place
from hardware.captures.times import parse_time_s
from hardware.errors import InputError

log = logging.getLogger(__name__)

UNITS_M = {"mm": 1e-3, "cm": 1e-2, "dm": 0.1, "km": 1e3, "ft": 0.3048, "feet": 0.3048}
UNITS_M |= {
    f"{prefix}met{ending}": m for prefix, m in (("milli", 1e-3), ("centi", 1e-2)) for ending in ("res", "ers")
}
# What firmware writes for no answer: a round figure, all nines, or a full register in any unit.
CODE = re.compile(r"[1-9]|9+|25|255|4095|819[01]|32767|6553[56]?|2147483\d*|4294967\d*")
APART, OFTENER = 1.2, 4  # how much a code exceeds every range, or how much oftener it comes than any
WIDER = 8.0  # times the anchors' width: ranges that differ so much are in another unit

LIMIT_MB = 96  # about three million ranges
MOST_PLACES = 20_000_000  # times × nodes that are not anchors
MOST_NODES = 50_000
LONGEST_M = 1e8
WIDEST_M = 200e3  # from the anchors' middle: beyond it a plane is no map
FLAT = 1e-3  # of their spread: anchors this near one line cannot tell its two sides apart
LENGTHS = ("x", "y", "z", "range_m", "sigma_m")  # their headings may name a unit
TOTALS = re.compile(
    r"(grand |sub)?(totals?|totale|totaal|sum|summe|somme|suma|somma|gesamt(ergebnis)?|ergebnis|razem|celkem"
    r"|average|avg|mean|mittelwert|moyenne|media|promedio)( général| general)?:?"
)
ANCHOR_COLUMNS = {
    "name": "id node anchor",
    "x": "xm east eastm",
    "y": "ym north northm",
    "z": "zm up upm height heightm h alt altitude altitudem elevation elev",
    "lat": "latitude",
    "lon": "longitude long lng",
}
RANGE_COLUMNS = {
    "a": "from nodea node1",
    "b": "to nodeb node2",
    "range_m": "range distance distancem dist distm",
    "sigma_m": "sigma",
    "time": "times t timestamp",
}


def split_unit(heading: str) -> tuple[str, str]:
    """Of a squashed heading."""
    unit = next((unit for unit in UNITS_M if heading.endswith(unit) and heading != unit), "")
    return heading.removesuffix(unit), unit


def answered(path: Path, ranges_m: np.ndarray, unit_m: float, width_m: float) -> np.ndarray:
    """Which are measurements. `width_m` is that of the anchors, within which a repeated range may be true."""
    values_m, counts = np.unique(ranges_m, return_counts=True)
    good = np.ones(len(values_m), bool)
    for k in np.flatnonzero((counts > 1) & (values_m > width_m))[::-1][:1000].tolist():
        good[k] = False
        code = CODE.fullmatch(f"{values_m[k] / unit_m:.6f}".replace(".", "").strip("0"))
        if (
            code
            and good.any()
            and (values_m[k] > APART * values_m[good].max() or counts[k] > OFTENER * counts[good].max())
        ):
            log.warning(
                "%s: %d of %d ranges are exactly %g, which is taken to mean no answer; they are left out",
                *(path, counts[k], len(ranges_m), values_m[k] / unit_m),
            )
        else:
            good[k] = True
    return np.isin(ranges_m, values_m[good])


def check_unit(path: Path, ranges_m: np.ndarray, width_m: float) -> None:
    """However far off a node is, its ranges to the anchors differ by no more than their width."""
    low_m, usual_m, high_m = np.percentile(ranges_m, (10, 50, 90))
    if min(usual_m, high_m - low_m) > WIDER * width_m:
        raise InputError(
            f"{path}: its ranges are about {usual_m:.0f} m, but the anchors span {width_m:.3g} m; are they in"
            " millimetres or centimetres? Then head the column range_mm or range_cm"
        )


def _cell(value: object) -> str:
    if value is None or str(value) in ("nan", "NaT", "<NA>"):
        return ""
    return (
        str(int(value))
        if isinstance(value, float | np.floating) and float(value).is_integer()
        else str(value)
    )


def _record(row: Any) -> Any:
    if is_dataclass(row) and not isinstance(row, type):
        return asdict(row)
    return row._asdict() if hasattr(row, "_asdict") else row


def _headed(table: Any, order: Sequence[str]) -> tuple[Sequence[object], Iterable[Iterable[object]]]:
    if hasattr(table, "itertuples"):  # a DataFrame, whose index may hold the names
        if all(isinstance(column, int) for column in table.columns):
            return order[: len(table.columns)], table.itertuples(index=False)
        return [*table.columns, table.index.name or "name"], (
            (*row[1:], row[0]) for row in table.itertuples()
        )
    if isinstance(table, Mapping):
        if all(len(value) in (2, 3) for value in table.values()) and not {"x", "lat", "a"} & table.keys():
            return _headed([(name, *point) for name, point in table.items()], order)
        return list(table), zip(*table.values(), strict=True)
    if isinstance(table, np.ndarray) and table.dtype.names:
        return table.dtype.names, table.tolist()
    rows = [_record(row) for row in table]
    if isinstance(table, np.ndarray) and table.dtype.kind in "fiu" and order[0] == "name":
        rows = [(k, *row) for k, row in enumerate(rows)]
    if rows and all(isinstance(row, Mapping) for row in rows):
        keys = list({key: None for row in rows for key in row})
        return keys, ([row.get(key) for key in keys] for row in rows)
    if any(isinstance(row, str | bytes) for row in rows):
        raise TypeError
    return order[: max(map(len, rows), default=len(order))], rows


def table_text(name: str, table: Any, order: Sequence[str]) -> str:
    """`order` names the columns of rows that have no names. An array of anchors is named by row number."""
    text = io.StringIO()
    try:
        heading, rows = _headed(table, order)
        csv.writer(text).writerows([heading, *([_cell(value) for value in row] for row in rows)])
    except (TypeError, ValueError):
        raise InputError(
            f"{name} is of type {type(table).__name__}, and no table; give a path, a DataFrame, or rows of"
            f" {', '.join(order)}"
        ) from None
    return text.getvalue()


@dataclass(frozen=True, slots=True)
class Survey:
    """The anchors come first among the nodes."""

    names: list[str]
    anchors_m: np.ndarray
    links: Links  # in order of time
    steps: np.ndarray  # each link's place among the times
    times: list[float | str | None]  # as they are reported
    moments_s: np.ndarray  # from the first
    stated: bool  # the ranges have sigmas
    ground: Ground | None = None  # where the anchors are latitudes and longitudes
    heard: np.ndarray | None = None  # which anchors are in a range


Given = tuple[Path, str]  # a table that no file holds: its name, and its text


def _table(
    given: Path | Given,
    names: dict[str, str],
    needs: list[tuple[str, ...]],
    numeric: tuple[str, ...],
    long: bool = False,
) -> Table:
    if isinstance(given, Path):
        raw = read_bytes(given, LIMIT_MB)
        given = given, text_of(given, tables_in(given, raw)[0][1] if is_zip(raw) else raw)
    known = by_names(names)

    def columns_of(cells: list[str]) -> list[str | None]:
        bare = known([split_unit(squashed(cell))[0] for cell in cells])
        return [
            own or (other if other in LENGTHS else None)
            for own, other in zip(known(cells), bare, strict=True)
        ]

    return read_table(*given, columns_of, needs, numeric, long=long)


@cache
def _unit(heading: str) -> tuple[str, float]:
    unit = split_unit(squashed(heading))[1]
    return unit or "m", UNITS_M.get(unit, 1.0)


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _length_m(table: Table, row: Row, column: str, least: float) -> float:
    unit, unit_m = _unit(table.columns[column])
    if unit == "mm" and table.decimal_comma is None:  # no radio measures to a thousandth of one
        row = row[0], row[1] | {column: re.sub(r"[.,](?=\d{3}\b)", "", row[1].get(column, ""))}
    if not least <= (value := table.number(row, column, unit) * unit_m) <= LONGEST_M:
        fault = "too large" if abs(value) > LONGEST_M else "negative" if value < 0 else "too small"
        table.fail(row, f"{column} = {row[1][column]} is {fault}; correct it, or delete the line")
    return value


def _without_totals(table: Table) -> Table:
    """A spreadsheet's last rows may sum its columns, or average them."""
    rows = list(table.rows)
    while len(rows) > 1 and TOTALS.fullmatch(name := _key(rows[-1][1].get("name", ""))):
        log.warning('%s: line %d is headed "%s"; passed over as no anchor', table.path, rows.pop()[0], name)
    return replace(table, rows=rows)


def _anchors(table: Table) -> tuple[list[str], np.ndarray, Ground | None]:
    path, table = table.path, _without_totals(table)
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


def _check_spread(path: Path, points_m: np.ndarray, in_plan: bool) -> None:
    points_m = points_m[:, :2] if in_plan else points_m
    if len(points_m) < 3:
        raise InputError(
            f"{path}: only {len(points_m)} of its anchors are in the ranges; 3 are needed, named"
            f" alike in both files"
        )
    spreads_m = np.linalg.svd(points_m - points_m.mean(axis=0), compute_uv=False)
    if spreads_m[1] <= FLAT * spreads_m[0]:
        raise InputError(
            f"{path}: its anchors lie in a line, so the network could be mirrored; add one off it"
        )
    if spreads_m[-1] <= FLAT * spreads_m[0] and not side_of(points_m, above=False):
        raise InputError(
            f"{path}: its anchors lie in an upright plane, so the network could be mirrored; add one off it"
        )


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


def _columns(
    table: Table, names: list[str], stated: bool, times: dict[float, float | str | None]
) -> np.ndarray:
    """Ends, ranges, weights and times. Adds to `names`, and to `times` if the table has any."""
    numbers, spelt = {_key(name): k for k, name in enumerate(names)}, dict[str, int]()
    timed, values = any(cells.get("time") for _, cells in table.rows), array("d")
    text, key = None, 0.0
    for row in chain(table.rows, table.more):
        for name in (table.text(row, "a"), table.text(row, "b")):
            if name not in spelt:
                spelt[name] = numbers.setdefault(_key(name), len(names))
                if len(numbers) > len(names):
                    names.append(name)
                if len(names) > MOST_NODES:
                    table.fail(row, f"passes the limit of {MOST_NODES} nodes; split the network")
            values.append(spelt[name])
        if values[-1] == values[-2]:
            table.fail(row, f'is a range from "{names[spelt[name]]}" to itself; correct one name')
        for column, used in (("time", timed), ("sigma_m", stated)):
            if not used and row[1].get(column):
                table.fail(
                    row,
                    f"has a {column}, but the rows before it have none; fill them in, or delete the column",
                )
        if timed and text != (text := table.text(row, "time")):
            key, time = _time(table, row)
            times.setdefault(key, time)
        sigma_m = _length_m(table, row, "sigma_m", 1e-12) if stated else 1.0
        values.extend((_length_m(table, row, "range_m", -LONGEST_M), sigma_m**-2, key))
    return np.frombuffer(values).reshape(-1, 5).T


def _warn_of_spelling(path: Path, names: list[str], mentions: np.ndarray, anchors: int) -> None:
    for k in np.flatnonzero(mentions == (np.arange(len(names)) >= anchors))[:5]:
        fault = (
            f'the anchor "{names[k]}" is in no range'
            if k < anchors
            else f'"{names[k]}" is unknown but for one range'
        )
        log.warning("%s: %s; check its spelling", path, fault)


def read_survey(anchor_table: Path | Given, range_table: Path | Given, in_plan: bool = False) -> Survey:
    """`in_plan`: the nodes' height is known."""
    needs: list[tuple[str, ...]] = [("name", "x", "y"), ("name", "lat", "lon")]
    table = _table(anchor_table, ANCHOR_COLUMNS, needs, ("x", "y", "z", "lat", "lon"))
    anchors, (names, points_m, ground) = table.path, _anchors(table)
    if in_plan and points_m.shape[1] < 3:
        raise InputError(
            f"{anchors}: has no z, so the nodes' height means nothing; add the column, or give no height"
        )
    table = _table(
        range_table, RANGE_COLUMNS, [("a", "b", "range_m")], ("range_m", "sigma_m", "time"), long=True
    )
    ranges, width_m = table.path, float(np.linalg.norm(np.ptp(points_m, axis=0)))
    stated, times = any(cells.get("sigma_m") for _, cells in table.rows), dict[float, float | str | None]()
    a, b, ranges_m, weights, keys = _columns(table, names, stated, times)
    kept = np.flatnonzero(answered(ranges, ranges_m, _unit(table.columns["range_m"])[1], width_m))
    order = kept[np.argsort(keys[kept], kind="stable")]
    links = Links(len(names), a.astype(int), b.astype(int), ranges_m, weights).only(order)
    moments_s, steps = np.unique(keys[order], return_inverse=True)
    if len(moments_s) * (len(names) - len(points_m)) > MOST_PLACES:
        raise InputError(
            f"{ranges}: its times and nodes make over {MOST_PLACES:,} positions; split it by node or by time"
        )
    if (count := np.count_nonzero(ranges_m <= 0)) == len(ranges_m):
        raise InputError(f"{ranges}: no range is above zero; check which column is range_m")
    if count:
        log.warning(
            "%s: %d of %d ranges are zero or negative; they are left out, or taken as zero where a"
            " node needs them",
            ranges,
            count,
            len(ranges_m),
        )
    mentions = np.bincount(links.ends, minlength=len(names))
    _warn_of_spelling(ranges, names, mentions, len(points_m))
    heard = mentions[: len(points_m)] > 0
    _check_spread(anchors, points_m[heard], in_plan)
    check_unit(ranges, links.ranges_m, width_m)
    reported = [times.get(key) for key in moments_s.tolist()]
    return Survey(names, points_m, links, steps, reported, moments_s - moments_s[0], stated, ground, heard)
