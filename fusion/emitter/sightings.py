"""From the runs of a transmitter whose place is unknown to one first path for each stretch of road.

No track follows such a transmitter, so its snapshots are aligned by its likely bearing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean, median

import numpy as np

from fusion.channel import COHERENCE_M, RADIO_SPEED_M_S, SnapshotSum
from fusion.emitter.posterior import Sighting
from fusion.measurement import ChannelMeasurement, Epoch
from fusion.observable import Aiding, EpochSnapshots
from fusion.position.ranges import Clock
from fusion.ranging.channel_fit import ChannelFits
from fusion.ranging.channel_status import NOT_SHARED, TRACKED_S, reason_of
from fusion.ranging.first_path import blended_first_path, find_edges

# Physics:
NEAR_FIX_S = 1.5  # a run further than this from the fix's instant was taken somewhere else
LEAST_M = 5.0  # the least error of a sighting, since the transmitter's height is unknown
# Design:
STRETCH_M = 70.0  # some 45 snapshots; over more, the range changes by more than the first path's error
GAP_S = 6.0  # without a run for longer, the stretch ends
PASSING_SHARE = 0.6  # of a fix's variance, which changes along the road; the rest moves the whole hunt

NO_PROGRAMME = (
    "no programme in common: off the air, too weak at the mobile, or two transmitters share the frequency"
)


@dataclass(frozen=True, slots=True)
class EmitterSignal:
    """What one epoch heard of a transmitter whose place is wanted."""

    frequency_hz: float
    trouble: str  # why it has not been heard lately, or an empty string
    snapshots: EpochSnapshots | None


class EmitterRanger:
    def __init__(self, frequencies_hz: Sequence[float]) -> None:
        self._heard_s = dict.fromkeys(frequencies_hz, -math.inf)
        self._troubles = dict.fromkeys(frequencies_hz, NOT_SHARED)

    def measure(self, epoch: Epoch, aiding: Aiding | None) -> list[EmitterSignal]:
        """One for each transmitter. Without a track there is no aiding, and they have no snapshots."""
        signals = []
        for station_hz in self._heard_s:
            runs = [m for m in epoch.measurements if m.station_hz == station_hz]
            if runs:
                self._heard_s[station_hz] = epoch.to_s
            elif unfit := epoch.unfit.get(station_hz):
                self._troubles[station_hz] = reason_of(unfit)
            elif station_hz in epoch.shared:
                self._troubles[station_hz] = NO_PROGRAMME
            heard_lately = 0 <= epoch.to_s - self._heard_s[station_hz] < TRACKED_S
            trouble = "" if heard_lately else self._troubles[station_hz]
            snapshots = None
            if aiding and station_hz not in epoch.doubted:
                snapshots = _snapshots(runs, aiding)
            signals.append(EmitterSignal(station_hz, trouble, snapshots))
        return signals


def _snapshots(runs: Sequence[ChannelMeasurement], aiding: Aiding) -> EpochSnapshots | None:
    """The runs near the fix's instant, carried to it by the clocks' rate."""
    earliest_s = max(aiding.steady_since_s, aiding.at_s - NEAR_FIX_S)
    runs = [m for m in runs if m.at_s > earliest_s and m.clock == runs[-1].clock]
    if not runs:
        return None
    drift_m_s = RADIO_SPEED_M_S * aiding.clock_rate
    means_m = [RADIO_SPEED_M_S * m.delay_s + drift_m_s * (aiding.at_s - m.at_s) for m in runs]
    origin_m = median(means_m)
    fits = ChannelFits([m.snapshots for m in runs])
    samples = fits.samples(np.array([origin_m - drift_m_s * (aiding.at_s - m.snapshots.at_s) for m in runs]))

    floor = min(sample.noise_level for sample in samples)
    sums = [
        SnapshotSum(sample * (1 / (sample.noise_level + floor)), mean_m - origin_m, independent=0.0, runs=1)
        for sample, mean_m in zip(samples, means_m, strict=True)
    ]
    return EpochSnapshots(
        total=sum(sums[1:], sums[0]),
        basis=fits.basis,
        origin_m=origin_m,
        profile=-1,
        spread_m=RADIO_SPEED_M_S * math.sqrt(max(0.0, median(m.snapshots.spread_s2 for m in runs))),
        seconds=sum(m.snapshots.span_s for m in runs),
        ago_s=aiding.at_s - fmean(m.at_s for m in runs),
    )


@dataclass(frozen=True, slots=True)
class Whereabouts:
    """Of the mobile at a fix's instant."""

    at_s: float
    point_m: np.ndarray
    covariance_m2: np.ndarray
    velocity_m_s: np.ndarray
    clock: Clock
    scale: float  # a measured delay over the true one
    diffuse: float

    def logged(self, point_m: np.ndarray, velocity_m_s: np.ndarray, sigma_m: float) -> "Whereabouts":
        """With the place that a GPS log gives, and the clocks' offset that follows from it."""
        clock = self.clock.from_place(point_m - self.point_m)
        return Whereabouts(
            self.at_s, point_m, sigma_m**2 * np.eye(2), velocity_m_s, clock, self.scale, self.diffuse
        )


