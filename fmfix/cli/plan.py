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
from fmfix.files.route import read_route
from fmfix.files.site import read_site, replace_site, site_text
from fmfix.files.site_update import updated
from fmfix.files.text import TOML_LIMIT_MB, read_text
from fmfix.files.writing import write_whole
from fmfix.planner import picture, planning
from fmfix.planner.band import Band, area_points_m
from fmfix.planner.comparison import Comparison
from fmfix.planner.error_budget import ErrorBudget
from fmfix.planner.planning import NoPlan, SitePlan, Wishes, nothing_in_range, plan_site
from fmfix.planner.route import HEARD_M, RouteLine, coverage_text, errors_along_m
from fmfix.planner.scan import USUAL_BAND_HZ, scan
from fmfix.readout import plots
from fusion.site import Site
from hardware.captures.sigmf_writer import refuse_to_overwrite
from hardware.errors import InputError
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
    where = parser.add_mutually_exclusive_group(required=True).add_argument
    where("--near", action=RoundedPlace, metavar="LAT,LON", help="where the reference stands")
    where(
        "--update",
        type=Path,
        metavar="SITE",
        help="renew this site file, and keep its reference, its comments and the biases that still hold",
    )
    add("--height-m", type=between(-500, 2e4), metavar="M", help="the receivers' height above sea level")
    area = parser.add_mutually_exclusive_group().add_argument
    area(
        "--route",
        type=Path,
        metavar="FILE",
        help="the way that you drive: GPX, KML, GeoJSON, a table or a GPS log",
    )
    area(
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


def _rate_hz(args: Namespace) -> float:
    return DEFAULT_RATE_HZ if args.scan or not args.rate else tuning_rate_hz(args.rate)


def _planned(args: Namespace, route: RouteLine | None, former: Site | None) -> SitePlan:
    records, summary = records_near(args)
    if not records:
        raise NoPlan(nothing_in_range(args.near, summary))
    points_m = route.draws_m if route else area_points_m(1e3 * args.radius_km)
    if not len(points_m):
        raise InputError(
            f"{args.route}: comes nowhere within {HEARD_M / 1e3:.0f} km of the reference; check --near,"
            " and the order of lat and lon"
        )
    band = Band(records, args.near, points_m)
    comparison = None if args.scan is None else _scanned(args, band)
    wishes = Wishes(args.stations, args.use, _rate_hz(args), args.height_m, former)
    return plan_site(band, comparison, wishes, summary)


def _write_new(args: Namespace, plan: SitePlan, heading: str, notes: list[str]) -> None:
    is_rough = args.near_rounding_deg >= ROUGH_DEG
    site = replace(plan.site, reference_rounding_deg=args.near_rounding_deg if is_rough else 0.0)
    heading += "\nPut the reference antenna's exact place and height above sea level under [reference]."
    if any(c.record.groundless for c in plan.chosen):
        heading += f"\n{args.list.name} {GROUNDLESS}."
    if args.output:
        write_whole({args.output: site_text(site, heading, notes)})
    else:
        print(site_text(site, heading, notes), end="")
    if is_rough:
        log.info(
            "--near is rough, so the fixes are too, until you put the antenna's exact place into the site"
            " file or a drive with --gps surveys it"
        )


def _write_update(args: Namespace, former: Site, plan: SitePlan, heading: str, notes: list[str]) -> None:
    text = read_text(args.update, TOML_LIMIT_MB)
    update = updated(args.update, text, former, plan.site, heading, notes, _rate_hz(args))
    log.info("%s: %s", args.update, "; ".join(update.changes) or "its stations stay as they are")
    if args.output:
        write_whole({args.output: update.text})
    elif update.text != text:
        log.info("%s: the former file is kept as %s", args.update, replace_site(args.update, update.text))


def run(args: Namespace) -> int:
    refuse_inputs_as_outputs([args.list, args.route, args.update], [args.output, args.plot])
    if args.output and not args.force:
        refuse_to_overwrite(args.output)
    if args.plot:
        plots.require("--plot", args.plot)
    if former := read_site(args.update) if args.update else None:
        if args.height_m is not None:
            raise InputError(f"--height-m: --update keeps the reference as it is; change it in {args.update}")
        args.near, args.height_m = (former.reference.lat, former.reference.lon), former.reference.height_m
    route = RouteLine.of(read_route(args.route), args.near) if args.route else None
    try:
        plan = _planned(args, route, former)
    except NoPlan as fault:
        log.warning("%s: %s", args.list, fault)
        return 1

    chosen, band, centres_hz = plan.chosen, plan.band, plan.centres_hz
    where = f"within {HEARD_M / 1e3:g} km along the route" if route else f"within {args.radius_km:g} km"
    outlook = planning.expectation(chosen, band, centres_hz, where)
    if route:
        errors_m = errors_along_m(plan, route)
        outlook += "\n" + coverage_text(route, errors_m)
    elif plan.covered < 1:
        outlook += f" No fix in {1 - plan.covered:.0%} of that area."
    notes = planning.reasons(chosen, ErrorBudget(chosen, band), centres_hz)
    if any(c.record.groundless for c in chosen):
        log.warning("%s: %s", args.list, GROUNDLESS)
    log.info("%s: %s", args.list, plan.summary)
    for station, note in zip(plan.site.stations, notes, strict=True):
        log.info("%-10s %5.1f MHz  %s", station.name, station.frequency_hz / 1e6, note)
    for line in outlook.splitlines():
        log.info("%s", line)

    heading = f"Planned by fmfix from {args.list.name}.\n{outlook}"
    if former:
        _write_update(args, former, plan, heading, notes)
    else:
        _write_new(args, plan, heading, notes)
    if args.plot and route:
        picture.draw_route(args.plot, plan.site, route, errors_m)
    elif args.plot:
        picture.draw(args.plot, chosen, band, plan.site, 1e3 * args.radius_km, centres_hz, args.use)
    return 0
