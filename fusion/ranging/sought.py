"""Observables of the transmitters that a site seeks. Their places are unknown, so no track follows them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean, median

import numpy as np

from fusion.aiding import Aiding
from fusion.covariance import SnapshotSum
from fusion.measurement import ChannelMeasurement, Epoch
from fusion.observable import EpochSnapshots
from fusion.ranging.channel_fit import ChannelFits
from fusion.ranging.roster import NOT_SHARED, TRACKED_S, reason_of
from fusion.site import RADIO_SPEED_M_S

# Physics:
NEAR_FIX_S = 1.5  # a run further than this from the fix's instant was taken somewhere else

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
