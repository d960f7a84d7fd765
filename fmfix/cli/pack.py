"""fmfix pack"""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

from fmfix.cli.groups.engine import add_engine, engine_settings
from fmfix.cli.groups.files import add_force, refuse_inputs_as_outputs
from fmfix.cli.groups.pair import add_pair, add_truth_offset, add_window, open_inputs, truth_of, window_of
from fmfix.files.site import read_site
from fmfix.playback.packing import PRIVACY, pack
from hardware.captures.sigmf_writer import refuse_to_overwrite
from hardware.errors import InputError

log = logging.getLogger(__name__)

USUAL_S, LONGEST_S = 10.0, 120.0


def add_flags(parser: ArgumentParser) -> None:
    add_pair(parser)
    add = parser.add_argument
    add(
        "--output",
        type=Path,
        default=Path("fmfix-piece.zip"),
        metavar="FILE.zip",
        help="default: fmfix-piece.zip",
    )
    add_window(parser, f"end there (default: {USUAL_S:g} s later)")
    add("--truth", metavar="LOG", help="a GPS log, whose points of that stretch are packed too")
    add_truth_offset(parser)
    add_engine(parser)
    add_force(parser)


def run(args: Namespace) -> int:
    site, window = read_site(args.site), window_of(args, USUAL_S)
    if window.to_s - window.from_s > LONGEST_S:
        raise InputError(
            f"--from and --to: a piece is at most {LONGEST_S:g} s long; choose the part that matters"
        )
    inputs = open_inputs(args, site)
    settings = engine_settings(args, site, inputs.settings)
    truth = truth_of(args, inputs, settings, window)
    read = [args.site, args.reference, args.mobile, *inputs.paths, Path(args.truth) if truth else None]
    refuse_inputs_as_outputs(read, [args.output])
    if not args.force:
        refuse_to_overwrite(args.output)
    fixes, epochs = pack(args.output, inputs, settings, window, truth)
    size_mb = args.output.stat().st_size / 1e6
    log.info(
        "wrote %s: %.0f MB, with a fix in %d of its %d epochs. %s",
        args.output,
        size_mb,
        fixes,
        epochs,
        PRIVACY,
    )
    return 0
