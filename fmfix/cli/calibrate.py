"""fmfix calibrate"""

import logging
from argparse import ArgumentParser, Namespace

from fmfix.cli.groups.engine import add_band, add_search, check_nearby
from fmfix.cli.groups.pair import add_pair, add_truth_offset, open_inputs, truth_of
from fmfix.cli.values import lat_lon
from fmfix.files.site import read_site, write_calibration
from fmfix.files.writing import check_writable
from fmfix.playback import calibrating
from fmfix.playback.delay import NothingHeard
from fmfix.readout.safe import printable
from fusion.correlation.correlator import Timing
from fusion.engine import Settings
from hardware.errors import InputError

log = logging.getLogger(__name__)

LARGEST_M = 1000.0  # no filter or echo does more; a wrong place does


def add_flags(parser: ArgumentParser) -> None:
    add_pair(parser)
    where = parser.add_mutually_exclusive_group().add_argument
    where("--truth", metavar="LOG", help="a GPS log of the mobile's drive: GPX, NMEA or GnssLogger")
    where(
        "--at", type=lat_lon, metavar="LAT,LON", help="where the mobile stood (default: beside the reference)"
    )
    add_truth_offset(parser)
    add_search(parser)
    add_band(parser)


def run(args: Namespace) -> int:
    check_writable(args.site)
    inputs = open_inputs(args, read_site(args.site))
    site, search_s = inputs.site, args.search or inputs.settings.timing.search_s
    truth = truth_of(args, inputs, Settings(Timing(search_s=search_s)))
    place = (truth.lats[0], truth.lons[0]) if truth else args.at or (site.reference.lat, site.reference.lon)
    check_nearby(site, "--truth" if truth else "--at", *place)
    inputs.settle_times(search_s, truth)
    drove = truth is not None and truth.times_s is not None
    try:
        if truth and drove:
            found = calibrating.driving(site, inputs, search_s, truth, args.truth)
        else:
            found = calibrating.standing(site, inputs, search_s, place)
    except calibrating.HarmfulCalibration as cause:
        raise InputError(f"{args.site}: left as it is, since {cause}") from None
    except NothingHeard as cause:
        log.warning("%s", cause)
        return 1
    if (worst_m := max(abs(bias.bias_m) for bias in found.biases.values())) > LARGEST_M:
        remedy = "check that the log is of this drive" if drove else "give the mobile's with --at LAT,LON"
        raise InputError(
            f"{args.site}: left as it is, since a bias of {worst_m:.0f} m means a wrong place;"
            f" {remedy}, and check the towers' places"
        )
    # Standing shows nothing of the reference's own echoes, so it must not narrow later radii.
    biases_m = {k: (b.bias_m, b.sigma_m if drove else None) for k, b in found.biases.items()}
    former = write_calibration(args.site, biases_m, found.reference)
    for k, station in enumerate(site.stations):
        bias = found.biases.get(k)
        result = (
            f"bias_m = {bias.bias_m:+.2f} ± {bias.sigma_m:.2f}" if bias else "hardly heard; left as it is"
        )
        print(f"{printable(station.name):20} {result}")
    for remark in found.remarks:
        print(remark)
    log.info(
        "wrote %s, and kept the former one as %s. The biases hold for these two dongles, in these roles, with"
        " this list of stations and this place of the reference's antenna",
        args.site,
        former,
    )
    return 0
