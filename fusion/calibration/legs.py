"""Each station's own range over one leg of a survey, from the observables of that leg alone.

The engine's first paths will not do for a survey. They are pooled by mast, which hides each station's own
bias, and they remember earlier legs, so that one leg could not check another.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion.channel import SnapshotSum
from fusion.observable import EpochSnapshots, Observable
from fusion.position.ranges import bias_prior_m2
from fusion.ranging.first_path import StationEchoes, first_paths

# Design:
LEG_M, LEG_S = 110.0, 8.0  # a leg ends when it has both; by then its pools are full enough


@dataclass(frozen=True, slots=True)
class Leg:
    times_s: np.ndarray  # of its epochs, in UTC
    ranges_m: np.ndarray  # epoch, station: with the clocks' offset. Not a number where it was not measured
    variances_m2: np.ndarray  # station: of the mean of its ranges
    priors_m2: np.ndarray  # station: of its bias, before any is measured


class LegBuilder:
    def __init__(self, stations_hz: Sequence[float]) -> None:
        self._stations_hz = stations_hz
        self._times_s: list[float] = []
        self._ranges_m: list[np.ndarray] = []  # among echoes they lack the first path, which is found last
        self._noises_m2 = np.zeros(len(stations_hz))
        self._latest: dict[int, EpochSnapshots] = {}  # by row, like the next
        self._totals: dict[int, SnapshotSum] = {}
        self._diffuse = 0.0
        self._priors_m2 = np.zeros(len(stations_hz))

    def __len__(self) -> int:
        return len(self._times_s)

    def add(self, utc_s: float, observables: Sequence[Observable], scale: float) -> None:
        """`scale` is a measured delay over the true one."""
        ranges_m = np.full(len(observables), np.nan)
        for row, observable in enumerate(observables):
            snapshots, measured = observable.snapshots, observable.measured
            if snapshots:
                self._add_snapshots(row, snapshots)
                ranges_m[row] = snapshots.origin_m / scale
            elif measured and not measured.runs[-1].propagation.scattered:
                if row in self._totals:
                    self._forget(row)
                ranges_m[row] = measured.range_m / scale
                self._noises_m2[row] = measured.noise_m2
            elif observable.tracked_m is not None and row in self._totals:
                ranges_m[row] = observable.tracked_m / scale
            self._diffuse = max(self._diffuse, observable.diffuse)
        self._priors_m2 = bias_prior_m2(observables)
        self._times_s.append(utc_s)
        self._ranges_m.append(ranges_m)

    def _add_snapshots(self, row: int, snapshots: EpochSnapshots) -> None:
        if row not in self._latest or self._latest[row].profile != snapshots.profile:
            self._forget(row)
        total = snapshots.total
        # The runs of one epoch count as many snapshots as their travel was worth.
        sample = total.sample.counted(total.independent + 1e-3, total.sample.weight / total.runs)
        counted = SnapshotSum(sample, total.mean_m, total.independent, total.runs)
        self._totals[row] = self._totals[row] + counted if row in self._totals else counted
        self._latest[row] = snapshots

    def _forget(self, row: int) -> None:
        """The station's ranges now follow another point of its delay profile."""
        self._totals.pop(row, None)
        self._latest.pop(row, None)
        for ranges_m in self._ranges_m:
            ranges_m[row] = np.nan

    def leg(self) -> Leg:
        echoes: dict[float, StationEchoes] = {}
        for row, total in self._totals.items():
            latest = self._latest[row]
            sample = total.sample.counted(max(1.0, total.sample.independent), 1.0)
            echoes[self._stations_hz[row]] = StationEchoes.settled(
                latest.basis, sample, total.mean_m, latest.spread_m
            )
        ranges_m = np.array(self._ranges_m)
        variances_m2 = self._noises_m2 / np.maximum(1, np.isfinite(ranges_m).sum(axis=0))
        paths = first_paths([{station_hz: 0.0} for station_hz in echoes], echoes, self._diffuse).paths
        for row in self._totals:
            path = paths[self._stations_hz[row]]
            ranges_m[:, row] += path.beyond_m
            variances_m2[row] = path.echo_m2
        return Leg(np.array(self._times_s), ranges_m, variances_m2, self._priors_m2)
