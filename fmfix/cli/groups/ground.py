"""The flag that chooses a simulated mobile's surroundings."""

from argparse import ArgumentParser
from typing import get_args

from hardware.sim.scenario import GroundName


def add_ground(parser: ArgumentParser, default: str) -> None:
    text = f"the mobile's surroundings, which decide its multipath (default: {default})"
    parser.add_argument("--ground", choices=get_args(GroundName), help=text)
