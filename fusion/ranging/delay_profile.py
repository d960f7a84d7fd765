"""One station's power delay profile along the track. Its delays count from the tracked range.

The echoes keep their phases while the mobile stands. All the runs of one place therefore make one snapshot,
however long the mobile stays there.
"""

import math
from collections import deque
from itertools import count

import numpy as np

from fusion.channel import Basis, SampleCovariance, SnapshotSum

# Physics:
PLACE_SNAPSHOTS = 1.5  # after this much travel, in independent snapshots, the mobile is at another place
RECENTRE_M = 700.0  # half of the delays that a spectrum holds
# Tuned on simulations:
MEMORY_SNAPSHOTS = 60.0  # more would sharpen the edge, but keep the track's old errors in it for longer
AGEING_M = 6.0  # so much travel without a run ages the profile as one snapshot does
# Design:
MEAN_MEMORY_SNAPSHOTS = 20.0

_SERIALS = count()


class PlaceAverage:
    def __init__(self) -> None:
        self.sample: SampleCovariance | None = None  # over all places, the present one included
        self.travelled = 0.0  # in independent snapshots
        self._past: SampleCovariance | None = None
        self._here: SampleCovariance | None = None
        self._travelled_here = 0.0
        self._runs_here = 0

    def add(self, run: SampleCovariance, independent: float, unheard_m: float = 0.0) -> float:
        """Take in one run and the travel since the last. Returns the run's share of the present place."""
        self.travelled += independent
        self._travelled_here += independent
        self._here = run + self._here if self._here else run
        self._runs_here += 1
        share = run.weight / self._here.weight

        # The very first place is one snapshot even without any travel.
        count = self._travelled_here if self._past else max(1.0, self._travelled_here)
        here = self._here.counted(count, self._here.weight / self._runs_here)
        if self._travelled_here > PLACE_SNAPSHOTS:
            self._leave(here, self._travelled_here + unheard_m / AGEING_M)
        else:
            self.sample = self._past + here if self._past else here
        return share

    def _leave(self, here: SampleCovariance, age: float) -> None:
        # The first runs were aligned by a track that had not yet settled, so the memory starts short.
        memory = min(MEMORY_SNAPSHOTS, 5 + self.travelled)
        kept = math.exp(-age / memory)
        self.sample = self._past = self._past * kept + here if self._past else here
        self._here = None
        self._travelled_here, self._runs_here = 0.0, 0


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

    def add(
        self, run: SampleCovariance, mean_m: float, independent: float, unheard_m: float = 0.0
    ) -> SnapshotSum:
        """Take in one run, its mean delay, and the travel since the last. Returns the run as weighted."""
        # A passage of narrow programme makes a noisy snapshot, which would blur the others.
        self._noise_levels.append(noise_level := run.noise_level)
        usual_level = sorted(self._noise_levels)[len(self._noise_levels) // 4]
        weighted = run * (1 / (noise_level + usual_level))
        self.runs += 1

        share = self._places.add(weighted, independent, unheard_m)
        if self._places.travelled > PLACE_SNAPSHOTS:
            share = independent / min(self._places.travelled, MEAN_MEMORY_SNAPSHOTS + independent)
        self.mean_m += (mean_m - self.mean_m) * share
        return SnapshotSum(weighted, mean_m, independent, 1)
