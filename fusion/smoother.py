"""One mobile's epochs, located again with the benefit of those that came later.

The filter's ranges are smoothed, each snapshot is moved to its smoothed range, and each first path is found
from the places on both sides. The position and its checks are then the usual ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fusion.fix import StationReport
from fusion.observation import Echoes, FirstPath
from fusion.position.locator import Locator, Outcome, Tracking
from fusion.position.tracker import Track, Tracker
from fusion.ranging.first_path import first_paths
from fusion.ranging.hindsight import Stretch, TwoSidedProfile
from fusion.site import Geometry

# Fitted by benchmarks/fit.py:
VELOCITY_DOUBT = 1.35  # among echoes a velocity's errors last, so both sides of an epoch share them
# Design:
LAG = 24  # epochs; later measurements tell no more of a range, though they still do of its first path
AHEAD = 8  # epochs, after which the figures of the surroundings have settled


@dataclass(slots=True)
class _Step:
    tracker: int
    track: Track
    stretches: dict[int, Stretch]
    echoes: Echoes
    reports: tuple[StationReport, ...]
    point_m: np.ndarray
    scale: float
    places: dict[int, tuple[TwoSidedProfile, int]]


class Smoother:
    def __init__(self, geometry: Geometry, tracking: Tracking) -> None:
        self._geometry, self._tracking = geometry, tracking
        self._steps: list[_Step] = []
        self._tracker: Tracker | None = None
        self._settled = self._trackers = 0
        self._profiles: dict[int, TwoSidedProfile] = {}

    def add(
        self,
        tracker: Tracker,
        track: Track,
        stretches: dict[int, Stretch],
        echoes: Echoes,
        reports: tuple[StationReport, ...],
        locator: Locator,
    ) -> None:
        if tracker is not self._tracker:
            self._settle(0)
            self._tracker, self._trackers, self._profiles = tracker, self._trackers + 1, {}
        tracker.hold(track.at_s)
        self._steps.append(
            _Step(self._trackers, track, stretches, echoes, reports, locator.point_m, locator.scale, {})
        )
        self._settle(LAG)

    def _settle(self, lag: int) -> None:
        while self._tracker and len(self._steps) - self._settled > lag:
            step = self._steps[self._settled]
            filtered, step.track = step.track, self._tracker.release(step.track)
            if filtered.among_echoes:
                step.track = replace(step.track, velocity_m2_s2=VELOCITY_DOUBT**2 * step.track.velocity_m2_s2)
            for k, stretch in step.stretches.items():
                profile = self._profiles.setdefault(stretch.profile, TwoSidedProfile(stretch.basis))
                step.places[k] = profile, profile.add(stretch, step.track.ranges_m[k] - filtered.ranges_m[k])
            step.stretches, self._settled = {}, self._settled + 1

    def outcomes(self) -> Iterator[Outcome]:
        self._settle(0)
        locator, steps = Locator(self._geometry, self._tracking), self._steps
        for number, step in enumerate(steps):
            later = [s for s in steps[number : number + AHEAD + 1] if s.tracker == step.tracker][-1]
            if number == 0 or step.tracker != steps[number - 1].tracker:
                if number:
                    locator.lose_track()
                locator.point_m = later.point_m
            locator.scale = step.scale
            try:
                yield locator.locate(step.track, _echoes(step, later.echoes, locator), step.reports)
            except np.linalg.LinAlgError:
                yield Outcome(step.track.at_s, "the measurements contradict each other", step.reports)


def _echoes(step: _Step, later: Echoes, locator: Locator) -> Echoes:
    paths, misfits = list[FirstPath](), dict[int, float]()
    for mast in locator.masts(step.track):
        paths += [FirstPath((k,), (1.0,), 0.0, 0.0) for k in mast if k not in step.places]
        members = [
            replace(member, expected_m=mast[k])
            for k, (profile, place) in step.places.items()
            if k in mast and (member := profile.member(k, place))
        ]
        if members:
            found, apart = first_paths(members, step.places[members[0].station][0].basis, later.diffuse)
            paths, misfits = paths + found, misfits | apart
    return replace(later, first_paths=tuple(paths), misfits_m=misfits)
