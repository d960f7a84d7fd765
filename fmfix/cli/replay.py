"""fmfix replay"""

import logging
import time
from argparse import ArgumentParser, Namespace
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

from fmfix.cli.groups.engine import add_engine, engine_settings
from fmfix.cli.groups.files import refuse_inputs_as_outputs
from fmfix.cli.groups.pair import add_pair, open_inputs
from fmfix.cli.groups.readouts import add_readouts, is_live, open_readouts
from fmfix.cli.groups.stopping import stop_signal
from fmfix.cli.values import between
from fmfix.files.site import read_site
from fmfix.files.truth import read_truth
from fmfix.readout.progress import progress_bar
from fusion.engine import Engine
from fusion.observation import DelaySpectrum, Epoch

log = logging.getLogger(__name__)


def add_flags(parser: ArgumentParser) -> None:
    add_pair(parser)
    add_engine(parser)
    parser.add_argument(
        "--report", type=Path, metavar="FILE.html", help="write a web page with plots of the replay"
    )
    parser.add_argument(
        "--truth",
        metavar="FILE|LAT,LON",
        help="a GPX, NMEA or GnssLogger log, or a place, to measure the error by",
    )
    parser.add_argument(
        "--speed",
        type=between(0.01, 1e3),
        help="the pace, as a multiple of real time (default: 1 with a live readout, else as fast as it goes)",
    )
    add_readouts(parser)


def run(args: Namespace) -> int:
    site = read_site(args.site)
    inputs = open_inputs(args, site)
    settings = engine_settings(args, site, inputs.settings)
    truth = read_truth(args.truth) if args.truth else None
    inputs.settle_times(settings.timing.search_s, truth)
    read = [args.site, args.reference, args.mobile, *inputs.paths, Path(args.truth) if truth else None]
    refuse_inputs_as_outputs(read, [args.output, args.report])
    title, report, matched = f"replay of {(args.mobile or args.reference).name}", None, False
    if args.report:
        from fmfix.readout.report import Report

        report = Report(site, title, truth)

    def watch(epoch: Epoch, profiles: Callable[[], list[DelaySpectrum]]) -> None:
        nonlocal matched
        matched |= bool(epoch.measurements)
        if report:
            report.watch(epoch, profiles())

    speed = args.speed or (1.0 if is_live(args) else None)
    with ExitStack() as stack:
        stop = stack.enter_context(stop_signal())
        hub = stack.enter_context(
            open_readouts(args, site, title, settings.timing.interval_s / (speed or 1), bool(truth))
        )
        bar = None if hub.panel else stack.enter_context(progress_bar("replaying"))
        began_s, scored, times = time.monotonic(), False, deque[str | None](maxlen=100)
        for fix in stack.enter_context(closing(inputs.fixes(Engine(site, settings, watch)))):
            if stop.wait(max(0.0, began_s + fix.elapsed_s / speed - time.monotonic()) if speed else 0):
                break
            fix = truth.scored(fix) if truth else fix
            scored |= fix.error_m is not None
            times.extend([fix.time] * (fix.status == "ok"))
            hub.show(fix)
            if report:
                report.add(fix)
            if bar:
                bar(inputs.share)
            elif hub.panel:
                hub.panel.progress = inputs.share
        if hub.panel:
            hub.panel.progress = None
        if not matched and not stop.is_set():
            log.warning("%s", inputs.explain_no_match(settings))
        if truth and not scored and hub.exit_code == 0:
            log.warning("%s: %s", args.truth, truth.why_not(times))
        if report:
            report.write(args.report)
        if hub.maps and not stop.is_set():
            log.info("the recording has ended; the map stays up until Ctrl-C")
            while not stop.wait(0.2):  # on Windows a wait without an end is deaf to Ctrl-C
                pass
    return hub.exit_code
