"""What `replay` and `calibrate` read: two recordings, a log, or an archive and a mobile."""

import logging
import math
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path

import numpy as np

from fmfix.files.archive import is_archive
from fmfix.files.block_log import LogReader, is_log
from fmfix.files.lessons import LessonsFile
from fmfix.files.speeds import read_speeds
from fmfix.files.truth import Truth, stretches_of, true_points
from fmfix.playback import replaying
from fmfix.playback.delay import why_no_match
from fmfix.playback.replaying import Window, comparable_times, within
from fmfix.playback.spliced import Spliced
from fmfix.sensors.gps_reports import logged_reports
from fusion.calibration import log_clock
from fusion.correlation.correlator import Timing
from fusion.engine import Engine, Event, Settings
from fusion.events import GpsReport, Lessons, Tick, WheelSpeed
from fusion.fix import Fix, iso_time, utc_of
from fusion.navigation.navigation import Navigation
from fusion.navigation.roads import RoadMap
from fusion.site import Geometry, Site, Way
from fusion.spoofing.monitor import GpsMonitor
from fusion.stages import EpochResult, Watcher
from hardware.captures.recording import Recording
from hardware.captures.sigmf_writer import sigmf_paths
from hardware.errors import InputError, option
from receiver.bandpass import Bandpass
from receiver.block import Batch

log = logging.getLogger(__name__)

LEAST_OFFSET_S = 0.4
PLAIN_SIGMAS = 2.5
MOST_EPOCHS = 1800  # the first half hour shows it well enough

LEAD_S = 0.5  # read before a window, so that its first blocks are whole


class TruthClock:
    """Notices that a GPS log's clock differs from the recording's, which would spoil the errors."""

    def __init__(self, geometry: Geometry, way: Way) -> None:
        self._geometry = geometry
        self._way = way
        self._mobile: str | None = None
        self._shifts: list[np.ndarray] = []

    def watch(self, result: EpochResult) -> None:
        self._mobile = self._mobile or result.fix.mobile
        if result.fix.mobile == self._mobile and result.utc_s is not None and len(self._shifts) < MOST_EPOCHS:
            self._shifts.append(
                log_clock.shifts_of(result.outcome.observables, result.utc_s - result.outcome.at_s)
            )

    def remark(self, applied_s: float) -> str:
        """An empty string, unless it is plainly off. `applied_s` has been taken off the log already."""
        found = log_clock.find_offset(self._geometry, self._shifts, self._way)
        if abs(found.offset_s) < max(LEAST_OFFSET_S, PLAIN_SIGMAS * found.sigma_s):
            return ""
        return (
            f"the GPS log's clock is {found.offset_s:+.1f} ± {found.sigma_s:.1f} s from the recording's,"
            " which adds to"
            f" every error; apply that with {option('truth-offset')} {applied_s + found.offset_s:.1f}"
        )


@dataclass(slots=True)
class RecordedPair:
    site: Site
    reference: Recording
    mobile: Recording
    band: Bandpass
    settings = Settings()
    from_peers = False
    share: float = 0.0

    def __post_init__(self) -> None:
        replaying.check_site_recorded(self.site, (self.reference, self.mobile))
        if self.simulated:
            self.site = self.site.exact()

    @property
    def simulated(self) -> bool:
        return self.reference.simulated or self.mobile.simulated

    @property
    def paths(self) -> list[Path]:
        return [self.reference.path, self.mobile.path]

    @property
    def start_s(self) -> float | None:
        return self.reference.start_s

    def settle_times(self, search_s: float, truth: Truth | None = None) -> None:
        logged_s = truth.span_s if truth else None
        self.reference, self.mobile = comparable_times(self.reference, self.mobile, search_s, logged_s)

    def events(self, timing: Timing, from_s: float = 0.0) -> Generator[Event, None, None]:
        """What lies well before `from_s` is not read."""
        later_s = replaying.later_s(self.reference, self.mobile)
        reference = replace(self.reference, window_s=(from_s - LEAD_S, math.inf))
        mobile = replace(self.mobile, window_s=(from_s - later_s - LEAD_S, math.inf))
        batches = replaying.recorded_batches(self.site.channels_hz, reference, mobile, self.band, timing)
        return self._counted(batches)

    @property
    def seconds(self) -> float:
        return self.reference.seconds

    def _counted(self, batches: Generator[Batch, None, None]) -> Generator[Event, None, None]:
        try:
            for batch in batches:
                if (header := batch[0].header).role == "reference":
                    self.share = min(
                        1.0, (header.index + header.count) / header.rate_hz / self.reference.seconds
                    )
                yield batch
        finally:
            batches.close()

    def explain_no_match(self, settings: Settings) -> str:
        return why_no_match(self.site.stations_hz, self.reference, self.mobile, settings.timing.search_s)


class Logged:
    from_peers = True

    def __init__(self, site: Site, path: Path) -> None:
        if is_archive(path):
            raise InputError(
                f"{path}: an archive holds only the reference; name the mobile's recording after it"
            )
        if sigmf_paths(path)[0].is_file():
            raise InputError(f"{path}: is one recording, and MOBILE is missing; name the mobile's after it")
        self._reader, self.paths = LogReader(path), [path]
        opening = self._reader.opening
        self.simulated, self.settings = opening.simulated, opening.settings
        self.site = site.exact() if self.simulated else site
        for station in site.channels:
            if opening.stations_hz and station.frequency_hz not in opening.stations_hz:
                raise InputError(
                    f'{path}: station "{station.name}" is not in the log; leave it out of the site file'
                )

    @property
    def share(self) -> float:
        return self._reader.share

    def settle_times(self, search_s: float, truth: Truth | None = None) -> None:
        """A log's times are all the server's, and in UTC."""

    @property
    def start_s(self) -> float | None:
        with closing(self._reader.events()) as events:
            for event in events:
                if isinstance(event, Tick):
                    return event.utc_s
                if isinstance(event, list):  # a packed piece of two recordings has no ticks
                    return event[0].header.time_s
        return None

    def events(self, timing: Timing, from_s: float = 0.0) -> Generator[Event, None, None]:
        return self._reader.events()

    def explain_no_match(self, settings: Settings) -> str:
        return f"{self.paths[0]}: the two receivers never heard the same signal; run fmfix doctor on each"


