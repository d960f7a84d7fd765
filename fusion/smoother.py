"""One mobile's epochs, located again with the benefit of those that came later.

The filter's ranges are smoothed, each snapshot is moved to its smoothed range, and each first path is found
from the places on both sides. The first paths, the position and its checks come from the usual code.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fusion.observable import Observable
from fusion.position.locator import Locator, Tracking
from fusion.position.outcome import Outcome
from fusion.position.ranges import Viewpoint, pools_of
from fusion.position.track import Track
from fusion.position.tracker import Tracker
from fusion.ranging.first_path import StationEchoes, first_paths
from fusion.ranging.hindsight import TwoSidedProfile
from fusion.site import Geometry

# Tuned on simulations:
VELOCITY_INFLATION = 1.35  # among echoes a velocity's errors last, so both sides of an epoch share them
# Design:
LAG = 24  # epochs; later runs tell no more of a range, though they still do of its first path
AHEAD = 8  # epochs, after which the figures of the surroundings have settled


@dataclass(slots=True)
class _KeptEpoch:
    track_number: int
    track: Track
    observables: Sequence[Observable]
    view: Viewpoint
    places: dict[float, tuple[TwoSidedProfile, int]] = field(default_factory=dict)  # of stations among echoes


class Smoother:
    def __init__(self, geometry: Geometry, tracking: Tracking) -> None:
        self._geometry = geometry
        self._tracking = tracking
        self._epochs: list[_KeptEpoch] = []
        self._settled = 0  # how many of them have their smoothed ranges
        self._tracker: Tracker | None = None
        self._track_number = 0
        self._profiles: dict[float, tuple[int, TwoSidedProfile]] = {}  # each with its origin's serial

    def add(self, tracker: Tracker, track: Track, observables: Sequence[Observable], view: Viewpoint) -> None:
        if tracker is not self._tracker:
            self._settle(lag=0)
            self._tracker, self._profiles = tracker, {}
            self._track_number += 1
        tracker.hold(track)
        self._epochs.append(_KeptEpoch(self._track_number, track, observables, view))
        self._settle(LAG)

    def _settle(self, lag: int) -> None:
        """Give all but the last `lag` epochs their smoothed ranges, and add up their snapshots."""
        while self._tracker and len(self._epochs) - self._settled > lag:
            epoch = self._epochs[self._settled]
            epoch.track = self._tracker.release(epoch.track)
            if epoch.track.among_echoes:
                epoch.track.covariance[-2:, -2:] *= VELOCITY_INFLATION**2
            for observable, range_m in zip(epoch.observables, epoch.track.ranges_m.tolist(), strict=True):
                self._add_snapshots(epoch, observable, range_m)
            # Only what `outcomes` reads is kept, since a day has many epochs.
            epoch.observables = [
                replace(o, runs=(), measured=None, snapshots=None) for o in epoch.observables
            ]
            self._settled += 1

    def _add_snapshots(self, epoch: _KeptEpoch, observable: Observable, range_m: float) -> None:
        station_hz, snapshots = observable.station_hz, observable.snapshots
        serial, profile = self._profiles.get(station_hz, (None, None))
        if snapshots and snapshots.profile != serial:
            profile = TwoSidedProfile(snapshots.basis)
            self._profiles[station_hz] = snapshots.profile, profile
        elif not snapshots and observable.runs and not observable.runs[-1].among_echoes:
            self._profiles.pop(station_hz, None)
            return
        if profile:
            epoch.places[station_hz] = profile, profile.place
            if snapshots:
                profile.add(snapshots, range_m)

    def outcomes(self) -> Iterator[Outcome]:
        """One for each epoch that was added."""
        self._settle(lag=0)
        locator, track_number = Locator(self._geometry, self._tracking), None
        for number, epoch in enumerate(self._epochs):
            ahead = self._epochs[number : number + AHEAD + 1]
            later = [other for other in ahead if other.track_number == epoch.track_number][-1]
            guess_m = locator.view.point_m
            if epoch.track_number != track_number:
                if track_number is not None:
                    locator.lose_track()
                track_number, guess_m = epoch.track_number, later.view.point_m
            locator.view = replace(epoch.view, point_m=guess_m)
            try:
                yield locator.locate(epoch.track, _with_hindsight(epoch, later, locator.view))
            except np.linalg.LinAlgError:
                yield locator.without_fix(
                    epoch.track.at_s, "the measurements contradict each other", epoch.observables
                )


def _with_hindsight(epoch: _KeptEpoch, later: _KeptEpoch, view: Viewpoint) -> list[Observable]:
    """The epoch's observables, with first paths from both sides and with a later epoch's lasting errors."""
    echoes: dict[float, StationEchoes | None] = {}
    for station_hz in epoch.track.stations_hz:
        if station_hz not in epoch.places:
            echoes[station_hz] = None
            continue
        profile, place = epoch.places[station_hz]
        if around := profile.echoes_at(place):
            echoes[station_hz] = around
    diffuse = max(observable.diffuse for observable in later.observables)
    found = first_paths(pools_of(view, epoch.track), echoes, diffuse)
    return [
        replace(
            settled,
            snr=own.snr,
            sir=own.sir,
            trouble=own.trouble,
            first_path=found.paths.get(own.station_hz),
            misfit_m=found.misfits_m.get(own.station_hz),
        )
        for own, settled in zip(epoch.observables, later.observables, strict=True)
    ]
