"""fmfix calibrate"""

import logging
from argparse import Namespace

from fmfix.files.site import read_site, write_biases
from fmfix.inputs import open_inputs
from fmfix.readout.safe import printable
from fmfix.settings import check_nearby
from fusion.engine import Engine, Settings
from fusion.measure.pairing import Timing
from fusion.position.calibration import measure_biases
from fusion.position.locator import Tracking
from fusion.site import Geometry
from hardware.errors import InputError

log = logging.getLogger(__name__)

LARGEST_M = 1000.0  # no filter or echo does more; a wrong place does


def run(args: Namespace) -> int:
    site = read_site(args.site)
    lat, lon = args.at or (site.reference.lat, site.reference.lon)
    check_nearby(site, "--at", lat, lon)
    inputs, geometry = open_inputs(args, site), Geometry(site)
    settings = Settings(Timing(1.0, args.search or inputs.settings.timing.search_s), Tracking(enabled=False))
    fixes = [
        fix
        for fix in inputs.fixes(Engine(site, settings))
        if any(s.tdoa_ns is not None for s in fix.stations)
    ]
    if len({fix.mobile for fix in fixes}) > 1:
        raise InputError(f"{args.reference}: holds several mobiles; calibrate with one")
    biases = measure_biases(geometry, geometry.ground.point_m(lat, lon), fixes)
    if not biases:
        log.warning(
            "%s",
            f"{args.reference}: too little was heard; record for ten seconds or more"
            if fixes
            else inputs.explain_no_match(settings),
        )
        return 1
    if (worst_m := max(abs(bias.bias_m) for bias in biases.values())) > LARGEST_M:
        raise InputError(
            f"{args.site}: left as it is, since a bias of {worst_m:.0f} m means a wrong place; "
            "give the mobile's with --at LAT,LON, and check the towers'"
        )
    write_biases(args.site, {k: bias.bias_m for k, bias in biases.items()})
    for k, station in enumerate(site.stations):
        result = (
            f"bias_m = {biases[k].bias_m:+.2f} ± {biases[k].sigma_m:.2f}"
            if k in biases
            else "not heard; left as it is"
        )
        print(f"{printable(station.name):20} {result}")
    log.info(
        "wrote %s. The biases hold for these two dongles, in these roles, with this list of stations",
        args.site,
    )
    return 0