class RoadStretch:
    """The snapshots of a stretch of road, each moved to where the transmitter's likely bearing puts it."""

    def __init__(self, mobile: str, toward: np.ndarray) -> None:
        """`toward` is how the range is expected to change with east and north."""
        self._mobile, self._toward = mobile, toward
        self._total: SnapshotSum | None = None
        self._origin_m = self._travel_m = self._at_s = 0.0
        self._sums = np.zeros(5)  # weighted: east, north, spread squared, the fix's variance, diffuse

    def ends_before(self, where: Whereabouts) -> bool:
        return self._travel_m > STRETCH_M or not 0 <= where.at_s - self._at_s < GAP_S

    def add(self, snapshots: EpochSnapshots, where: Whereabouts) -> None:
        clock, speed_m_s = where.clock, math.hypot(*where.velocity_m_s)
        point_m = where.point_m - snapshots.ago_s * where.velocity_m_s
        range_m = snapshots.origin_m / where.scale - clock.offset_m - float(self._toward @ point_m)
        travel_m = speed_m_s * (where.at_s - self._at_s if self._total else snapshots.seconds)
        heard_m = speed_m_s * snapshots.seconds + COHERENCE_M * snapshots.total.runs
        independent = min(travel_m, heard_m) / COHERENCE_M
        if self._total is None:
            self._origin_m, self._basis = range_m, snapshots.basis
            independent = max(1.0, independent)

        weight = independent + 1e-3
        aligned = snapshots.total.delayed(snapshots.basis, range_m - self._origin_m)
        sample = aligned.sample.counted(weight, aligned.sample.weight / aligned.runs)
        counted = SnapshotSum(sample, aligned.mean_m, weight, runs=1)
        self._total = self._total + counted if self._total else counted

        lever = self._toward - clock.gradient
        fix_m2 = (
            float(lever @ where.covariance_m2 @ lever) + np.trace(where.covariance_m2) / 4 + clock.variance_m2
        )
        self._sums += weight * np.array([*point_m, snapshots.spread_m**2, fix_m2, where.diffuse])
        self._travel_m += travel_m
        self._at_s = where.at_s

    def sighting(self) -> Sighting:
        total = self._total
        assert total is not None
        *point_m, spread_m2, fix_m2, diffuse = (self._sums / total.independent).tolist()
        (edge,) = find_edges([total.sample], self._basis)
        first_m, variance_m2 = blended_first_path(
            edge, total.mean_m, spread_m2**0.5, total.sample.independent, diffuse
        )
        range_m = self._origin_m + first_m + float(self._toward @ point_m)
        return Sighting(
            self._mobile, np.array(point_m), range_m, variance_m2 + PASSING_SHARE * fix_m2 + LEAST_M**2
        )
