"""Flags that say how to read a list of transmitters, and setting one beside a scan."""

import logging
from argparse import ArgumentParser, Namespace

import numpy as np

from fmfix.cli import values
from fmfix.files.list_columns import NAMEABLE
from fmfix.files.station_list import Record, read_list
from fmfix.planner import reception
from fmfix.planner.band import Band
from fmfix.planner.comparison import Comparison, compare
from fmfix.planner.propagation import offsets_m
from fmfix.planner.scanning import Scan

log = logging.getLogger(__name__)


def add_list_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--columns",
        type=values.columns,
        action="extend",
        metavar="COLUMN=HEADING,...",
        help=f"name the list's headings that are not understood. The columns are {', '.join(NAMEABLE)}",
    )
    add(
        "--datum",
        default="",
        help="the datum of the records that name none, such as NAD27 or EPSG:4230 (default WGS84)",
    )


def records_near(args: Namespace) -> tuple[list[Record], str]:
    """Those nearby that are on the air, and the start of a sentence on them."""
    listed = read_list(args.list, dict(args.columns or ()), args.datum)
    records = reception.with_terrain(reception.nearby(listed, args.near), args.near)
    for assumption in reception.assumptions(records):
        log.warning("%s: %s; if the list has that, name its column with --columns", args.list, assumption)
    if not records:
        nearest_km = np.linalg.norm(offsets_m(listed, args.near), axis=1).min() / 1e3
        return [], f"the nearest transmitter is {nearest_km:.0f} km away"
    on_air = reception.on_air(records)
    summary = f"of {len(records)} records nearby"
    if silent := len(records) - len(on_air):
        summary += f", {silent} not licensed, standby or superseded"
    return on_air, summary


def compared(args: Namespace, band: Band, scan: Scan) -> Comparison:
    comparison = compare(band, scan)
    for remark in comparison.remarks:
        log.warning("%s: %s", args.list, remark)
    if not comparison.remarks:
        log.info("%s: agrees with what was heard", args.list)
    return comparison
