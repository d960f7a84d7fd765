"""fmfix replay"""

import logging
import time
from argparse import ArgumentParser, Namespace
from collections import deque
from contextlib import ExitStack, closing
from pathlib import Path

from fmfix.cli.groups.engine import add_engine, engine_settings
from fmfix.cli.groups.files import refuse_inputs_as_outputs
from fmfix.cli.groups.pair import add_pair, open_inputs
from fmfix.cli.groups.readouts import add_observables, add_readouts, is_live, open_observables, open_readouts
from fmfix.cli.groups.stopping import stop_signal
from fmfix.cli.values import between
from fmfix.files.lessons import LessonsFile
from fmfix.files.site import read_site
from fmfix.files.truth import read_truth
from fmfix.playback.recorded import ReplayedGps, replayed
from fmfix.readout.measurements import Profiles
from fmfix.readout.progress import progress_bar
from fusion.fix import utc_of
from fusion.gps import GpsReport
from fusion.result import EpochResult, Watcher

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
        help="a GPS log, or a place, to measure the error by; a log also helps to find transmitters",
    )
    parser.add_argument(
        "--speed",
        type=between(0.01, 1e3),
        help="the pace, as a multiple of real time (default: 1 with a live readout, else as fast as it goes)",
    )
    parser.add_argument(
        "--smooth", action="store_true", help="give every fix the benefit of the whole recording"
    )
    parser.add_argument(
        "--gps", type=Path, metavar="LOG", help="a GPS log to check, to learn from and to stand in for"
    )
    parser.add_argument(
        "--lessons",
        type=Path,
        metavar="FILE",
        help="start from what a GPS has taught, and keep what it teaches",
    )
    add_observables(parser)
    parser.add_argument("--profiles", type=Path, metavar="FILE.npz", help="save the stations' delay profiles")
    add_readouts(parser)


def run(args: Namespace) -> int:
    site = read_site(args.site)
    inputs = open_inputs(args, site)
    settings = engine_settings(args, site, inputs.settings)
    truth = read_truth(args.truth) if args.truth else None
    read = [
        args.site,
        args.reference,
        args.mobile,
        *inputs.paths,
        Path(args.truth) if truth else None,
        args.gps,
    ]
    refuse_inputs_as_outputs(read, [args.output, args.report, args.observables, args.profiles, args.lessons])
    title, report, matched = f"replay of {(args.mobile or args.reference).name}", None, False
    profiles, speed = Profiles(site), args.speed or (1.0 if is_live(args) else None)
    if args.report:
        from fmfix.readout.report import Report, provenance

        files = [args.site, *inputs.paths, *([Path(args.truth)] if truth else [])]
        report = Report(site, title, truth, provenance(files, settings, args.smooth), inputs.simulated)

    def watch(result: EpochResult) -> None:
        nonlocal matched
        matched |= bool(result.epoch.measurements)
        spectra = result.delay_spectra() if report or args.profiles else []
        if report:
            report.watch(result.epoch, spectra)
        if args.profiles:
            profiles.add(result.fix.mobile, spectra)

    def go_on() -> bool:
        show_progress(inputs.share)
        return not stop.is_set()

    # What is refused is refused here, before any output is opened.
    watchers: list[Watcher] = [watch]
    reports = deque[GpsReport]()
    gps = ReplayedGps(args.gps, LessonsFile(args.lessons, site) if args.lessons else None, reports.append)
    fixes = replayed(inputs, settings, truth, smooth=args.smooth, watchers=watchers, go_on=go_on, gps=gps)
    with ExitStack() as stack:
        stop = stack.enter_context(stop_signal())
        hub = stack.enter_context(
            open_readouts(args, site, title, settings.timing.interval_s / (speed or 1), bool(truth))
        )
        hub.mark(replay=True, simulated=inputs.simulated)
        watchers += stack.enter_context(open_observables(args, repeatable=True))
        show_progress = hub.panel.advance if hub.panel else stack.enter_context(progress_bar("replaying"))
        began_s = None if args.smooth else time.monotonic()
        scored = False
        times = deque[str | None](maxlen=100)
        for fix in stack.enter_context(closing(fixes)):
            began_s = began_s or time.monotonic()
            if speed and stop.wait(max(0.0, began_s + fix.elapsed_s / speed - time.monotonic())):
                break
            scored |= fix.error_m is not None
            if fix.status == "ok":
                times.append(fix.time)
            while reports and reports[0].utc_s <= (utc_of(fix) or 0.0) + 1e-3:
                hub.show_gps(reports.popleft())
            hub.show(fix)
            if report:
                report.add(fix)
        hub.mark(ended=True)
        if not matched and not stop.is_set():
            log.warning("%s", inputs.explain_no_match(settings))
        if truth and not scored and hub.exit_code == 0:
            log.warning("%s: %s", args.truth, truth.why_not(times))
        if args.profiles:
            profiles.write(args.profiles)
        if report:
            log.info("drawing %s", args.report)
            report.write(args.report, show_progress)
        show_progress(1.0)
        if hub.maps and not stop.is_set():
            log.info("the recording has ended; the map stays up until Ctrl-C")
            while not stop.wait(0.2):  # on Windows a wait without an end is deaf to Ctrl-C
                pass
    return hub.exit_code
