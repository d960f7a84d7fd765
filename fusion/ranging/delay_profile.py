"""Each station's sample covariance along the track."""

import math
from collections import deque
from dataclasses import dataclass
from itertools import count

import numpy as np

from fusion.ranging.capon import Edge, find_edge
from fusion.ranging.covariance import Basis, SampleCovariance
from fusion.ranging.likelihood import FEW_SNAPSHOTS, log_likelihood

# Physics:
RECENTRE_M = 700.0  # half of the delays that a spectrum holds
PLACE_SNAPSHOTS = 1.5  # after this much travel the mobile is at another place
# Fitted by benchmarks/fit.py:
MEMORY = 100.0  # snapshots: a few hundred metres, after which the scatterers are others
NOISIER = 3.0  # a run with more noise than this times the usual counts for less
STANDING_MEMORY = 0.8  # per run, of the snapshot of the present place
USUAL_WEIGHT = 0.1  # snapshots' worth of a usual profile, so that a few rule nothing out
# Design:
STALE_RUNS, STALE_GROWTH = 8, 1.4  # a likelihood is costly, so it waits for so many runs or snapshots more
_NUMBERS = count()


@dataclass(frozen=True, slots=True)
class Piece:
    """Some runs of one station, added up."""

    sample: SampleCovariance
    mean_m: float  # of the cross-spectrum's slope
    independent: float  # the snapshots that the travel was worth
    runs: int

    def __add__(self, other: "Piece") -> "Piece":
        sample = self.sample + other.sample
        mean_m = self.mean_m + (other.mean_m - self.mean_m) * other.sample.weight / sample.weight
        return Piece(sample, mean_m, self.independent + other.independent, self.runs + other.runs)

    def moved(self, basis: Basis, delay_m: float) -> "Piece":
        return Piece(
            self.sample.moved(basis.delayed(delay_m)), self.mean_m + delay_m, self.independent, self.runs
        )


class PowerDelayProfile:
    """Its delays count from the range that the track gives."""

    def __init__(self, basis: Basis) -> None:
        self.basis, self.number = basis, next(_NUMBERS)
        self.fresh: Piece | None = None  # the runs since a smoother last took them
        self._past: SampleCovariance | None = None
        self._here: SampleCovariance | None = None  # the present place: one snapshot, however long it lasts
        self._here_count = self._all_count = self._runs = 0.0
        self._levels: deque[float] = deque(maxlen=32)
        self._edge: Edge | None = None
        self._likelihood: np.ndarray | None = None
        self._added, self._stale_at = 0, (0, 0.0)  # runs; runs and snapshots
        self.sample: SampleCovariance | None = None
        self.mean_m = 0.0  # of the cross-spectrum's slope

    @property
    def independent(self) -> float:
        return self.sample.independent if self.sample else 0.0

    @property
    def edge(self) -> Edge:
        assert self.sample is not None
        self._edge = self._edge or find_edge(self.sample, self.basis)
        return self._edge

    @property
    def likelihood(self) -> np.ndarray | None:
        """None for a car, whose snapshots come so fast that a young track has placed them."""
        if self.sample is None or self.independent > min(FEW_SNAPSHOTS, PLACE_SNAPSHOTS * self._added):
            return None
        if self._added >= self._stale_at[0] or self.independent > self._stale_at[1]:
            self._likelihood = log_likelihood(self.sample, self.basis)
            self._stale_at = self._added + min(self._added, STALE_RUNS), STALE_GROWTH * self.independent
        return self._likelihood

    @property
    def adrift(self) -> bool:
        """Whether the echoes have wandered towards the end of the delays that a spectrum holds."""
        return abs(self.mean_m) > RECENTRE_M and self.independent > 10

    def covariance(self, spread_m: float) -> np.ndarray:
        """Of the next snapshot."""
        usual, known = self.basis.exponential(spread_m), self.independent
        if self.sample is None:
            return usual
        move = self.basis.delayed(self.mean_m)
        total = known / self.sample.weight * self.sample.power + USUAL_WEIGHT * move @ usual @ move.conj().T
        return total / (known + USUAL_WEIGHT)

    def add(self, new: SampleCovariance, mean_m: float, independent: float) -> None:
        """One run, its mean delay, and how many snapshots the travel since the last one is worth."""
        self._levels.append(level := new.noise_level)
        # Narrow programme makes a noisy snapshot, which would blur the others.
        weight = 1 / (level + NOISIER * sorted(self._levels)[len(self._levels) // 4])
        self._all_count, self._here_count = self._all_count + independent, self._here_count + independent
        piece = Piece(new * weight, mean_m, independent, 1)
        self.fresh = self.fresh + piece if self.fresh else piece
        self._here = here = piece.sample + self._here * STANDING_MEMORY if self._here else piece.sample
        self._runs, self._added, self._edge = 1 + self._runs * STANDING_MEMORY, self._added + 1, None
        moved = self._all_count > PLACE_SNAPSHOTS
        share = independent / min(self._all_count, 20 + independent) if moved else weight / here.weight
        self.mean_m += (mean_m - self.mean_m) * share
        here = here.counted(
            self._here_count if self._past else max(1.0, self._here_count), here.weight / self._runs
        )
        if self._here_count > PLACE_SNAPSHOTS:
            # The first runs were placed by a young track, so they are soon forgotten.
            kept = math.exp(-self._here_count / min(MEMORY, 5 + self._all_count))
            self.sample = self._past = self._past * kept + here if self._past else here
            self._here, self._here_count, self._runs = None, 0.0, 0.0
        else:
            self.sample = self._past + here if self._past else here
