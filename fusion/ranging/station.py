"""What the ranger remembers of one station, from when its estimator was last chosen."""

from collections.abc import Sequence
from statistics import fmean

from fusion.aiding import Aiding
from fusion.covariance import SnapshotSum
from fusion.observable import EpochSnapshots, MeasuredRange, Run
from fusion.ranging.delay_profile import PowerDelayProfile
from fusion.ranging.first_path import StationEchoes
from fusion.ranging.likelihood import FEW_SNAPSHOTS, CachedLikelihood
from fusion.ranging.places import PLACE_SNAPSHOTS
from fusion.ranging.roster import CARRY_S
from fusion.ranging.runs import Expectation


class RangedStation:
    def __init__(self, station_hz: float, profile: PowerDelayProfile | None) -> None:
        """`profile` is None where one ray dominates."""
        self.station_hz = station_hz
        self.profile = profile
        self.first_m: float | None = None  # the first path that was found last, beyond the tracked range
        self._likelihood = CachedLikelihood()
        self._placed: list[tuple[Run, float]] = []  # the runs of its last turn, each with its innovation
        self._in_this_epoch = False  # those runs are of the epoch that is still open
        self._epoch_total: SnapshotSum | None = None

    def expectation(self, spread_m: float) -> Expectation:
        assert self.profile is not None
        first_m = -spread_m / 2 if self.first_m is None else self.first_m
        return Expectation(self.profile.expected_covariance(spread_m), self.profile.mean_m, spread_m, first_m)

    def place(self, run: Run, tracked_m: float, snapshot: SnapshotSum | None) -> None:
        """Note where the track has put a run, and what the run has added to the profile."""
        if not self._in_this_epoch:
            self._placed, self._in_this_epoch = [], True
        self._placed.append((run, run.range_m - tracked_m))
        if snapshot:
            self._epoch_total = self._epoch_total + snapshot if self._epoch_total else snapshot

    def echoes(self, spread_m: float) -> StationEchoes | None:
        """None until it has a snapshot."""
        profile = self.profile
        if profile is None or profile.sample is None:
            return None
        # A fast mobile gets no likelihood. Its early snapshots were aligned by a track that had not settled.
        slow = profile.independent <= PLACE_SNAPSHOTS * profile.runs
        likelihood = None
        if slow and profile.independent <= FEW_SNAPSHOTS:
            likelihood = self._likelihood.of(profile.sample, profile.basis, profile.runs)
        return StationEchoes(profile.basis, profile.sample, profile.mean_m, spread_m, likelihood)

    def measured_range(self, aiding: Aiding) -> MeasuredRange | None:
        """The runs of its last turn, carried along the track to the fix's instant."""
        placed = [
            (run, innovation_m) for run, innovation_m in self._placed if run.at_s > aiding.at_s - CARRY_S
        ]
        if not placed:
            return None
        runs, innovations_m = zip(*placed, strict=True)
        weights = [1 / (run.noise_m2 + run.echo_m2) for run in runs]
        range_m = aiding.ranges_m[self.station_hz] + fmean(innovations_m, weights) + (self.first_m or 0.0)
        return MeasuredRange(range_m, 1 / sum(weights), runs)

    def close_epoch(self, aiding: Aiding, spread_m: float) -> EpochSnapshots | None:
        """The snapshots of the epoch that ends, if it took any."""
        total, self._epoch_total, self._in_this_epoch = self._epoch_total, None, False
        if total is None or self.profile is None:
            return None
        runs: Sequence[Run] = [run for run, _ in self._placed]
        return EpochSnapshots(
            total=total,
            basis=self.profile.basis,
            origin_m=aiding.ranges_m[self.station_hz],
            profile=self.profile.serial,
            spread_m=spread_m,
            seconds=sum(run.span_s for run in runs),
            ago_s=aiding.at_s - fmean(run.at_s for run in runs),
        )
