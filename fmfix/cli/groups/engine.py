"""Flags that set up the fusion engine."""

import math
from argparse import ArgumentParser, Namespace

import numpy as np

from fmfix.cli.values import RoundedPlace, between, hertz
from fusion.correlation.correlator import INTERVALS_S, SEARCHES_S, Timing
from fusion.engine import Settings
from fusion.position.locator import Start, Tracking
from fusion.position.solver import FURTHEST_M
from fusion.site import DEGREE_M, Geometry, Place, Site
from hardware.errors import InputError
from receiver.bandpass import Bandpass


def add_search(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--search",
        type=between(*SEARCHES_S),
        metavar="S",
        help="how many seconds the two receivers' timestamps may differ by (default 2)",
    )


def add_band(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--if",
        dest="if_hz",
        type=hertz,
        default=10.7e6,
        metavar="MHZ",
        help="the intermediate frequency (default 10.7)",
    )
    add(
        "--if-rate",
        type=hertz,
        default=400e3,
        metavar="RATE",
        help="the rate at which the IF is sampled (default 400k)",
    )


def add_engine(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--interval",
        type=between(*INTERVALS_S),
        metavar="S",
        help="seconds from one fix to the next (default 1)",
    )
    add_search(parser)
    add("--start", action=RoundedPlace, metavar="LAT,LON", help="the known place where the mobile starts")
    add(
        "--start-radius",
        type=between(0.01, 1e5),
        metavar="M",
        help="the 95 %% radius of that place (default 1, or what its last digit is worth)",
    )
    add("--no-track", action="store_true", help="compute each fix by itself, with no help from earlier ones")
    add_band(parser)


def bandpass(args: Namespace) -> Bandpass:
    try:
        return Bandpass(args.if_hz, args.if_rate)
    except ValueError as error:
        raise InputError(f"--if and --if-rate: {error}") from None


def check_nearby(site: Site, flag: str, lat: float, lon: float) -> None:
    if (range_m := np.linalg.norm(Geometry(site).ground.enu_m(Place(lat, lon)))) > FURTHEST_M:
        raise InputError(
            f"{flag} is {range_m / 1e3:.0f} km from the reference; check the signs and the order of LAT,LON"
        )


def engine_settings(args: Namespace, site: Site, otherwise: Settings) -> Settings:
    timing, tracking = otherwise.timing, otherwise.tracking
    start = tracking.start
    if args.start:
        check_nearby(site, "--start", *args.start)
        rounding_m = (
            math.sqrt(0.5) * args.start_rounding_deg * DEGREE_M
        )  # half a step to the east and the north
        start = Start(args.start[0], args.start[1], args.start_radius or max(1.0, rounding_m))
    return Settings(
        Timing(args.interval or timing.interval_s, args.search or timing.search_s),
        Tracking(tracking.enabled and not args.no_track, start),
    )
