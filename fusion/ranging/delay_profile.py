"""Each station's pool of snapshots along the track."""

import math
from collections import deque

import numpy as np

from fusion.observation import PredictedRange
from fusion.ranging.capon import Basis, ChannelFit, Edge, SampleCovariance, find_edge, least_spread_m

MEMORY = 100.0  # fresh snapshots: a few hundred metres, after which the scatterers are others
NOISIER = 3.0  # a run with more noise than this times the pool's counts for less
STANDING_MEMORY = 0.8  # per run, of the snapshot of the present place
USUAL_WEIGHT = 0.1  # snapshots' worth of a usual profile, so that a thin pool rules nothing out
RECENTRE_M = 700.0


class PowerDelayProfile:
    """One station's pool. Its delays count from the range that the track gives."""

    def __init__(self, basis: Basis) -> None:
        self.basis = basis
        self._past: SampleCovariance | None = None
        self._here: SampleCovariance | None = (
            None  # the present place, which is one snapshot however long it lasts
        )
        self._here_count = self._all_count = self._runs = 0.0
        self._levels: deque[float] = deque(maxlen=32)
        self._edge: Edge | None = None
        self.sample: SampleCovariance | None = None
        self.mean_m = 0.0  # of the cross-spectrum's slope

    @property
    def independent(self) -> float:
        return self.sample.independent if self.sample else 0.0

    @property
    def edge(self) -> Edge:
        if self._edge is None:
            assert self.sample is not None
            self._edge = find_edge(self.sample, self.basis)
        return self._edge

    @property
    def least_spread_m(self) -> float:
        assert self.sample is not None
        return least_spread_m(self.sample, self.basis)

    def covariance(self, spread_m: float) -> np.ndarray:
        usual = self.basis.usual(spread_m)
        if (sample := self.sample) is None:
            return usual
        move = self.basis.delayed(np.array([self.mean_m]))[0]
        return (
            sample.independent * sample.power / sample.weight + USUAL_WEIGHT * move @ usual @ move.conj().T
        ) / (sample.independent + USUAL_WEIGHT)

    def add(self, run: ChannelFit, predicted: PredictedRange) -> None:
        new, independent, self._edge = run.sample(predicted.range_m), predicted.independent, None
        self._levels.append(level := new.noise_level)
        # Narrow programme makes a noisy snapshot, which would blur the others.
        weight = 1 / (level + NOISIER * sorted(self._levels)[len(self._levels) // 4])
        self._all_count += independent
        self._here_count += independent
        self._here = new * weight + self._here * STANDING_MEMORY if self._here else new * weight
        self._runs = 1 + self._runs * STANDING_MEMORY
        each = self._here.weight / self._runs
        share = (
            independent / min(self._all_count + 1e-9, 20 + independent)
            if self._all_count > 1.5
            else weight / self._here.weight
        )
        self.mean_m += (run.centre_m - predicted.range_m - self.mean_m) * share
        if self._here_count > 1.5:
            # The first runs were placed by a young track, so they are soon forgotten.
            kept = math.exp(-self._here_count / min(MEMORY, 5 + self._all_count))
            done = self._here.counted(self._here_count, each)
            self.sample = self._past = self._past * kept + done if self._past else done
            self._here, self._here_count, self._runs = None, 0.0, 0.0
        elif self._past:
            self.sample = self._past + self._here.counted(self._here_count, each)
        else:
            self.sample = self._here.counted(max(1.0, self._here_count), each)

    @property
    def adrift(self) -> bool:
        """Whether the echoes have wandered towards the end of the delays that a pool can hold."""
        return abs(self.mean_m) > RECENTRE_M and self.independent > 10
