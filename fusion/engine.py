"""Events in, fixes out. The engine reads no clock, so the same input gives the same fixes."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from fusion.correlation.correlator import Correlator
from fusion.correlation.timing import SILENT_S, Timing
from fusion.events import Event, Tick
from fusion.fix import Fix, ReceiverReport, iso_time
from fusion.gps import GpsReport, Lessons
from fusion.measurement import Epoch
from fusion.position.locator import Tracking
from fusion.position.outcome import Outcome
from fusion.reporting import located, receiver_report, waiting_for
from fusion.result import EpochResult, Watcher
from fusion.site import Geometry, Site
from fusion.spoofing.monitor import GpsMonitor
from fusion.stages import Stages
from fusion.survey.hunt import Hunt
from fusion.survey.learning import Learner
from fusion.survey.log_clock import Way
from fusion.timeline import Timeline
from receiver.block import Batch
from receiver.coding.coder import decode
from receiver.coding.frame import CodedVisit, DamagedFrame

log = logging.getLogger(__name__)

DEFAULT_MOBILE = "mobile"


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
        monitor: GpsMonitor | None = None,
        keep_lessons: Callable[[Lessons], None] | None = None,
    ) -> None:
        """`smooth` keeps what a Retrospect needs. `way` is a GPS log of the mobile, to find transmitters.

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
        self._hunt = Hunt(self._geometry, way)
        self._timeline = Timeline()
        self._monitor = monitor or GpsMonitor()
        self._monitor.set_site(site)
        self._learner = Learner(self._geometry, self._monitor, keep_lessons)

    def skew_s(self, mobile: str) -> float | None:
        """How much later this mobile stamps a moment than the reference does, once known."""
        pairing = self._correlator.pairings.get(mobile)
        return float(pairing.skew_s) if pairing and (pairing.lock or pairing.skew_s) else None

    def feed(self, event: Event) -> list[Fix]:
        if isinstance(event, Tick):
            return self._take_tick(event)
        if isinstance(event, GpsReport):
            self._monitor.add_report(event)
            return []
        if isinstance(event, Lessons):
            self._learner.recall(event)
            return []
        if isinstance(event, CodedVisit):
            try:
                event = decode(event)
            except DamagedFrame as damage:
                log.warning("left out a part of the reference: %s", damage)
                return []
        return self._take_batch(event)

    def finish(self) -> list[Fix]:
        """The fixes of whatever is still open. The locks and the tracks stay, should the reference go on."""
        if not self._correlator.running:
            return []
        fixes = [
            fix for mobile in list(self._correlator.pairings) for fix in self._advance(mobile, final=True)
        ]
        self._correlator.running = False
        return fixes

    def _take_batch(self, batch: Batch) -> list[Fix]:
        fixes, header = [], batch[0].header
        if self._correlator.restarts(batch):
            fixes = self.finish()
            previous = self._correlator.reference
            self._timeline.begin_count(header.index / header.rate_hz, previous.end_s if previous else None)
            for stages in self._stages.values():
                stages.restart()
        if header.role == "reference":
            self._timeline.hear_reference()
        mobiles = []
        with self._isolating(header.receiver):
            mobiles = self._correlator.take(batch)
        return fixes + [fix for mobile in mobiles for fix in self._advance(mobile)]

    def _advance(self, mobile: str, final: bool = False) -> list[Fix]:
        epochs, fixes = [], []
        with self._isolating(mobile):
            epochs = self._correlator.pairings[mobile].advance(final)
        for epoch in epochs:
            result = None
            with self._isolating(mobile):
                result = self._locate(epoch)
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

    def _take_tick(self, tick: Tick) -> list[Fix]:
        correlator, timeline = self._correlator, self._timeline
        timeline.take(tick)
        for mobile in (correlator.mobiles.keys() | self._stages.keys()) - tick.mobiles.keys():
            self._forget(mobile)
        fixes = []
        all_gone = tick.reference is None and set(tick.mobiles.values()) <= {None}
        if correlator.running and (all_gone or timeline.reference_silent_s > SILENT_S):
            fixes = self.finish()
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
            transmitters=self._hunt.reports((), None),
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

    def _locate(self, epoch: Epoch) -> EpochResult:
        mobile, geometry, timeline = epoch.mobile, self._geometry, self._timeline
        if mobile not in self._stages:
            self._stages[mobile] = Stages(geometry, self.settings.tracking, self._smooth)
        stages = self._stages[mobile]
        beside_gps = self._monitor.follows(mobile)
        if beside_gps:
            stages.calibration = self._learner.calibration
        known = epoch.only(geometry.rows)
        try:
            outcome = stages.locate(known)
        except np.linalg.LinAlgError:
            log.exception('the track of "%s" has broken down; starting a new one', mobile)
            stages.restart()
            outcome = Outcome(epoch.to_s, "a fault in fmfix's own arithmetic; starting a new track")

        receivers = self._receivers(mobile, reference_heard=True, mobile_heard=epoch.mobile_heard)
        if timeline.tick and not epoch.mobile_heard:
            outcome.reason = waiting_for(receivers)
        utc_s = timeline.utc_s(None if epoch.zero_time_s is None else epoch.zero_time_s + outcome.at_s)
        elapsed_s = timeline.elapsed_s(outcome.at_s)
        blank = Fix(
            status="no_fix", mobile=mobile, time=iso_time(utc_s), elapsed_s=elapsed_s, receivers=receivers
        )

        sought = stages.sought(epoch)
        self._hunt.add(mobile, sought, outcome, utc_s)
        transmitters = self._hunt.reports(sought, outcome.point_m)
        fix = replace(located(blank, outcome, geometry.ground), transmitters=transmitters)
        fix = self._monitor.judged(fix)
        if beside_gps:
            self._learner.add_epoch(fix, outcome, stages.crystals)
        return EpochResult(fix, utc_s, known, outcome, sought, geometry, stages)
