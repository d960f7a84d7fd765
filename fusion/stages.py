"""The way of one mobile's epoch from observations to a position: `Stages.locate` shows the order."""

import math
from collections.abc import Sequence

import numpy as np

from fusion.fix import StationReport
from fusion.observation import ChannelMeasurement, DelaySpectrum, Epoch, Observable, PredictedRange
from fusion.position import station_reports
from fusion.position.locator import Locator, Outcome, Tracking
from fusion.position.ranges import expected_by_mast, first_path_ranges, rough_point_m
from fusion.position.tracker import Track, Tracker
from fusion.ranging.ranger import Ranger
from fusion.site import LEAST_SITES, Geometry

CARRY_S = 3.0  # a station that had no turn in an epoch counts with its last one, up to this old
TRACKED_S = 8.0  # the same, where a track carries its range
COAST_S = 30.0  # without a reading for longer, the track starts again
PREDICT_S = 0.3  # the furthest that a fix is carried beyond the last observation
PART_S = 1.0  # a long epoch is tracked and pooled in parts
REAIM_M = 300.0  # a first guess further off than this gives the towers wrong bearings
CRYSTAL_MEMORY = 0.9


class Stages:
    def __init__(self, geometry: Geometry, tracking: Tracking) -> None:
        self._geometry, self._tracking = geometry, tracking
        self._locator, self._ranger = Locator(geometry, tracking), Ranger(geometry.site.stations_hz)
        self._tracker: Tracker | None = None
        self._recent: list[ChannelMeasurement] = []
        self._unplaced: list[ChannelMeasurement] | None = (
            [] if tracking.enabled else None
        )  # until a first position
        self._shared_s: dict[int, float] = {}  # when both receivers last held each station
        self._began_s: float | None = None
        self._among_echoes = False
        self._epochs = 0
        self.crystals_ppm: tuple[float, float] | None = None  # reference, mobile

    def locate(self, epoch: Epoch) -> Outcome:
        geometry, locator = self._geometry, self._locator
        measurements = self._gather(epoch)
        blank = self._blank_reports(epoch)
        if not measurements:
            return Outcome(epoch.to_s, _why_nothing(epoch), tuple(blank))

        track, stations = self._follow(measurements, epoch)
        masts = expected_by_mast(geometry, track, stations, locator.point_m, self._scale)
        echoes = self._ranger.echoes(
            masts if self._tracking.by_mast else [{k: 0.0} for k in sorted(stations)]
        )
        if not echoes.first_paths:
            return Outcome(epoch.to_s, "samples were lost; waiting to hear every station again", tuple(blank))
        ranges = first_path_ranges(geometry, track, echoes, locator.point_m, self._scale)
        verdict = locator.check(ranges, track.at_s)
        outcome = locator.place(ranges, verdict, track, self._among_echoes, echoes.diffuse)
        outcome.stations = station_reports.measured(geometry, blank, echoes, ranges, verdict, locator.point_m)
        return outcome

    def restart(self) -> None:
        """Begin a new track, as when the reference's count of time has begun again."""
        if self._tracker:
            self._locator.lose_track()
        self._tracker, self._began_s, self._recent, self._shared_s = None, None, [], {}
        self._unplaced = [] if self._tracking.enabled else None

    def delay_profiles(self, at_s: float) -> list[DelaySpectrum]:
        return self._ranger.delay_profiles(at_s)

    @property
    def _scale(self) -> float:
        """A fast crystal counts a delay as longer than it is: 50 ppm of 20 km is a metre."""
        return 1 + 1e-6 * self.crystals_ppm[1] if self.crystals_ppm else 1.0

    def _gather(self, epoch: Epoch) -> list[ChannelMeasurement]:
        """The observations to take in. Without tracking, each epoch starts from nothing."""
        if self._tracker and epoch.from_s - self._tracker.at_s > COAST_S:
            self.restart()
        if self._began_s is None and epoch.mobile_heard:
            self._began_s = epoch.from_s
        void = epoch.shared | epoch.doubted
        self._recent = [o for o in self._recent if o.station not in void and o.at_s > epoch.to_s - CARRY_S]
        self._shared_s |= dict.fromkeys(epoch.shared, epoch.to_s)
        self._recent += epoch.measurements
        if not self._tracking.enabled:
            self._tracker = None
            return self._recent if epoch.measurements else []
        if self._tracker:
            for station in epoch.doubted:
                self._ranger.forget(station)
                self._tracker.forget(station)
        return epoch.measurements

    def _blank_reports(self, epoch: Epoch) -> list[StationReport]:
        return station_reports.unmeasured(
            self._geometry,
            self._recent,
            epoch.unfit,
            {k for k, at_s in self._shared_s.items() if at_s > epoch.to_s - TRACKED_S},
        )

    def _follow(self, measurements: list[ChannelMeasurement], epoch: Epoch) -> tuple[Track, list[int]]:
        """Read, track and pool. Gives the track at the fix's instant, and the stations that it holds."""
        tracker = self._tracker
        if tracker is None:
            self._ranger = Ranger(self._geometry.site.stations_hz)
        parts = (
            math.ceil((measurements[-1].at_s - measurements[0].at_s) / PART_S + 1e-9)
            if self._tracking.enabled
            else 1
        )
        size = -(-len(measurements) // max(1, parts))
        for first in range(0, len(measurements), size):
            part = measurements[first : first + size]
            observables = self._ranger.read(part)
            if tracker is None:
                tracker, predictions = self._begin_track(part, observables)
            else:
                tracker.aim(*self._locator.bearings())
                predictions = tracker.update(observables)
            self._ranger.accumulate(predictions)
            for station in {r.station for r in observables} - tracker.heard_s.keys():
                self._ranger.forget(station)
            self._among_echoes = any(r.among_echoes for r in observables)
        assert tracker is not None
        self._tracker, latest = tracker, epoch.measurements
        if again := self._misaimed(tracker, measurements, epoch):
            self._tracker = None
            return self._follow(again, epoch)
        at_s = min(epoch.to_s, latest[-1].at_s + PREDICT_S)
        track = tracker.at(at_s if self._tracking.enabled else sum(o.at_s for o in latest) / len(latest))
        self._learn_crystals(latest, track.rate)
        silent = epoch.shared - {o.station for o in latest}
        return track, [
            k
            for k, heard_s in tracker.heard_s.items()
            if heard_s > epoch.from_s - (TRACKED_S if k not in silent else CARRY_S * self._among_echoes)
        ]

    def _misaimed(
        self, tracker: Tracker, measurements: list[ChannelMeasurement], epoch: Epoch
    ) -> list[ChannelMeasurement]:
        """A track that began with too few masts had to guess their bearings.

        If its first position shows that guess to be wrong, this gives the observations to track again.
        """
        if self._unplaced is None:
            return []
        kept = [
            o for o in self._unplaced if o.at_s > epoch.to_s - TRACKED_S and o.station not in epoch.doubted
        ]
        self._unplaced = again = kept + measurements
        geometry, locator, heard = self._geometry, self._locator, list(tracker.heard_s)
        if geometry.sites(np.array(heard, int)) < LEAST_SITES:
            return []
        self._unplaced = None
        point_m = rough_point_m(geometry, tracker.at(tracker.at_s), heard, locator.point_m)
        if np.hypot(*(point_m - locator.point_m)) < REAIM_M:
            return []
        locator.point_m = point_m
        return again

    def _begin_track(
        self, measurements: list[ChannelMeasurement], observables: Sequence[Observable]
    ) -> tuple[Tracker, list[PredictedRange | None]]:
        """The towers' bearings need a position, which needs the ranges. So go round until the two agree."""
        geometry, locator, last = self._geometry, self._locator, measurements[-1]
        from_s = (
            self._began_s
            if self._tracking.enabled and self._tracking.start and self._began_s is not None
            else observables[0].at_s
        )
        for _ in range(3):
            tracker = Tracker(
                geometry.site.stations_hz, geometry.masts, from_s, last.rate, 3 * last.rate_sigma
            )
            tracker.aim(*locator.bearings())
            predictions = tracker.update(observables)
            point_m = rough_point_m(
                geometry, tracker.at(tracker.at_s), list(tracker.heard_s), locator.point_m
            )
            if np.hypot(*(point_m - locator.point_m)) < REAIM_M:
                break
            locator.point_m = point_m
        return tracker, predictions

    def _learn_crystals(self, measurements: list[ChannelMeasurement], rate: float) -> None:
        stations_hz = self._geometry.site.stations_hz
        errors_ppm = [-1e6 * o.offset_hz / stations_hz[o.station] for o in measurements]
        self._epochs += 1
        share = max(1 / self._epochs, 1 - CRYSTAL_MEMORY)
        reference_ppm = share * float(np.median(errors_ppm)) + (1 - share) * (self.crystals_ppm or (0.0,))[0]
        self.crystals_ppm = reference_ppm, reference_ppm + 1e6 * rate


def _why_nothing(epoch: Epoch) -> str:
    if not epoch.mobile_heard:
        return f'no samples from the mobile "{epoch.mobile}"'
    if not epoch.shared:
        return (
            "the two receivers are not on the same stations at the same time; check their clocks and tunings"
        )
    return "the two receivers' signals do not match; check the antennas, or widen --search"
