"""fmfix replay"""

import logging
import math
import threading
import time
from argparse import ArgumentParser, Namespace
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

from fmfix.cli.groups.engine import add_engine, engine_settings
from fmfix.cli.groups.files import refuse_inputs_as_outputs
from fmfix.cli.groups.pair import add_pair, add_truth_offset, add_window, open_inputs, truth_of, window_of
from fmfix.cli.groups.processes import stop_signal
from fmfix.cli.groups.readouts import add_observables, add_readouts, is_live, open_observables, open_readouts
from fmfix.cli.groups.sensors import add_roads, roads_of
from fmfix.cli.values import between
from fmfix.files.lessons import LessonsFile
from fmfix.files.site import read_site
from fmfix.files.truth import Truth
from fmfix.playback.recorded import Aids, Inputs, RecordedPair, replayed
from fmfix.playback.replaying import Window
from fmfix.readout.formats import Profiles
from fmfix.readout.output import is_rewritable
from fmfix.readout.progress import progress_bar
from fmfix.readout.summary import Tally, figures_of
from fmfix.sensors.gps_lines import GpsLine
from fusion.engine import Settings
from fusion.events import GpsReport
from fusion.fix import Fix, utc_of
from fusion.navigation.roads import RoadMap
from fusion.stages import EpochResult, Watcher
from hardware.errors import InputError

if TYPE_CHECKING:
    from fmfix.readout.report import Report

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
    add_truth_offset(parser)
    add_window(parser, "end there")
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
    add_roads(parser)
    parser.add_argument(
        "--odometer",
        type=Path,
        metavar="TABLE",
        help="the car's speeds, with the headings time and speed_km_h",
    )
    add_observables(parser)
    parser.add_argument("--profiles", type=Path, metavar="FILE.npz", help="save the stations' delay profiles")
    add_readouts(parser)


class _Details:
    """Takes from each epoch what the report and --profiles need beyond its fix."""

    def __init__(self, report: "Report | None", profiles: Profiles | None) -> None:
        self.report = report
        self.profiles = profiles
        self.matched = False  # the two receivers had some signal in common

    def watch(self, result: EpochResult) -> None:
        self.matched |= bool(result.epoch.measurements)
        spectra = result.delay_spectra() if self.report or self.profiles else []
        if self.report:
            self.report.watch(result.epoch, spectra)
        if self.profiles:
            self.profiles.add(result.fix.mobile, spectra)


class _Score:
    """The errors against the truth, for each mobile."""

    def __init__(self) -> None:
        self._tallies: dict[str, Tally] = defaultdict(Tally)
        self._times = deque[str | None](maxlen=100)  # of the latest fixes

    def add(self, fix: Fix) -> None:
        self._tallies[fix.mobile].add(fix)
        if fix.status == "ok":
            self._times.append(fix.time)

    def tell(self, truth: Truth, name: str) -> None:
        summaries = {mobile: s for mobile, tally in self._tallies.items() if (s := tally.summary()).scored}
        if self._times and not summaries:
            log.warning("%s: %s", name, truth.why_not(self._times))
        for mobile, summary in summaries.items():
            log.info('"%s" against %s:', mobile, name)
            for title, text in figures_of(summary).items():
                log.info("  %-20s %s", title, text)


def _report(
    args: Namespace,
    inputs: Inputs,
    title: str,
    settings: Settings,
    truth: Truth | None,
    roads: RoadMap | None,
) -> "Report":
    from fmfix.readout.report import Report, provenance

    files = [
        args.site,
        *inputs.paths,
        *filter(None, [args.truth if truth else None, args.gps, args.roads, args.odometer]),
    ]
    if args.report.suffix.lower() not in (".html", ".htm", "") and is_rewritable(args.report):
        raise InputError(
            f"{args.report}: --report writes a web page; end the name in .html, and print that to a PDF"
        )
    flags = {"--from": args.from_s, "--to": args.to_s, "--truth-offset": args.truth_offset}
    return Report(
        inputs.site,
        title,
        truth,
        provenance(
            list(map(Path, files)),
            settings,
            args.smooth,
            {flag: value for flag, value in flags.items() if value},
        ),
        inputs.simulated,
        roads,
    )


def _stopped_text(inputs: Inputs, window: Window, shown_s: float) -> str:
    """By the last fix, since the signals are read ahead of the fixes."""
    share = ""
    length_s = inputs.seconds if isinstance(inputs, RecordedPair) else None
    if (to_s := min(window.to_s, length_s or math.inf)) < math.inf:
        done = (shown_s - window.from_s) / max(to_s - window.from_s, 0.1)
        share = f" after {min(1.0, done):.0%} of the signals,"
    return f"this replay was stopped{share} at {shown_s:.0f} s, so the report is not complete"


