"""Which stations were heard lately, and why the others were not."""

import math
from collections.abc import Sequence
from statistics import median

from fusion.fix import StationReport
from fusion.observation import ChannelMeasurement, Epoch, Reception
from fusion.site import Geometry

# Physics: a round of 16 tunings takes 4 s, and a car covers a first path's error in a few seconds.
CARRY_S = 3.0  # a station that had no turn in an epoch counts with its last one, up to this old
TRACKED_S = 8.0  # the same, where a track carries its range
FADING_DEPTH = 3e-4  # at a walk, the level swings by more than these 0.15 dB in most runs
# Design:
STEADIER, LEAST_RUNS = (
    10.0,
    6,
)  # how much less the other receiver fades, and in how many runs, to tell the two apart
SWAPPED_S = 300.0  # for which that is remembered, since a car that stops shows nothing

REASONS = {
    "too weak": "too weak at the {}",
    "a rival": "a rival on its frequency at the {}",
    "a neighbour": "a strong neighbour spills into its channel at the {}",
    "overload": "overload: a much stronger station fills the {}'s dongle",
}


def decibels(ratios: Sequence[float]) -> float | None:
    return round(10 * math.log10(median(ratios) + 1e-6), 1) if ratios else None


class Roster:
    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._recent: list[ChannelMeasurement] = []
        self._swapped_s = -math.inf
        self._shared_s: dict[int, float] = {}  # when both receivers last held each station

    def clear(self) -> None:
        self._recent, self._shared_s = [], {}

    def add(self, epoch: Epoch) -> None:
        self._recent = [m for m in self.since(epoch.from_s - TRACKED_S) if m.station not in epoch.doubted]
        self._recent += epoch.measurements
        self._shared_s |= dict.fromkeys(epoch.shared, epoch.to_s)

    def since(self, from_s: float) -> list[ChannelMeasurement]:
        return [m for m in self._recent if m.at_s > from_s]

    def latest(self, epoch: Epoch) -> list[ChannelMeasurement]:
        """The epoch's own measurements, after the last of the stations that had no turn in it."""
        return [
            m for m in self.since(epoch.to_s - CARRY_S) if m.station not in epoch.shared
        ] + epoch.measurements

    def swapped(self, at_s: float) -> bool:
        """A reference that fades while the mobile is steady is the one that moves."""
        depths = [m.fading_depths for m in self.since(at_s - CARRY_S)]
        for side, seen_s in ((0, at_s), (1, -math.inf)):
            count = sum(d[side] > max(FADING_DEPTH, STEADIER * d[1 - side]) for d in depths)
            if count >= max(LEAST_RUNS, len(depths) / 2):
                self._swapped_s = seen_s
        return 0 <= at_s - self._swapped_s < SWAPPED_S

    def crystals_ppm(self) -> tuple[float, float] | None:
        """The reference's and the mobile's. A broadcaster's carrier is far better than either."""
        if not self._recent:
            return None
        stations_hz = self._geometry.site.stations_hz
        reference_ppm = median(-1e6 * m.offset_hz / stations_hz[m.station] for m in self._recent)
        return reference_ppm, reference_ppm + 1e6 * self._recent[-1].rate

    def reports(self, epoch: Epoch) -> tuple[StationReport, ...]:
        """Of every station, as if it gave no range."""
        stations, reports = self._geometry.site.stations, []
        ratios: list[list[ChannelMeasurement | Reception]] = [[] for _ in stations]
        for m in self.latest(epoch):
            ratios[m.station].append(m)
        for k, (station, heard) in enumerate(zip(stations, ratios, strict=True)):
            reason = "not received by both at once"
            if heard:
                reason = "heard, but not yet tied to the other stations"
            elif unfit := epoch.unfit.get(k):
                reason, heard = REASONS[unfit.cause].format(unfit.role), [unfit.reception]
            elif self._shared_s.get(k, -math.inf) > epoch.from_s - TRACKED_S:
                reason = "no programme in common: dead air, or too weak or drowned at the mobile"
            snr_db, sir_db = decibels([m.snr for m in heard]), decibels([m.sir for m in heard])
            mast = stations[self._geometry.masts[k]].name
            reports.append(
                StationReport(name=station.name, reason=reason, snr_db=snr_db, sir_db=sir_db, mast=mast)
            )
        return tuple(reports)
