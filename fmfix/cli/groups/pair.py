"""What `replay` and `calibrate` read: a site file, and two recordings or a server's log."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fmfix.cli.groups.captures import add_captures, capture
from fmfix.cli.groups.engine import bandpass
from fmfix.playback.recorded import Logged, RecordedPair
from fusion.site import Site


def add_pair(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("site", type=Path, metavar="SITE", help="the site file")
    add(
        "reference",
        type=Path,
        metavar="REFERENCE",
        help="the reference's recording, or a log of serve by itself",
    )
    add("mobile", type=Path, nargs="?", metavar="MOBILE", help="the mobile's recording")
    add_captures(parser, "reference", "mobile")


def open_inputs(args: Namespace, site: Site) -> RecordedPair | Logged:
    if args.mobile is None:
        return Logged(site, args.reference)
    band = bandpass(args)
    recordings = (
        capture(args, args.reference, "reference"),
        capture(args, args.mobile, "mobile"),
    )
    return RecordedPair(site, *recordings, band)
