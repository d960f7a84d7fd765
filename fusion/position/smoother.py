"""One mobile's epochs, located again with the benefit of those that came later.

The filter's ranges are smoothed, each snapshot is moved to its smoothed range, and each first path is found
from the places on both sides. The first paths, the position and its checks come from the usual code.
"""

import logging
import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fusion.channel import Basis, SampleCovariance, SnapshotSum
from fusion.observable import EpochSnapshots, Observable
from fusion.position.locator import Locator, Tracking
from fusion.position.outcome import Outcome
from fusion.position.ranges import Viewpoint, pools_of
from fusion.position.track import Track
from fusion.position.tracker import Tracker
from fusion.ranging.delay_profile import MEMORY_SNAPSHOTS, PLACE_SNAPSHOTS
from fusion.ranging.first_path import StationEchoes, first_paths
from fusion.site import Geometry

log = logging.getLogger(__name__)

# Design:
SIDE_SNAPSHOTS = MEMORY_SNAPSHOTS / 2  # the memory to each side; together they are as long as the live one
REACH_MEMORIES = 3.0  # a place that is further away than this has no weight to speak of
LAG = 24  # epochs of the fixed-lag smoother. Later runs no longer improve a range
AHEAD = 8  # an epoch takes its lasting errors from so many epochs later, when they are better known
OPENING_S = 8.0  # a new track takes about this long to find its heading


@dataclass(frozen=True, slots=True)
class _Place:
    matrices: np.ndarray  # the mean power and the mean noise, in single precision to save memory
    snapshots: float
    weight: float  # of one snapshot
    mean_m: float
    spread_m: float


class TwoSidedProfile:
    """Epochs are added in order. Those of one place, such as a stop, make one snapshot between them."""

    def __init__(self, basis: Basis) -> None:
        self._basis = basis
        self._places: list[_Place] = []
        self._along: list[float] = []  # the travel to the middle of each place, in independent snapshots
        self._here: SnapshotSum | None = None
        self._here_spread_m = 0.0
        self._last_answer: tuple[int, StationEchoes] | None = None

    @property
    def place(self) -> int:
        """The number of the place to which the next epoch will belong."""
        return len(self._places)

    def add(self, snapshots: EpochSnapshots, smoothed_range_m: float) -> None:
        total = snapshots.total.delayed(self._basis, snapshots.origin_m - smoothed_range_m)
        self._here = self._here + total if self._here else total
        self._here_spread_m = snapshots.spread_m
        if self._here.independent > PLACE_SNAPSHOTS:
            self._leave_place()

    def _leave_place(self) -> None:
        here, self._here = self._here, None
        if here is None:
            return
        # The very first place is one snapshot even without any travel.
        snapshots = here.independent if self._places else max(1.0, here.independent)
        begins = self._along[-1] + self._places[-1].snapshots / 2 if self._places else 0.0
        self._along.append(begins + snapshots / 2)
        sample = here.sample
        matrices = (np.array([sample.power, sample.noise]) / sample.weight).astype(np.complex64)
        self._places.append(
            _Place(matrices, snapshots, sample.weight / here.runs, here.mean_m, self._here_spread_m)
        )

    def echoes_at(self, place: int) -> StationEchoes | None:
        """Ask only when all epochs have been added. Returns None if they brought no snapshots."""
        self._leave_place()
        if not self._places:
            return None
        place = min(place, len(self._places) - 1)
        if self._last_answer is None or self._last_answer[0] != place:
            self._last_answer = place, self._around(self._along[place])
        return self._last_answer[1]

    def _around(self, along: float) -> StationEchoes:
        reach = REACH_MEMORIES * SIDE_SNAPSHOTS
        near = slice(bisect_left(self._along, along - reach), bisect_left(self._along, along + reach))
        places = self._places[near]
        nearness = np.exp(-np.abs(np.array(self._along[near]) - along) / SIDE_SNAPSHOTS)
        snapshot_weights = nearness * [place.weight for place in places]
        weights = snapshot_weights * [place.snapshots for place in places]

        power, noise = np.tensordot(weights, [place.matrices for place in places], 1)
        sample = SampleCovariance(power, noise, float(weights.sum()), float(weights @ snapshot_weights))
        mean_m = float(np.average([place.mean_m for place in places], weights=weights))
        spread_m2 = float(np.average([place.spread_m**2 for place in places], weights=weights))
        return StationEchoes.settled(self._basis, sample, mean_m, spread_m2**0.5)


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
        self._began_s = 0.0  # of the latest track
        self._profiles: dict[float, tuple[int, TwoSidedProfile]] = {}  # each with its origin's serial

    def add(self, tracker: Tracker, track: Track, observables: Sequence[Observable], view: Viewpoint) -> None:
        if tracker is not self._tracker:
            self._settle(lag=0)
            self._tracker, self._profiles, self._began_s = tracker, {}, track.at_s
            self._track_number += 1
        tracker.hold(track)
        track = _carried_back(track, self._began_s + OPENING_S - track.at_s)
        self._epochs.append(_KeptEpoch(self._track_number, track, observables, view))
        self._settle(LAG)

    def _settle(self, lag: int) -> None:
        """Give all but the last `lag` epochs their smoothed ranges, and add up their snapshots."""
        while self._tracker and len(self._epochs) - self._settled > lag:
            epoch = self._epochs[self._settled]
            filtered, epoch.track = epoch.track, self._tracker.release(epoch.track)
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


def _carried_back(track: Track, seconds: float) -> Track:
    """A track's first places are its later ones, carried back over so many seconds by its velocity.

    Smoothing may settle on a wrong heading there and be sure of it, so the live doubt of it is kept.
    """
    if seconds <= 0 or not track.propagation.scattered:
        return track
    doubt_m = seconds * math.sqrt(track.diffuse * np.trace(track.velocity_m2_s2) / 2)
    return replace(track, lag_m=math.hypot(track.lag_m, doubt_m))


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
