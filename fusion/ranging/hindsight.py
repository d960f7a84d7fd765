"""A station's delay profile from the places before and after an epoch, once the whole track is known."""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from fusion.covariance import Basis, SampleCovariance, SnapshotSum
from fusion.observable import EpochSnapshots
from fusion.ranging.first_path import StationEchoes
from fusion.ranging.places import MEMORY_SNAPSHOTS, PLACE_SNAPSHOTS

# Design:
SIDE_SNAPSHOTS = MEMORY_SNAPSHOTS / 2  # the memory to each side; together they are as long as the live one
REACH_MEMORIES = 3.0  # a place that is further away than this has no weight to speak of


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
