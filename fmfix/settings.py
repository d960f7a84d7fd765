"""The engine's settings, from the flags of `serve` and `replay`."""

from argparse import Namespace

import numpy as np

from fusion.engine import Settings
from fusion.measure.pairing import Timing
from fusion.position.locator import Start, Tracking
from fusion.position.solver import FURTHEST_M
from fusion.site import Geometry, Place, Site
from hardware.errors import InputError


def check_nearby(site: Site, flag: str, lat: float, lon: float) -> None:
    if (range_m := np.linalg.norm(Geometry(site).ground.enu_m(Place(lat, lon)))) > FURTHEST_M:
        raise InputError(
            f"{flag} is {range_m / 1e3:.0f} km from the reference; check the signs and the order of LAT,LON"
        )


def engine_settings(args: Namespace, site: Site, otherwise: Settings) -> Settings:
    timing, tracking = otherwise.timing, otherwise.tracking
    if args.start:
        check_nearby(site, "--start", *args.start)
    start = Start(args.start[0], args.start[1], args.start_radius) if args.start else tracking.start
    return Settings(
        Timing(args.interval or timing.interval_s, args.search or timing.search_s),
        Tracking(tracking.enabled and not args.no_track, start),
    )