Inputs = RecordedPair | Logged | Spliced


def spliced(
    site: Site, reference: Path, mobile: Path | None, open_mobile: Callable[[], Recording]
) -> Spliced | None:
    """If the reference is an archive or a log. `mobile` is the mobile's file, where it has one."""
    if not (is_archive(reference) or is_log(reference)):
        return None
    return Spliced(site, reference, mobile if mobile and is_log(mobile) else open_mobile())


@dataclass(frozen=True, slots=True)
class Aids:
    """What a replay has beside the signals."""

    gps: Path | None = None  # it takes the place of a GPS that fmfix's own log holds
    lessons: LessonsFile | None = None  # likewise
    heard: Callable[[GpsReport], None] | None = None  # gets each report before the fix that follows it
    odometer: Path | None = None  # a table of speeds, in place of those that a log holds
    roads: RoadMap | None = None


def _aiding_events(inputs: Inputs, aids: Aids) -> list[Event]:
    earlier = aids.lessons.read() if aids.lessons else None
    events: list[Event] = [earlier] if earlier else []
    if (dated := aids.gps or aids.odometer) is None:
        return events
    if (start_s := inputs.start_s) is None:
        raise InputError(
            f"{dated}: cannot be matched to recordings that have no date; give {option('start-time')}"
        )
    if aids.odometer:
        events += read_speeds(aids.odometer, start_s)
    if aids.gps:
        events += (reports := logged_reports(aids.gps, start_s))
        if not reports[-1].utc_s - start_s >= 0 or reports[0].utc_s - start_s > 3600:
            log.warning(
                "%s: runs from %s to %s, but the signals begin at %s",
                aids.gps,
                *map(iso_time, (reports[0].utc_s, reports[-1].utc_s, start_s)),
            )
    return events


def replayed(
    inputs: Inputs,
    settings: Settings,
    truth: Truth | None = None,
    *,
    smooth: bool = False,
    watchers: Sequence[Watcher] = (),
    go_on: Callable[[], bool] = lambda: True,
    aids: Aids | None = None,
    window: Window | None = None,
    truth_offset_s: float = 0.0,
    remark: Callable[[str], None] = log.warning,
) -> Generator[Fix, None, None]:
    """The fixes of a replay, for the command and the function alike. `go_on` is asked after each epoch.

    Bad input is refused at the call. `watchers` is first read when the first fix is asked for.
    `truth_offset_s` has been taken off `truth` already, and `remark` is told if its clock is still off.
    """
    if smooth and not settings.tracking.enabled:
        raise InputError(f"{option('smooth')} needs a track, which {option('no-track')} turns off; give one")
    inputs.settle_times(settings.timing.search_s, truth)
    geometry = Geometry(inputs.site)
    way = truth.way(geometry.ground) if truth else None
    truth_clock = TruthClock(geometry, way) if way else None
    stretch = window or Window()
    aids = aids or Aids()
    first = _aiding_events(inputs, aids)
    kinds = (GpsReport, aids.gps), (WheelSpeed, aids.odometer), (Lessons, aids.lessons)
    replaced = tuple(kind for kind, given in kinds if given)

    def fixes() -> Generator[Fix, None, None]:
        everyone = [*watchers, truth_clock.watch] if truth_clock else watchers
        engine = Engine(
            inputs.site,
            settings,
            everyone,
            smooth=smooth,
            way=way,
            from_peers=inputs.from_peers,
            navigation=Navigation(GpsMonitor(heard=aids.heard), aids.roads),
            keep_lessons=aids.lessons.write if aids.lessons else None,
        )
        with closing(within(stretch, inputs.events(settings.timing, stretch.from_s))) as recorded:
            events = (event for event in recorded if not isinstance(event, replaced))
            made = replaying.fixes_of(engine, replaying.preceded(first, events))
            forward = takewhile(lambda _: go_on(), made)
            for fix in engine.smoothed(forward) if smooth else forward:
                yield truth.scored(fix) if truth else fix
        if truth_clock and (text := truth_clock.remark(truth_offset_s)):
            remark(text)

    return fixes()


def judged_truth(
    truth: Truth, name: str, inputs: Inputs, settings: Settings, window: Window | None = None
) -> Truth:
    """Without the false sides of its leaps. If it has any, the signals are replayed once to find them."""
    if truth.times_s is None or len(stretches := stretches_of(truth.points)) == 1:
        return truth
    inputs.settle_times(settings.timing.search_s, truth)
    witnesses = []
    for fix in replayed(inputs, settings, window=window):
        if fix.lat is not None and fix.lon is not None and (utc_s := utc_of(fix)) is not None:
            witnesses.append(((float(truth.in_its_time(utc_s)), fix.lat, fix.lon), fix.radius95_m or 0.0))
    if not (points := true_points(name, stretches, witnesses)):
        raise InputError(f"{name}: leaps, and no part of it lies near the FM fixes; give a sound GPS's log")
    return Truth.of_points(points)
