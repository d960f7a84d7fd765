"""The way of one mobile's epoch from channel measurements to a position: `Stages.locate` shows the order."""

import math
from collections.abc import Iterator
from statistics import fmean

import numpy as np

from fusion.observation import ChannelMeasurement, DelaySpectrum, Echoes, Epoch, Measured, Observable
from fusion.position.locator import Locator, Outcome, Tracking
from fusion.position.roster import CARRY_S, TRACKED_S, Roster
from fusion.position.tracker import Track, Tracker
from fusion.ranging.ranger import Ranger
from fusion.site import LEAST_MASTS, Geometry
from fusion.smoother import Smoother

# Physics, of a car:
COAST_S = 30.0  # without a measurement for longer, it may be anywhere, and the track starts again
PREDICT_S = 0.3  # the furthest that a fix is carried beyond the last measurement
PART_S = 1.0  # its way is a parabola for this long, so a longer epoch goes round the loop in parts

SWAPPED = (
    "the reference fades as if it moved, and the mobile is steady: the two are swapped; exchange"
    " their sources"
)


class Stages:
    def __init__(self, geometry: Geometry, tracking: Tracking, smooth: bool = False) -> None:
        self.smoother = Smoother(geometry, tracking) if smooth else None
        self._latest: dict[int, list[tuple[Observable, float]]] = {}  # each with its miss of the track
        self._echoes: Echoes | None = None
        self._geometry, self._tracking = geometry, tracking
        self.roster, self._locator = Roster(geometry), Locator(geometry, tracking)
        self._ranger = Ranger(geometry.site.stations_hz)
        self._tracker: Tracker | None = None
        self._began_s: float | None = None
        self.crystals_ppm: tuple[float, float] | None = None  # reference, mobile

    def locate(self, epoch: Epoch) -> Outcome:
        measurements, reports = self._gather(epoch), self.roster.reports(epoch)
        if not epoch.measurements:
            return Outcome(epoch.to_s, _why_nothing(epoch), reports)
        if self.roster.swapped(epoch.to_s):
            return Outcome(epoch.to_s, SWAPPED, reports)
        ranger, tracker = self._ranger, self._tracker or self._begin_track(measurements)
        if tracker is None:
            return Outcome(epoch.to_s, self._locator.too_few({m.station for m in measurements}), reports)
        latest: dict[int, list[tuple[Observable, float]]] = {}
        for part in self._parts(measurements):
            observables = ranger.read(part)
            predictions = tracker.update(observables, *self._locator.bearings())
            ranger.accumulate(predictions)  # the one loop: the filter says where each snapshot belongs
            for r, predicted in zip(observables, predictions, strict=True):
                if predicted:
                    latest.setdefault(r.station, []).append((r, r.delay.range_m - predicted.range_m))
        self._latest |= latest
        track = self._track(tracker, epoch)
        self._echoes = echoes = ranger.echoes(self._locator.masts(track))
        outcome = self._locator.locate(track, echoes, reports)
        if self.smoother:
            outcome.smoothable = True
            self.smoother.add(tracker, track, ranger.take_stretches(), echoes, reports, self._locator)
        return outcome

    def measured(self, outcome: Outcome) -> dict[int, Measured]:
        """The latest observables of each station, carried along the track to the fix's instant."""
        found = {}
        if (track := outcome.track) and self._echoes and self._tracker:
            for k, path in ((k, one) for one in self._echoes.first_paths for k in one.stations):
                if runs := [
                    (r, miss_m) for r, miss_m in self._latest.get(k, ()) if r.at_s > track.at_s - CARRY_S
                ]:
                    weights = [1 / (r.delay.noise_m2 + r.delay.fading_m2) for r, _ in runs]
                    range_m = (
                        track.ranges_m[k] + fmean([m for _, m in runs], weights) + self._ranger.first_m(k)
                    )
                    shifts_hz = [hz for r, _ in runs if (hz := self._tracker.doppler_hz(r)) is not None]
                    found[k] = Measured(
                        range_m / self._locator.scale,
                        1 / sum(weights) + path.variance_m2,
                        fmean(shifts_hz) if shifts_hz else None,
                    )
        return found

    def restart(self) -> None:
        """Begin a new track, as when the reference's count of time has begun again."""
        if self._tracker:
            self._locator.lose_track()
        self._tracker = self._began_s = None
        self.roster.clear()
        self._latest.clear()

    def delay_spectra(self, at_s: float) -> list[DelaySpectrum]:
        return self._ranger.delay_spectra(at_s)

    def _gather(self, epoch: Epoch) -> list[ChannelMeasurement]:
        """What to take in. A new track also takes what came before it."""
        if tracker := self._tracker:
            # The clocks' rate rests on the stations too, so it is void when most of them are.
            void = 2 * len(epoch.doubted & tracker.heard_s.keys()) > len(tracker.heard_s)
            if void or epoch.from_s - tracker.at_s > COAST_S:
                self.restart()
        if self._began_s is None and epoch.mobile_heard:
            self._began_s = epoch.from_s
        self.roster.add(epoch)
        if crystals_ppm := self.roster.crystals_ppm():
            self.crystals_ppm, self._locator.scale = crystals_ppm, 1 + 1e-6 * crystals_ppm[1]
        if self._tracker and self._tracking.enabled:
            for station in epoch.doubted:
                self._tracker.forget(station)
                self._ranger.forget(station)
            return epoch.measurements
        self._tracker, self._ranger = None, Ranger(self._geometry.site.stations_hz)
        return (
            self.roster.since(epoch.to_s - TRACKED_S) if self._tracking.enabled else self.roster.latest(epoch)
        )

    def _begin_track(self, measurements: list[ChannelMeasurement]) -> Tracker | None:
        """The filter needs the towers' bearings, and so a rough position first."""
        geometry, last = self._geometry, measurements[-1]
        if geometry.count_masts(np.array([m.station for m in measurements])) < LEAST_MASTS:
            return None
        self._locator.aim([m for m in measurements if m.clock == last.clock])
        from_start = self._tracking.enabled and self._tracking.start
        from_s = self._began_s if from_start and self._began_s is not None else measurements[0].at_s
        self._tracker = Tracker(
            geometry.site.stations_hz, geometry.masts, from_s, last.rate, 3 * last.rate_sigma
        )
        return self._tracker

    def _parts(self, measurements: list[ChannelMeasurement]) -> Iterator[list[ChannelMeasurement]]:
        span_s = (measurements[-1].at_s - measurements[0].at_s) * self._tracking.enabled
        size = math.ceil(len(measurements) / max(1, math.ceil(span_s / PART_S)))
        return (measurements[first : first + size] for first in range(0, len(measurements), size))

    def _track(self, tracker: Tracker, epoch: Epoch) -> Track:
        """At the fix's instant, with the stations that still count."""
        times_s = [m.at_s for m in epoch.measurements]
        at_s = min(epoch.to_s, times_s[-1] + PREDICT_S) if self._tracking.enabled else float(np.mean(times_s))
        silent = epoch.shared - {m.station for m in epoch.measurements}
        # One that had its turn and was silent may be in a fade, but only among echoes.
        oldest_s = dict.fromkeys(silent, epoch.from_s - CARRY_S * tracker.among_echoes)
        return tracker.at(
            at_s, [k for k, s in tracker.heard_s.items() if s > oldest_s.get(k, epoch.from_s - TRACKED_S)]
        )


def _why_nothing(epoch: Epoch) -> str:
    if not epoch.mobile_heard:
        return f'no samples from the mobile "{epoch.mobile}"'
    if not epoch.shared:
        return (
            "the two receivers are not on the same stations at the same time; check their clocks and tunings"
        )
    return "the two receivers' signals do not match; check the antennas, or widen --search"
