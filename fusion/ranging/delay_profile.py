"""One station's power delay profile along the track. Its delays count from the tracked range."""

from collections import deque
from itertools import count

import numpy as np

from fusion.covariance import Basis, SampleCovariance, SnapshotSum
from fusion.ranging.places import PLACE_SNAPSHOTS, PlaceAverage

# Physics:
RECENTRE_M = 700.0  # half of the delays that a spectrum holds
# Design:
MEAN_MEMORY_SNAPSHOTS = 20.0

_SERIALS = count()


class PowerDelayProfile:
    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        self.serial = next(_SERIALS)
        self.runs = 0
        self.mean_m = 0.0  # the mean delay, which is the slope of the cross-spectrum's phase
        self._places = PlaceAverage()
        self._noise_levels: deque[float] = deque(maxlen=32)

    @property
    def sample(self) -> SampleCovariance | None:
        return self._places.sample

    @property
    def independent(self) -> float:
        return self.sample.independent if self.sample else 0.0

    def is_adrift(self, spread_m: float) -> bool:
        """Whether the first path may have wandered towards an end of the delays that a spectrum holds.

        It comes before the mean delay, by about the spread. So where hills make the spread wide, the mean
        may well be late.
        """
        too_early, too_late = self.mean_m < -RECENTRE_M, self.mean_m - spread_m > RECENTRE_M
        return (too_early or too_late) and self.independent > 10

    def expected_covariance(self, spread_m: float) -> np.ndarray:
        """The covariance that the next snapshot is expected to have."""
        usual = self.basis.exponential(spread_m)
        if self.sample is None:
            return usual
        to_mean = self.basis.delayed(self.mean_m)
        usual = to_mean @ usual @ to_mean.conj().T
        seen = self.sample.power / self.sample.weight
        # A usual profile is mixed in as one snapshot, so that the first few rule nothing out.
        return (self.independent * seen + usual) / (self.independent + 1)

    def add(self, run: SampleCovariance, mean_m: float, independent: float) -> SnapshotSum:
        """Take in one run, its mean delay, and the travel since the last. Returns the run as weighted."""
        # A passage of narrow programme makes a noisy snapshot, which would blur the others.
        self._noise_levels.append(noise_level := run.noise_level)
        usual_level = sorted(self._noise_levels)[len(self._noise_levels) // 4]
        weighted = run * (1 / (noise_level + usual_level))
        self.runs += 1

        share = self._places.add(weighted, independent)
        if self._places.travelled > PLACE_SNAPSHOTS:
            share = independent / min(self._places.travelled, MEAN_MEMORY_SNAPSHOTS + independent)
        self.mean_m += (mean_m - self.mean_m) * share
        return SnapshotSum(weighted, mean_m, independent, 1)
