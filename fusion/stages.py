"""The way of one mobile's epoch from channel measurements to a position: `Stages.locate` shows the order."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from fusion.emitter.sightings import EmitterRanger, EmitterSignal
from fusion.fix import Fix, Observation
from fusion.measurement import ChannelMeasurement, Epoch
from fusion.observable import Aiding, Crystals, Run
from fusion.position.locator import Locator, Tracking
from fusion.position.outcome import Outcome, observations
from fusion.position.smoother import Smoother
from fusion.position.track import Doppler, Track
from fusion.position.tracker import Tracker
from fusion.ranging.channel_status import TRACKED_S, ChannelMonitor
from fusion.ranging.ranger import DelaySpectrum, Ranger
from fusion.ranging.runs import rough_ranges_m
from fusion.ranging.signal_quality import RELAYED, SWAPPED, RelayWatch, SwapWatch
from fusion.site import LEAST_MASTS, Calibration, Geometry

# Physics:
COAST_S = 30.0  # without a measurement for longer, a car may be anywhere, and the track starts again
PREDICT_S = 0.3  # the furthest that a fix is carried beyond the last measurement
PART_S = 1.0  # the filter assumes constant acceleration, which holds about this long. Longer epochs are split


class Stages:
    def __init__(self, geometry: Geometry, tracking: Tracking, smooth: bool = False) -> None:
        self._geometry = geometry
        self._tracking = tracking
        self._stations_hz = geometry.site.stations_hz
        self._channels = ChannelMonitor(self._stations_hz)
        self._ranger = Ranger()
        self._emitter_ranger = EmitterRanger([find.frequency_hz for find in geometry.site.finds])
        self._swap_watch = SwapWatch()
        self._relay_watch = RelayWatch()
        self._tracker: Tracker | None = None
        self._locator = Locator(geometry, tracking)
        self._aiding: Aiding | None = None  # the latest epoch's last
        self._began_s: float | None = None  # when the mobile was first heard
        self.smoother = Smoother(geometry, tracking) if smooth else None
        self.crystals: Crystals | None = None

    def locate(self, epoch: Epoch, calibration: Calibration) -> Outcome:
        """`epoch` holds only the site's stations, and none of the transmitters that it seeks."""
        self._aiding = None
        self._drop_void_track(epoch)
        epoch = self._channels.add(epoch)
        measurements = self._gather(epoch)
        self.crystals = self._channels.crystals() or self.crystals
        self._locator.calibrate(calibration, 1 + 1e-6 * self.crystals.mobile_ppm if self.crystals else 1.0)
        statuses = self._channels.statuses(epoch)
        if reason := self._obstacle(epoch, measurements):
            return self._locator.without_fix(epoch.to_s, reason, statuses)
        tracker = self._tracker or self._begin_track(measurements)

        for part in self._parts(measurements):
            runs = self._ranger.measure(part)
            placements = tracker.update(runs, *self._locator.bearings())
            track = self._track(tracker, epoch, part)
            aiding = self._aiding = self._locator.aiding(track, placements)
            self._ranger.aid(aiding)
        observables = self._ranger.close_epoch(statuses, aiding)

        outcome = self._locator.locate(track, observables)
        if self.smoother:
            self.smoother.add(tracker, track, observables, self._locator.view)
        return outcome

    def emitter_signals(self, epoch: Epoch) -> list[EmitterSignal]:
        """Of the transmitters that the site seeks, in the epoch that was just located."""
        return self._emitter_ranger.measure(epoch, self._aiding)

    def restart(self) -> None:
        """Begin a new track, as when the reference's count of time has begun again."""
        self._drop_track()
        self._locator.lose_time()

    def _drop_track(self) -> None:
        if self._tracker:
            self._locator.lose_track()
        self._tracker = self._began_s = None
        self._channels.clear()

    def doppler(self, run: Run) -> Doppler | None:
        return self._tracker.doppler(run) if self._tracker else None

    def delay_spectra(self, at_s: float) -> list[DelaySpectrum]:
        return self._ranger.delay_spectra(at_s)

    def _drop_void_track(self, epoch: Epoch) -> None:
        if tracker := self._tracker:
            # The clocks' rate rests on the stations too, so it is void when most of them are.
            void = 2 * len(epoch.doubted & tracker.heard_s.keys()) > len(tracker.heard_s)
            if void or epoch.from_s - tracker.at_s > COAST_S:
                self._drop_track()

    def _gather(self, epoch: Epoch) -> list[ChannelMeasurement]:
        """The measurements to take in. A new track also takes those that came before it."""
        if self._began_s is None and epoch.mobile_heard:
            self._began_s = epoch.from_s
        if self._tracker and self._tracking.enabled:
            for station_hz in epoch.doubted:
                self._tracker.forget(station_hz)
                self._ranger.forget(station_hz)
            return epoch.measurements
        self._tracker, self._ranger = None, Ranger()
        if self._tracking.enabled:
            return self._channels.since(epoch.to_s - TRACKED_S)
        return self._channels.latest(epoch)

    def _obstacle(self, epoch: Epoch, measurements: Sequence[ChannelMeasurement]) -> str:
        """Why this epoch cannot be tracked, or an empty string."""
        swapped = self._swap_watch.swapped(epoch.measurements, epoch.to_s - epoch.from_s)
        if not epoch.measurements:
            return _why_nothing(epoch)
        if swapped or self._relay_watch.relayed(epoch.measurements):
            self._drop_track()
            return SWAPPED if swapped else RELAYED
        heard_hz = {m.station_hz for m in measurements}
        masts = self._geometry.count_masts(np.array([self._geometry.rows[hz] for hz in heard_hz]))
        if self._tracker is None and masts < LEAST_MASTS:
            return self._locator.too_few(heard_hz)
        return ""

    def _begin_track(self, measurements: Sequence[ChannelMeasurement]) -> Tracker:
        """The filter needs the towers' bearings, and so a rough position first."""
        self._locator.aim(rough_ranges_m(measurements))
        from_s, last = measurements[0].at_s, measurements[-1]
        if self._tracking.enabled and self._tracking.start and self._began_s is not None:
            from_s = self._began_s  # the way travelled must count from the known start
        self._tracker = Tracker(
            self._stations_hz, self._geometry.masts, from_s, last.rate, 3 * last.rate_sigma
        )
        return self._tracker

    def _parts(self, measurements: list[ChannelMeasurement]) -> Iterator[list[ChannelMeasurement]]:
        count = 1
        if self._tracking.enabled:
            count = max(1, math.ceil((measurements[-1].at_s - measurements[0].at_s) / PART_S))
        size = math.ceil(len(measurements) / count)
        for first in range(0, len(measurements), size):
            yield measurements[first : first + size]

    def _track(self, tracker: Tracker, epoch: Epoch, part: Sequence[ChannelMeasurement]) -> Track:
        """At the end of this part, with the stations that still count."""
        if self._tracking.enabled:
            at_s = min(epoch.to_s, part[-1].at_s + PREDICT_S)
        else:
            at_s = fmean(m.at_s for m in epoch.measurements)
        silent_hz = epoch.shared - {m.station_hz for m in epoch.measurements}
        counting_hz = [
            station_hz
            for station_hz, heard_s in tracker.heard_s.items()
            if heard_s > epoch.from_s - (tracker.propagation.fade_s if station_hz in silent_hz else TRACKED_S)
        ]
        return tracker.at(at_s, counting_hz)


def _why_nothing(epoch: Epoch) -> str:
    if not epoch.mobile_heard:
        return f'no samples from the mobile "{epoch.mobile}"'
    if epoch.identical:
        return (
            "the reference and the mobile have the very same samples; give each its own recording or dongle"
        )
    if not epoch.shared:
        return (
            "the two receivers are not on the same stations at the same time; check their clocks and tunings"
        )
    if epoch.hopping:
        return (
            "the two receivers' signals do not match; check the antennas, and that the clocks agree to 0.1 s"
        )
    return "the two receivers' signals do not match; check the antennas, or widen --search"


@dataclass(frozen=True, slots=True)
class EpochResult:
    """Its methods ask the mobile's stages, so they must be called before the engine is fed again."""

    fix: Fix
    utc_s: float | None  # of the fix
    epoch: Epoch  # with the site's stations only
    outcome: Outcome
    calibration: Calibration
    geometry: Geometry
    stages: Stages

    def observations(self) -> list[Observation]:
        return observations(self.geometry, self.fix, self.outcome, self.calibration, self.stages.doppler)

    def delay_spectra(self) -> list[DelaySpectrum]:
        return self.stages.delay_spectra(self.outcome.at_s)


Watcher = Callable[[EpochResult], None]
