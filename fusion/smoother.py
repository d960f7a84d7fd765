"""One mobile's epochs, located again with the benefit of those that came later.

The filter's ranges are smoothed, each snapshot is moved to its smoothed range, and each first path is found
from the places on both sides. The first paths, the position and its checks come from the usual code.
"""

import logging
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

log = logging.getLogger(__name__)

# Design:
LAG = 24  # epochs of the fixed-lag smoother. Later runs no longer improve a range
AHEAD = 8  # an epoch takes its lasting errors from so many epochs later, when they are better known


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
            filtered, epoch.track = epoch.track, self._tracker.release(epoch.track)
            epoch.track.covariance[-2:, -2:] *= filtered.propagation.smoothed_inflation**2
            self._align(epoch, filtered, young=self._opens_a_track(self._settled))
            # Only what `outcomes` reads is kept, since a day has many epochs.
            epoch.observables = [
                replace(o, runs=(), measured=None, snapshots=None) for o in epoch.observables
            ]
            self._settled += 1

    def _opens_a_track(self, number: int) -> bool:
        """Whether this epoch is its track's first, and not its only one."""
        own = self._epochs[number].track_number
        is_first = number == 0 or self._epochs[number - 1].track_number != own
        return is_first and any(later.track_number == own for later in self._epochs[number + 1 : number + 2])

    def _align(self, epoch: _KeptEpoch, filtered: Track, young: bool) -> None:
        """Add the epoch's snapshots to their profiles, at the ranges that the smoothed track gives them.

        A `young` track did not yet know the clocks' rate, and scattered its snapshots over hundreds of
        metres. The earliest of them would pass for the first path of the whole journey, so they are left out.
        """
        gradients = self._geometry.differences_m(epoch.view.point_m)[1]
        faster_m_s = gradients @ (epoch.track.velocity_m_s - filtered.velocity_m_s)
        for row, observable in enumerate(epoch.observables):
            if (profile := self._profile_of(observable)) is None:
                continue
            epoch.places[observable.station_hz] = profile, profile.place
            if (snapshots := observable.snapshots) and not young:
                profile.add(snapshots, epoch.track.ranges_m[row] - faster_m_s[row] * snapshots.ago_s)

    def _profile_of(self, observable: Observable) -> TwoSidedProfile | None:
        """None where one ray dominates."""
        station_hz, snapshots = observable.station_hz, observable.snapshots
        serial, profile = self._profiles.get(station_hz, (None, None))
        if snapshots and snapshots.profile != serial:
            profile = TwoSidedProfile(snapshots.basis)
            self._profiles[station_hz] = snapshots.profile, profile
        elif observable.runs and not observable.runs[-1].propagation.scattered:
            self._profiles.pop(station_hz, None)
            return None
        return profile

    def outcomes(self) -> Iterator[Outcome]:
        """One for each epoch that was added."""
        self._settle(lag=0)
        locator, track_number = Locator(self._geometry, self._tracking), None
        for number, epoch in enumerate(self._epochs):
            ahead = self._epochs[number : number + AHEAD + 1]
            later = [other for other in ahead if other.track_number == epoch.track_number][-1]
            if epoch.track_number != track_number:
                if track_number is not None:
                    locator.lose_track()
                    locator.lose_time()
                track_number = epoch.track_number
                locator.guess(later.view.point_m)
            locator.calibrate(epoch.view.calibration, epoch.view.scale)
            try:
                yield locator.locate(epoch.track, _with_hindsight(epoch, later, locator.view))
            except np.linalg.LinAlgError:
                log.exception("an epoch could not be smoothed")
                yield Outcome(epoch.track.at_s, "a fault in fmfix's own arithmetic")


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
            status=own.status,
            first_path=found.paths.get(own.station_hz),
            misfit_m=found.misfits_m.get(own.station_hz),
        )
        for own, settled in zip(epoch.observables, later.observables, strict=True)
    ]
