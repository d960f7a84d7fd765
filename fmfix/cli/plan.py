"""fmfix plan"""

import logging
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from fmfix.cli.groups.files import add_force, add_plot, refuse_inputs_as_outputs
from fmfix.cli.groups.lists import add_list_flags, compared, records_near
from fmfix.cli.groups.source import add_source, open_scanner
from fmfix.cli.values import RoundedPlace, between, whole
from fmfix.files.site import site_text
from fmfix.files.writing import write_whole
from fmfix.planner import picture, planning
from fmfix.planner.band import Band, area_points_m
from fmfix.planner.comparison import Comparison
from fmfix.planner.error_budget import ErrorBudget
from fmfix.planner.planning import NoPlan, SitePlan, Wishes, nothing_in_range, plan_site
from fmfix.planner.scan import USUAL_BAND_HZ, scan
from fmfix.readout import plots
from hardware.captures.sigmf_writer import refuse_to_overwrite
from hardware.source import DEFAULT_RATE_HZ
from hardware.tuners.rtl2832 import tuning_rate_hz

log = logging.getLogger(__name__)

ROUGH_DEG = 1e-3  # a place with three decimals or fewer may be 50 m off, which would show in the fixes
GROUNDLESS = (
    "has no ground heights, so each tower's height_m takes its ground to be as high as the reference;"
    " height_m must be above sea level, so correct it from a map for any tower on a hill"
)


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "list",
        type=Path,
        metavar="LIST",
        help=(
            "a regulator's list of transmitters, any table of them, or example for a made-up city at 35,-100"
        ),
    )
    add_list_flags(parser)
    add("--near", action=RoundedPlace, required=True, metavar="LAT,LON", help="where the reference stands")
    add("--height-m", type=between(-500, 2e4), metavar="M", help="the receivers' height above sea level")
    add(
        "--radius-km",
        type=between(0.1, 100),
        default=10.0,
        metavar="KM",
        help="how far from there the mobile goes (default 10)",
    )
    add("--stations", type=whole(3, 64), metavar="N", help="how many to choose (default: as many as help)")
    add(
        "--use",
        choices=("both", "standing", "driving"),
        default="both",
        help="whether the mobile mostly stands or drives (default both)",
    )
    add(
        "--scan",
        nargs="?",
        const="",
        metavar="SOURCE",
        help=(
            "listen with a dongle or in a recording, to leave out the list's wrong entries and to"
            " correct its levels"
        ),
    )
    add("--output", type=Path, metavar="FILE", help="write the site file there in place of standard output")
    add_plot(parser, "map the expected error", "plan.png")
    add_force(parser)
    add_source(parser)


def _scanned(args: Namespace, band: Band) -> Comparison:
    listed_hz = np.unique(band.frequencies_hz).tolist()
    band_hz = min(USUAL_BAND_HZ[0], listed_hz[0] - 1e5), USUAL_BAND_HZ[1]
    with open_scanner(args, args.scan or args.source) as scanner:
        return compared(args, band, scan(scanner, band_hz, listed_hz, with_names=False))


def _planned(args: Namespace, radius_m: float) -> SitePlan:
    rate_hz = DEFAULT_RATE_HZ if args.scan or not args.rate else tuning_rate_hz(args.rate)
    records, summary = records_near(args)
    if not records:
        raise NoPlan(nothing_in_range(args.near, summary))
    band = Band(records, args.near, area_points_m(radius_m))
    comparison = None if args.scan is None else _scanned(args, band)
    return plan_site(
        band, comparison, Wishes(radius_m, args.stations, args.use, rate_hz, args.height_m), summary
    )


def run(args: Namespace) -> int:
    refuse_inputs_as_outputs([args.list], [args.output, args.plot])
    if args.output and not args.force:
        refuse_to_overwrite(args.output)
    if args.plot:
        plots.require("--plot", args.plot)
    radius_m = 1e3 * args.radius_km
    try:
        plan = _planned(args, radius_m)
    except NoPlan as fault:
        log.warning("%s: %s", args.list, fault)
        return 1

    is_rough = args.near_rounding_deg >= ROUGH_DEG
    site = replace(plan.site, reference_rounding_deg=args.near_rounding_deg if is_rough else 0.0)
    chosen, band, centres_hz = plan.chosen, plan.band, plan.centres_hz
    outlook = planning.expectation(chosen, band, centres_hz, radius_m)
    if plan.covered < 1:
        outlook += f" No fix in {1 - plan.covered:.0%} of that area."
    notes = planning.reasons(chosen, ErrorBudget(chosen, band), centres_hz)
    heading = (
        f"Planned by fmfix from {args.list.name}.\n{outlook}\nPut the reference antenna's exact place and"
        " height above sea level under [reference]."
    )
    if any(c.record.groundless for c in chosen):
        heading += f"\n{args.list.name} {GROUNDLESS}."
        log.warning("%s: %s", args.list, GROUNDLESS)
    if args.output:
        write_whole({args.output: site_text(site, heading, notes)})
    else:
        print(site_text(site, heading, notes), end="")
    log.info("%s: %s", args.list, plan.summary)
    for station, note in zip(site.stations, notes, strict=True):
        log.info("%-10s %5.1f MHz  %s", station.name, station.frequency_hz / 1e6, note)
    log.info("%s", outlook)
    if is_rough:
        log.info(
            "--near is rough, so the fixes are too, until you put the antenna's exact place into the site"
            " file or a drive with --gps surveys it"
        )
    if args.plot:
        picture.draw(args.plot, chosen, band, site, radius_m, centres_hz, args.use)
    return 0
