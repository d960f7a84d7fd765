"""What `replay`, `pack` and `calibrate` read: a site file, and two recordings or a server's log."""

import math
from argparse import ArgumentParser, Namespace
from pathlib import Path

from fmfix.cli.groups.engine import bandpass
from fmfix.cli.groups.source import add_captures, capture
from fmfix.cli.values import between
from fmfix.files.truth import Truth, read_truth
from fmfix.playback.recorded import Inputs, Logged, RecordedPair, judged_truth, spliced
from fmfix.playback.replaying import Window
from fusion.engine import Settings
from fusion.site import Site
from hardware.errors import InputError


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


def add_window(parser: ArgumentParser, to_text: str) -> None:
    add, seconds = parser.add_argument, between(0, 1e8)
    add("--from", dest="from_s", type=seconds, default=0.0, metavar="S", help="begin at this elapsed_s")
    add("--to", dest="to_s", type=seconds, metavar="S", help=to_text)


def window_of(args: Namespace, usual_s: float = math.inf) -> Window:
    window = Window(args.from_s, args.from_s + usual_s if args.to_s is None else args.to_s)
    if window.to_s <= window.from_s:
        raise InputError("--from must lie before --to; both are seconds from the reference's first sample")
    return window


def add_truth_offset(parser: ArgumentParser) -> None:
    text = "how many seconds the clock of that GPS log is ahead of the recording's"
    parser.add_argument("--truth-offset", type=between(-1e9, 1e9), default=0.0, metavar="S", help=text)


def truth_of(
    args: Namespace, inputs: Inputs, settings: Settings, window: Window | None = None
) -> Truth | None:
    if not args.truth:
        return None
    return judged_truth(
        read_truth(args.truth).later(-args.truth_offset), args.truth, inputs, settings, window
    )
