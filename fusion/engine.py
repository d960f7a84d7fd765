"""Events in, fixes out. The engine reads no clock, so the same input gives the same fixes."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from fusion.calibration.learning import Learner
from fusion.correlation.correlator import SILENT_S, Correlator, Timing
from fusion.correlation.stream import Stream
from fusion.emitter.location import EmitterLocator
from fusion.emitter.sightings import EmitterSignal
from fusion.events import GpsReport, Lessons, Tick, WheelSpeed
from fusion.fix import Fix, ReceiverReport, iso_time
from fusion.measurement import Epoch
from fusion.navigation.navigation import Navigation
from fusion.position.locator import Tracking
from fusion.position.outcome import Outcome, located
from fusion.position.smoother import Smoother
from fusion.site import Calibration, Geometry, Site, Way
from fusion.spoofing.monitor import GpsMonitor
from fusion.stages import EpochResult, Stages, Watcher
from receiver.block import Batch, Role
from receiver.coding.frame import Signal

log = logging.getLogger(__name__)

DEFAULT_MOBILE = "mobile"

# What a server receives and a log keeps. A coded signal is decoded before the engine is fed it.
Event = Signal | Tick | GpsReport | WheelSpeed | Lessons


class Timeline:
    def __init__(self) -> None:
        self.tick: Tick | None = None  # the latest; a replay of recordings has none
        self._first_sample_s: float | None = None  # of the reference, on the ticks' clock
        self._zero_s = 0.0  # the elapsed time at sample zero of the reference's present count
        self._reference_heard_s = -math.inf
        self._reported_s = -math.inf

    @property
    def _now_s(self) -> float:
        return self.tick.monotonic_s if self.tick else 0.0

    def add_tick(self, tick: Tick) -> None:
        if self.tick is None:
            self._reported_s = tick.monotonic_s
        self.tick = tick

    def hear_reference(self) -> None:
        self._reference_heard_s = self._now_s

    def begin_count(self, first_s: float, previous_end_s: float | None) -> None:
        """The reference counts afresh. Both times are by its own count: the new one, and the last."""
        if self._first_sample_s is None or previous_end_s is None:
            self._first_sample_s = self._now_s - first_s
        else:
            self._zero_s = max(self._zero_s + previous_end_s, self._now_s - self._first_sample_s) - first_s

    @property
    def reference_silent_s(self) -> float:
        return self._now_s - self._reference_heard_s

    def report_due(self, interval_s: float) -> bool:
        """True once in each interval of the ticks' time."""
        waited_s = self._now_s - self._reported_s
        if 0 <= waited_s < interval_s:
            return False
        # A tick comes a little after its time, and those delays must not add up.
        is_on_beat = 0 <= waited_s < 1.5 * interval_s
        self._reported_s = self._reported_s + interval_s if is_on_beat else self._now_s
        return True

    def elapsed_s(self, counted_s: float) -> float:
        """Since the reference's very first sample, from a time in its present count."""
        return round(self._zero_s + counted_s, 4)

    @property
    def elapsed_now_s(self) -> float:
        return 0.0 if self._first_sample_s is None else round(self._now_s - self._first_sample_s, 3)

    def utc_s(self, block_time_s: float | None) -> float | None:
        """The server's wall clock may have been set since it began to stamp the blocks."""
        if block_time_s is None or self.tick is None:
            return block_time_s
        return block_time_s + self.tick.utc_lead_s


def receiver_report(
    role: Role, name: str, stream: Stream | None, heard: bool, trouble: str | None, crystal_ppm: float | None
) -> ReceiverReport:
    """`trouble` is what the latest tick says of this receiver."""
    if heard:
        link = "ok"
    elif trouble is None:
        link = "not connected"
    else:
        link = trouble or "no samples"
    return ReceiverReport(
        role=role,
        name=stream.latest.receiver if stream else name,
        link=link,
        crystal_ppm=None if crystal_ppm is None else round(crystal_ppm, 1),
        lost_samples=stream.latest.lost if stream else 0,
    )


def waiting_for(receivers: tuple[ReceiverReport, ...]) -> str:
    missing = []
    for receiver in receivers:
        if receiver.link != "ok":
            name = "" if receiver.name == receiver.role else f' "{receiver.name}"'
            missing.append(f"the {receiver.role}{name} ({receiver.link})")
    return "waiting for " + (" and ".join(missing) or "the first samples")


@dataclass(frozen=True, slots=True)
class Settings:
    timing: Timing = field(default_factory=Timing)
    tracking: Tracking = field(default_factory=Tracking)


