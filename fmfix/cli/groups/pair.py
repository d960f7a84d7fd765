"""What `replay` and `calibrate` read: a site file, and two recordings or a server's log."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fmfix.cli.groups.captures import add_captures, capture
from fmfix.cli.groups.engine import bandpass
from fmfix.playback.recorded import Inputs, Logged, RecordedPair, spliced
from fusion.site import Site


def add_pair(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("site", type=Path, metavar="SITE", help="the site file")
    add(
        "reference",
        type=Path,
        metavar="REFERENCE",
        help="the reference's recording, an archive's folder, or a log, which needs no MOBILE",
    )
    add("mobile", type=Path, nargs="?", metavar="MOBILE", help="the mobile's recording, or a car's log")
    add_captures(parser, "reference", "mobile")


def open_inputs(args: Namespace, site: Site) -> Inputs:
    if args.mobile is None:
        return Logged(site, args.reference)
    if inputs := spliced(site, args.reference, args.mobile, lambda: capture(args, args.mobile, "mobile")):
        return inputs
    band = bandpass(args)
    recordings = (
        capture(args, args.reference, "reference"),
        capture(args, args.mobile, "mobile"),
    )
    return RecordedPair(site, *recordings, band)