def _write_report(
    report: "Report", path: Path, progress: Callable[[float], None], remarks: list[str]
) -> None:
    log.info("drawing %s", path)
    try:
        with stop_signal() as hurry:
            report.write(path, progress, remarks, hurry.is_set)
    except KeyboardInterrupt:
        log.warning("%s: was not written, since its drawing was interrupted twice", path)
        raise


def _paced(fixes: Iterable[Fix], speed: float | None, stop: threading.Event) -> Iterator[Fix]:
    zero_s = None
    for fix in fixes:
        if speed:
            zero_s = time.monotonic() - fix.elapsed_s / speed if zero_s is None else zero_s
            if stop.wait(max(0.0, zero_s + fix.elapsed_s / speed - time.monotonic())):
                return
        yield fix


def run(args: Namespace) -> int:
    inputs = open_inputs(args, read_site(args.site))
    site, window = inputs.site, window_of(args)
    settings = engine_settings(args, site, inputs.settings)
    truth = truth_of(args, inputs, settings, window)
    read = [
        args.site,
        args.reference,
        args.mobile,
        *inputs.paths,
        Path(args.truth) if truth else None,
        args.gps,
        args.roads,
        args.odometer,
    ]
    refuse_inputs_as_outputs(read, [args.output, args.report, args.observables, args.profiles, args.lessons])
    title, speed = (
        f"replay of {(args.mobile or args.reference).name}",
        args.speed or (1.0 if is_live(args) else None),
    )
    roads = roads_of(args, site)
    report = _report(args, inputs, title, settings, truth, roads) if args.report else None
    details, score = _Details(report, Profiles(site) if args.profiles else None), _Score()
    reports, remarks = deque[GpsReport](), list[str]()

    def go_on() -> bool:
        show_progress(inputs.share)
        return not stop.is_set()

    # What is refused is refused here, before any output is opened.
    watchers: list[Watcher] = [details.watch]
    lessons = LessonsFile(args.lessons, site) if args.lessons else None
    aids = Aids(args.gps, lessons, reports.append, args.odometer, roads)
    fixes = replayed(
        inputs,
        settings,
        truth,
        smooth=args.smooth,
        watchers=watchers,
        go_on=go_on,
        aids=aids,
        window=window,
        truth_offset_s=args.truth_offset,
        remark=remarks.append,
    )
    with ExitStack() as stack:
        stop = stack.enter_context(stop_signal())
        hub = stack.enter_context(
            open_readouts(args, site, title, settings.timing.interval_s / (speed or 1), bool(truth))
        )
        hub.mark(replay=True, simulated=inputs.simulated)
        hub.learn_roads(roads)
        watchers += stack.enter_context(open_observables(args, repeatable=True))
        show_progress = hub.panel.advance if hub.panel else stack.enter_context(progress_bar("replaying"))
        shown_s = None
        for fix in _paced(stack.enter_context(closing(fixes)), speed, stop):
            while reports and reports[0].utc_s <= (utc_of(fix) or 0.0) + 1e-3:
                line = GpsLine(report=reports.popleft())
                # A car cannot wait long for its first verdict, but a replay can.
                if shown_s is not None:
                    hub.show_gps(line)
            hub.show(fix)
            score.add(fix)
            shown_s = fix.elapsed_s
            if report:
                report.add(fix)
        hub.mark(ended=True)
        if window.from_s and shown_s is None and not stop.is_set():
            raise InputError(
                f"{inputs.paths[0]}: ends before --from {window.from_s:g}; give seconds from its start"
            )
        if not details.matched and not stop.is_set():
            log.warning("%s", inputs.explain_no_match(settings))
        if truth:
            score.tell(truth, args.truth)
        for remark in remarks:
            log.warning("%s", remark)
        if details.profiles:
            details.profiles.write(args.profiles)
        if report:
            if stop.is_set():
                remarks.append(_stopped_text(inputs, window, shown_s or window.from_s))
            _write_report(report, args.report, show_progress, remarks)
        show_progress(1.0)
        if hub.maps and not stop.is_set():
            log.info("the recording has ended; the map stays up until Ctrl-C")
            while not stop.wait(0.2):  # on Windows a wait without an end is deaf to Ctrl-C
                pass
    return hub.exit_code
