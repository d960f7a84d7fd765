"""fmfix plan"""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np

from fmfix.cli.groups.files import add_force, add_plot, refuse_inputs_as_outputs
from fmfix.cli.groups.lists import add_list_flags, compared, records_near
from fmfix.cli.groups.source import add_source, open_ears
from fmfix.cli.values import between, lat_lon, whole
from fmfix.files.site import site_text
from fmfix.files.writing import write_whole
from fmfix.planner import choice, picture, proposal, reception
from fmfix.planner.band import Band, area_points_m
from fmfix.planner.outlook import Outlook
from fmfix.planner.reception import Candidate
from fmfix.planner.scanning import USUAL_BAND_HZ, scan
from fmfix.readout import plots
from fusion.site import Geometry, Place
from hardware.captures.sigmf_writer import refuse_to_overwrite
from hardware.source import DEFAULT_RATE_HZ
from hardware.tuners.rtl2832 import tuning_rate_hz
from receiver.schedule import plan_schedule

log = logging.getLogger(__name__)

GROUNDLESS = (
    "has no ground heights, so each tower's height_m takes its ground to be as high as the reference;"
    " height_m must be above sea level, so correct it from a map for any tower on a hill"
)

LEAST_MASTS = 4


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
    add("--near", type=lat_lon, required=True, metavar="LAT,LON", help="where the reference stands")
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


def _candidates(args: Namespace, band: Band) -> tuple[Band, list[Candidate], str]:
    """The band as a scan found it, its fit stations, and the end of a sentence on them."""
    comparison = None
    if args.scan is not None:
        listed_hz = np.unique(band.frequencies_hz).tolist()
        band_hz = min(USUAL_BAND_HZ[0], listed_hz[0] - 1e5), USUAL_BAND_HZ[1]
        with open_ears(args, args.scan or args.source) as ears:
            comparison = compared(args, band, scan(ears, band_hz, listed_hz, with_names=False))
        band = comparison.applied_to(band)
    found, left_out = reception.candidates(band, comparison)
    causes = "".join(f", {count} {cause}" for cause, count in left_out.most_common())
    return band, found, f"{causes}, and {len(found)} fit"


def run(args: Namespace) -> int:
    refuse_inputs_as_outputs([args.list], [args.output, args.plot])
    if args.output and not args.force:
        refuse_to_overwrite(args.output)
    if args.plot:
        plots.require("--plot", args.plot)
    radius_m = 1e3 * args.radius_km
    rate_hz = DEFAULT_RATE_HZ if args.scan or not args.rate else tuning_rate_hz(args.rate)
    records, summary = records_near(args)
    found: list[Candidate] = []
    if records:
        band, found, causes = _candidates(args, Band(records, args.near, area_points_m(radius_m)))
        summary += causes
    where = f"{args.near[0]:g},{args.near[1]:g}"
    reference = Place(
        args.near[0],
        args.near[1],
        proposal.ground_height_m(found) if args.height_m is None else args.height_m,
    )
    fault = (
        f"nothing is in range of {where}: {summary}; check --near (south and west are negative), or use a"
        " list of that region"
    )
    # Translators and low-power stations are listed less surely, so they only fill in.
    for pool in filter(None, ([c for c in found if c.record.service == "FM"], found)):
        chosen = choice.choose(pool, args.stations, band, rate_hz, args.use)
        site = proposal.site_of(chosen, reference)
        masts, needed = len(Geometry(site).by_mast), min(LEAST_MASTS, args.stations or LEAST_MASTS)
        if masts < needed or len(chosen) < (args.stations or 0):
            lack = (
                f"{masts} of the {needed} masts"
                if masts < needed
                else f"{len(chosen)} of the {args.stations} stations"
            )
            fault = (
                f"only {lack} needed are in range of {where}: {summary}; try a smaller --radius-km, or --scan"
            )
            continue
        refusals = proposal.refusals(site, radius_m)
        if (covered := refusals.count("") / len(refusals)) >= 0.5:
            break
        fault = (
            f"these towers cannot give a position around {where}:"
            f" {max(filter(None, refusals), key=refusals.count)}"
        )
    else:
        log.warning("%s: %s", args.list, fault)
        return 1

    centres_hz, expected = plan_schedule(site.stations_hz, rate_hz).centres_hz, Outlook(chosen, band)
    outlook = proposal.expectation(chosen, band, centres_hz, radius_m)
    outlook += f" No fix in {1 - covered:.0%} of that area." * (covered < 1)
    notes = proposal.reasons(chosen, expected, centres_hz)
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
    log.info("%s: %s", args.list, summary)
    for station, note in zip(site.stations, notes, strict=True):
        log.info("%-10s %5.1f MHz  %s", station.name, station.frequency_hz / 1e6, note)
    log.info("%s", outlook)
    if args.plot:
        picture.draw(args.plot, chosen, band, site, radius_m, centres_hz, args.use)
    return 0