class Engine:
    def __init__(
        self,
        site: Site,
        settings: Settings,
        watchers: Sequence[Watcher] = (),
        *,
        smooth: bool = False,
        way: Way | None = None,
        from_peers: bool = False,
        navigation: Navigation | None = None,
        keep_lessons: Callable[[Lessons], None] | None = None,
    ) -> None:
        """`smooth` keeps what `smoothed` needs. `way` is a GPS log of the mobile, to find transmitters.

        `from_peers` says that the blocks come from other hosts. Whatever one of them sends must not stop the
        rest, so an exception then resets only the mobile whose work raised it.
        """
        self.settings = settings
        self._geometry = Geometry(site)
        self._watchers = watchers
        self._smooth = smooth
        self._from_peers = from_peers
        self._correlator = Correlator(site.channels_hz, settings.timing)
        self._stages: dict[str, Stages] = {}
        self._way = way
        self._emitters = EmitterLocator(self._geometry, way)
        # By each fix's mobile and elapsed time: its smoother, its UTC time, and the transmitters' signals.
        self._to_smooth: dict[tuple[str, float], tuple[Smoother, float | None, Sequence[EmitterSignal]]] = {}
        self._timeline = Timeline()
        self._navigation = navigation or Navigation(GpsMonitor())
        self._monitor = self._navigation.monitor
        self._monitor.set_site(site)
        self._learner = Learner(self._geometry, self._monitor, keep_lessons)

    @property
    def is_surveyed(self) -> bool:
        """Whether the reference's place is known, from the site or from a drive."""
        return not self._geometry.site.reference_rounding_deg or self._learner.is_surveyed

    def skew_s(self, mobile: str) -> float | None:
        """How much later this mobile stamps a moment than the reference does, once known."""
        pairing = self._correlator.pairings.get(mobile)
        return float(pairing.skew_s) if pairing and (pairing.lock or pairing.skew_s) else None

    def feed(self, event: Batch | Tick | GpsReport | WheelSpeed | Lessons) -> list[Fix]:
        if isinstance(event, Tick):
            fixes = self._navigated(self._add_tick(event), streaming=False)
            return fixes + self._navigation.overdue(event, self.settings.timing.interval_s)
        if isinstance(event, GpsReport):
            self._monitor.add_report(event)
            return []
        if isinstance(event, WheelSpeed):
            self._monitor.add_speed(event)
            return []
        if isinstance(event, Lessons):
            self._navigation.wheel_scale = self._navigation.wheel_scale or event.wheel_scale
            self._learner.recall(event)
            return []
        return self._navigated(self._add_batch(event))

    def _navigated(self, fixes: list[Fix], streaming: bool = True) -> list[Fix]:
        """Fixes that are to be smoothed are put on the roads afterwards."""
        return fixes if self._smooth else self._navigation.navigated(fixes, streaming)

    def finish(self) -> list[Fix]:
        """The fixes of whatever is still open. The locks and the tracks stay, should the reference go on."""
        return self._navigated(self._close_epochs())

    def _close_epochs(self) -> list[Fix]:
        if not self._correlator.running:
            return []
        fixes = [
            fix for mobile in list(self._correlator.pairings) for fix in self._advance(mobile, final=True)
        ]
        self._correlator.running = False
        return fixes

    def _add_batch(self, batch: Batch) -> list[Fix]:
        fixes, header = [], batch[0].header
        if self._correlator.restarts(batch):
            fixes = self._close_epochs()
            previous = self._correlator.reference
            self._timeline.begin_count(header.index / header.rate_hz, previous.end_s if previous else None)
            for stages in self._stages.values():
                stages.restart()
        if header.role == "reference":
            self._timeline.hear_reference()
        mobiles = []
        with self._isolating(header.receiver):
            mobiles = self._correlator.add_batch(batch)
        return fixes + [fix for mobile in mobiles for fix in self._advance(mobile)]

    def _advance(self, mobile: str, final: bool = False) -> list[Fix]:
        epochs, fixes = [], []
        with self._isolating(mobile):
            epochs = self._correlator.pairings[mobile].advance(final)
        for epoch in epochs:
            result = None
            with self._isolating(mobile):
                result = self.locate(epoch)
            if result is None:
                break
            for watch in self._watchers:
                watch(result)
            fixes.append(result.fix)
        return fixes

    @contextmanager
    def _isolating(self, receiver: str) -> Iterator[None]:
        try:
            yield
        except Exception:
            if not self._from_peers:
                raise
            log.exception('the blocks of "%s" could not be measured; acquiring it again', receiver)
            self._forget(receiver)

    def _forget(self, mobile: str) -> None:
        self._correlator.forget(mobile)
        self._stages.pop(mobile, None)

    def _add_tick(self, tick: Tick) -> list[Fix]:
        correlator, timeline = self._correlator, self._timeline
        timeline.add_tick(tick)
        for mobile in (correlator.mobiles.keys() | self._stages.keys()) - tick.mobiles.keys():
            self._forget(mobile)
        fixes = []
        all_gone = tick.reference is None and set(tick.mobiles.values()) <= {None}
        if correlator.running and (all_gone or timeline.reference_silent_s > SILENT_S):
            fixes = self._close_epochs()
        if timeline.report_due(self.settings.timing.interval_s):
            mobiles = list(tick.mobiles) or ([] if tick.cars else [DEFAULT_MOBILE])
            paired = correlator.pairings if correlator.running else {}
            fixes += [
                self._monitor.judged(self._waiting(mobile, tick))
                for mobile in mobiles
                if mobile not in paired
            ]
        return fixes

    def _waiting(self, mobile: str, tick: Tick) -> Fix:
        running = self._correlator.running
        # While the reference runs, a mobile that sends anything is paired, so this one has sent nothing.
        receivers = self._receivers(
            mobile, running or tick.coded, mobile_heard=tick.mobiles.get(mobile) == "" and not running
        )
        return Fix(
            status="no_fix",
            reason=waiting_for(receivers),
            mobile=mobile,
            time=iso_time(tick.utc_s),
            elapsed_s=self._timeline.elapsed_now_s,
            receivers=receivers,
            transmitters=self._emitters.reports((), None),
        )

    def _receivers(
        self, mobile: str, reference_heard: bool, mobile_heard: bool
    ) -> tuple[ReceiverReport, ...]:
        correlator, tick = self._correlator, self._timeline.tick
        troubles = (tick.reference, tick.mobiles.get(mobile)) if tick else ("", "")
        crystals = self._stages[mobile].crystals if mobile in self._stages else None
        ppm = (crystals.reference_ppm, crystals.mobile_ppm) if crystals else (None, None)
        return (
            receiver_report(
                "reference", "reference", correlator.reference, reference_heard, troubles[0], ppm[0]
            ),
            receiver_report(
                "mobile", mobile, correlator.mobiles.get(mobile), mobile_heard, troubles[1], ppm[1]
            ),
        )

    def locate(self, epoch: Epoch) -> EpochResult:
        """The stages after correlation. `feed` calls this for each epoch that its blocks complete."""
        mobile, geometry, timeline = epoch.mobile, self._geometry, self._timeline
        if mobile not in self._stages:
            self._stages[mobile] = Stages(geometry, self.settings.tracking, self._smooth)
        stages = self._stages[mobile]
        beside_gps = self._monitor.follows(mobile)
        calibration = self._learner.calibration if beside_gps else Calibration.of(geometry.site)
        known = epoch.only(geometry.rows)
        try:
            outcome = stages.locate(known, calibration)
        except np.linalg.LinAlgError:
            log.exception('the track of "%s" has broken down; starting a new one', mobile)
            stages.restart()
            outcome = Outcome(epoch.to_s, "a fault in fmfix's own arithmetic; starting a new track")

        receivers = self._receivers(mobile, reference_heard=True, mobile_heard=epoch.mobile_heard)
        if timeline.tick and not epoch.mobile_heard:
            outcome.reason = waiting_for(receivers)
        elif not epoch.measurements and self._correlator.misses_reference(epoch):
            outcome.reason = "none of the reference's signal came for this epoch"
        utc_s = timeline.utc_s(None if epoch.zero_time_s is None else epoch.zero_time_s + outcome.at_s)
        elapsed_s = timeline.elapsed_s(outcome.at_s)
        blank = Fix(
            status="no_fix", mobile=mobile, time=iso_time(utc_s), elapsed_s=elapsed_s, receivers=receivers
        )

        signals = stages.emitter_signals(epoch)
        self._emitters.add(mobile, signals, outcome, utc_s)
        transmitters = self._emitters.reports(signals, outcome.point_m)
        fix = replace(located(blank, outcome, geometry.ground), transmitters=transmitters)
        fix = self._monitor.judged(fix)
        if beside_gps:
            self._learner.add_epoch(fix, outcome, stages.crystals, self._navigation.wheel_scale)
        if stages.smoother and outcome.track:
            self._to_smooth[mobile, elapsed_s] = stages.smoother, utc_s, signals
        return EpochResult(fix, utc_s, known, outcome, calibration, geometry, stages)

    def smoothed(self, fixes: Iterable[Fix]) -> Iterator[Fix]:
        """Each fix again, in the light of the others. `fixes` are this engine's, from its first one on."""
        emitters = EmitterLocator(self._geometry, self._way)
        outcomes: dict[Smoother, Iterator[Outcome]] = {}
        again: list[tuple[Fix, Sequence[EmitterSignal], np.ndarray | None]] = []
        for fix in list(fixes):
            if (kept := self._to_smooth.pop((fix.mobile, fix.elapsed_s), None)) is None:
                again.append((fix, (), None))
                continue
            smoother, utc_s, signals = kept
            outcome = next(outcomes.setdefault(smoother, smoother.outcomes()))
            emitters.add(fix.mobile, signals, outcome, utc_s)
            again.append((located(fix, outcome, self._geometry.ground), signals, outcome.point_m))
        # The transmitters are reported last, so that every fix has the result of the whole drive.
        yield from self._navigation.smoothed(
            [replace(fix, transmitters=emitters.reports(heard, point_m)) for fix, heard, point_m in again]
        )
