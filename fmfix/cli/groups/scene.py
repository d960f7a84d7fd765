"""Flags that set a simulated scene."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import get_args

from fmfix.files.station_list import EXAMPLE, read_list
from fmfix.planner import reception
from fmfix.simulator.city import with_band
from hardware.errors import InputError
from hardware.sim.scenario import GroundName, Scenario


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
    records = reception.on_air(reception.with_terrain(reception.nearby(read_list(args.list), near), near))
    if not records:
        raise InputError(
            f"{args.list}: has no transmitter near the reference; give the --site that was planned from it"
        )
    return with_band(scenario, records)
