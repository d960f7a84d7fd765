"""fmfix network"""

import logging
import sys
from argparse import ArgumentParser, Namespace
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import TextIO

import numpy as np

from fmfix.cli.groups.files import add_plot, chosen_format, refuse_inputs_as_outputs
from fmfix.cli.values import between, whole
from fmfix.files.network import Survey, read_survey
from fmfix.files.writing import draft_of
from fmfix.readout import network, plots
from fmfix.readout.progress import progress_bar
from fmfix.sensor_network import Choices, each_node, rejected_links, solve_survey
from fmfix.simulator.random_networks import localizable
from hardware.errors import InputError

log = logging.getLogger(__name__)

FORMATS = ("csv", "jsonl", "geojson")


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "anchors",
        type=Path,
        nargs="?",
        metavar="ANCHORS.csv",
        help="the nodes with known places: name,x,y[,z] or name,lat,lon",
    )
    add(
        "ranges",
        type=Path,
        nargs="?",
        metavar="RANGES.csv",
        help="the measured ranges: a,b,range_m, and perhaps sigma_m and time",
    )
    add("--demo", action="store_true", help="locate a simulated network, which needs no files")
    add(
        "--method",
        choices=("central", "drgd"),
        default="central",
        help="drgd is the published distributed method",
    )
    add("--robust", action="store_true", help="find the links whose ranges are wrong, and leave them out")
    add("--rejected", type=Path, metavar="FILE", help="write those links there; implies --robust")
    plane = parser.add_mutually_exclusive_group().add_argument
    plane(
        "--side",
        choices=("below", "above"),
        help="which side of a plane of anchors the nodes are on (default below)",
    )
    plane("--height", type=between(-1e8, 1e8), metavar="M", help="the z of all nodes, if you know it")
    add("--seed", type=whole(0, 2**62), default=0, help="fixes the random steps (default 0)")
    add("--format", choices=FORMATS, help="default: csv, or what the ending of --output says")
    add("--output", type=Path, metavar="FILE", help="write there in place of standard output")
    add_plot(parser, "draw nodes, links and tracks", "network.png")


def _demo(seed: int, robust: bool) -> tuple[Survey, np.ndarray]:
    """A simulated survey, and where its nodes are."""
    made = localizable(
        6, 33, 100.0, 40.0, 0.02, np.random.default_rng(seed), liars=3 if robust else 0, least_links=5
    )
    names = [f"{'N' if free else 'A'}{k + 1}" for k, free in enumerate(made.free)]
    steps = np.zeros(len(made.lying), int)
    return Survey(
        names, made.truth_m[~made.free], made.links, steps, [None], np.zeros(1), True
    ), made.truth_m[made.free]


def run(args: Namespace) -> int:
    if (args.anchors is not None or args.height is not None) if args.demo else (args.ranges is None):
        raise InputError("fmfix network: name ANCHORS.csv and RANGES.csv, or give --demo alone")
    refuse_inputs_as_outputs([args.anchors, args.ranges], [args.output, args.rejected, args.plot])
    if args.plot:
        plots.require("--plot", args.plot)
    form = chosen_format(args, FORMATS)
    robust, truth_m = args.robust or bool(args.rejected), None
    choices = Choices(method=args.method, robust=robust, seed=args.seed, side=args.side, height_m=args.height)
    with progress_bar("locating") as progress:
        if args.demo:
            survey, truth_m = _demo(args.seed, robust)
        else:
            survey = read_survey(args.anchors, args.ranges, in_plan=args.height is not None)
        history = solve_survey(survey, choices, progress)

    axes = ["lat", "lon"] if survey.ground else list("xyz"[: survey.anchors_m.shape[1]])
    time = [] if survey.times[0] is None else ["time"]
    with ExitStack() as stack:

        def opened(path: Path) -> TextIO:
            return stack.enter_context(stack.enter_context(draft_of(path)).open("w", encoding="utf-8"))

        columns = ["name", *axes, "radius95_m", "status", *time]
        file = opened(args.output) if args.output else sys.stdout
        network.write_nodes(file, each_node(survey, history), axes, columns, form)
        file.flush()
        if args.rejected:
            columns = ["a", "b", "range_m", "fitted_m", *time]
            network.write_csv(opened(args.rejected), rejected_links(survey, history), columns)
    if args.plot:
        network.plot(args.plot, survey, history)

    counts = Counter({"anchor": len(survey.anchors_m) * len(survey.times)}) + Counter(history.statuses.flat)
    summary = ", ".join(f"{count} {status}" for status, count in counts.items())
    log.info("%s%s", summary, f"; {len(history.liars)} links rejected" if robust else "")
    if args.method == "drgd":
        log.info("%d rounds, %d messages", history.traffic.rounds, history.traffic.messages)
    if truth_m is not None:
        errors_m = np.linalg.norm(history.points_m - truth_m, axis=2)[history.statuses == "ok"]
        log.info(
            "a simulated network with 2 %% noise: %.2f m RMS from the truth", np.sqrt(np.mean(errors_m**2))
        )
    return 0 if counts["ok"] else 1
