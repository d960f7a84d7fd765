"""Flags that take a list of transmitters: to plan from, to set beside a scan, or to simulate."""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import get_args

import numpy as np

from fmfix.cli import values
from fmfix.files.list_columns import NAMEABLE
from fmfix.files.station_list import EXAMPLE, Record, read_list
from fmfix.planner import candidates
from fmfix.planner.band import Band, offsets_m
from fmfix.planner.comparison import Comparison, compare
from fmfix.planner.scan import Scan
from fmfix.simulator.scenes import with_band
from hardware.errors import InputError
from hardware.sim.scenario import GroundName, Scenario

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
    records = candidates.with_terrain(candidates.nearby(listed, args.near), args.near)
    for assumption in candidates.assumptions(records):
        log.warning("%s: %s; if the list has that, name its column with --columns", args.list, assumption)
    if not records:
        nearest_km = np.linalg.norm(offsets_m(listed, args.near), axis=1).min() / 1e3
        return [], f"the nearest transmitter is {nearest_km:.0f} km away"
    on_air = candidates.on_air(records)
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


def add_scene(parser: ArgumentParser, ground: str) -> None:
    one = parser.add_mutually_exclusive_group().add_argument
    one("--scenario", type=Path, metavar="FILE", help="a scenario, with routes, surroundings and faults")
    one("--site", type=Path, metavar="FILE", help="use the towers of this site file")
    text = f"put every transmitter of this list on the air; {EXAMPLE} is that of a made-up city"
    parser.add_argument("--list", type=Path, metavar="LIST", help=text)
    text = f"the mobile's surroundings, which decide its multipath (default: {ground})"
    parser.add_argument("--ground", choices=get_args(GroundName), help=text)


def with_listed(args: Namespace, scenario: Scenario) -> Scenario:
    if not args.list:
        return scenario
    near = scenario.reference.lat, scenario.reference.lon
    records = candidates.on_air(candidates.with_terrain(candidates.nearby(read_list(args.list), near), near))
    if not records:
        raise InputError(
            f"{args.list}: has no transmitter near the reference; give the --site that was planned from it"
        )
    return with_band(scenario, records)
