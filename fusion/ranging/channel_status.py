"""Channel status: which stations were heard lately and how well, and why the others were not."""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import median

from fusion.measurement import ChannelMeasurement, Epoch, Unfit
from fusion.observable import ChannelStatus, Crystals
from fusion.ranging.signal_quality import LATE_COPY, LateCopies

# Physics:
# A round of 16 tunings takes 4 s, and a car covers the error of a first path in a few seconds.
CARRY_S = 3.0  # a station that had no turn in an epoch counts with its last run, up to this old
TRACKED_S = 8.0  # while a track carries its range along, such a station counts for this long

_REASONS = {
    "too weak": "too weak at the {}",
    "a rival": "a rival on its frequency at the {}",
    "a neighbour": "a strong neighbour spills into its channel at the {}",
    "overload": "overload: a much stronger station fills the {}'s dongle",
}
NOT_SHARED = "not received by both at once"


def reason_of(unfit: Unfit) -> str:
    return _REASONS[unfit.cause].format(unfit.role)


class ChannelMonitor:
    def __init__(self, stations_hz: Sequence[float]) -> None:
        self._stations_hz = stations_hz
        self._recent: list[ChannelMeasurement] = []
        self._shared_s: dict[float, float] = {}  # when both receivers last held each station
        self._late_copies = LateCopies()

    def clear(self) -> None:
        self._recent, self._shared_s = [], {}

    def add(self, epoch: Epoch) -> Epoch:
        """Returns the epoch without the runs that are of no use for ranging."""
        sound = self._late_copies.without(epoch.measurements)
        self._recent = [m for m in self.since(epoch.from_s - TRACKED_S) if m.station_hz not in epoch.doubted]
        self._recent += sound
        self._shared_s |= dict.fromkeys(epoch.shared, epoch.to_s)
        return replace(epoch, measurements=sound)

    def since(self, from_s: float) -> list[ChannelMeasurement]:
        return [m for m in self._recent if m.at_s > from_s]

    def latest(self, epoch: Epoch) -> list[ChannelMeasurement]:
        """The last measurements of the stations that had no turn in this epoch, and then the epoch's own."""
        carried = [m for m in self.since(epoch.to_s - CARRY_S) if m.station_hz not in epoch.shared]
        return carried + epoch.measurements

    def crystals(self) -> Crystals | None:
        """A broadcaster's carrier is far more exact than a dongle's crystal, so it serves as the standard."""
        if not self._recent:
            return None
        reference_ppm = median(-1e6 * m.offset_hz / m.station_hz for m in self._recent)
        latest = self._recent[-1]
        return Crystals(reference_ppm, reference_ppm + 1e6 * latest.rate, 1e6 * latest.rate_sigma)

    def statuses(self, epoch: Epoch) -> dict[float, ChannelStatus]:
        """Of every station, in the order of the site."""
        heard: dict[float, list[ChannelMeasurement]] = {station_hz: [] for station_hz in self._stations_hz}
        for measurement in self.latest(epoch):
            heard[measurement.station_hz].append(measurement)
        return {station_hz: self._status(station_hz, runs, epoch) for station_hz, runs in heard.items()}

    def _status(self, station_hz: float, runs: list[ChannelMeasurement], epoch: Epoch) -> ChannelStatus:
        snr = sir = None
        if runs:
            trouble = "heard, but not yet tied to the other stations"
            snr, sir = median(m.snr for m in runs), median(m.sir for m in runs)
        elif self._late_copies.is_usual(station_hz):
            trouble = LATE_COPY
        elif unfit := epoch.unfit.get(station_hz):
            trouble = reason_of(unfit)
            snr, sir = unfit.reception.snr, unfit.reception.sir
        elif self._shared_s.get(station_hz, -math.inf) > epoch.from_s - TRACKED_S:
            trouble = "no programme in common: dead air, or too weak or drowned at the mobile"
        else:
            trouble = NOT_SHARED
        return ChannelStatus(trouble, snr, sir)
