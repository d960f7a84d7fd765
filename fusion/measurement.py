"""The channel measurement, which passes from correlation to ranging. Its units are seconds and hertz.

A run is up to a quarter of a second of one station, heard by both receivers without a break. A station is
named by its frequency, which no two stations of a site share.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

# Physics:
LEAST_SNR = 1.0  # below this the envelope no longer tells the station from the noise
LEAST_SIR = 4.0  # below this it no longer tells the station from a rival


@dataclass(frozen=True, slots=True)
class Reception:
    """A station's power over the noise and over the interference in its channel, at one receiver."""

    snr: float
    sir: float
    adjacent: bool  # most of the interference lies at the channel's edges

    @property
    def fault(self) -> str:
        """Why the station is of no use for ranging, or an empty string."""
        if self.sir >= LEAST_SIR and self.snr >= LEAST_SNR:
            return ""
        if self.snr < 2 * self.sir:
            return "too weak"
        return "a neighbour" if self.adjacent else "a rival"


@dataclass(frozen=True, slots=True)
class Carrier:
    """The mobile's carrier against the reference's."""

    at_s: float
    phase_cycles: float
    phase_sigma_cycles: float
    frequency_hz: float
    frequency_sigma_hz: float
    arc: int  # the phase is continuous while this stays the same


@dataclass(frozen=True, slots=True)
class MeanSpectrum:
    """One station's mean spectra, with the fitted delay and phase taken out."""

    bands_hz: np.ndarray
    cross: np.ndarray
    reference_power: np.ndarray
    mobile_power: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, slots=True)
class Snapshots:
    """The mobile's channel over the reference's during a run, as a short Legendre series in time."""

    terms: np.ndarray  # term, band: scaled to a mean power of one
    variances: np.ndarray  # of one term, by band; infinite where a band is of no use
    bands_hz: np.ndarray
    at_s: float  # the middle of the run
    span_s: float
    delay_s: float  # the delay that was taken out of the terms
    frequency_hz: float  # the frequency offset that was taken out of them
    spread_s2: float  # the square of the RMS delay spread that this run shows, less the noise's share
    noise_s2: float  # the noise's share of that square
    reference_slope_s: float  # the reference's own echoes slope its band, and delay it by about as much
    reference_slope_s2: float  # the variance of that slope
    level: float  # the mean of the mobile's amplitude over the reference's
    fading_depth: float  # the amplitude's variance within the run, over its mean square
    fading_rate_hz2: float  # the mean square of the amplitude's rate of change, over (2π)² its mean square


@dataclass(frozen=True, slots=True)
class ChannelMeasurement:
    """How much later the mobile heard one run than the reference did, clock offset included."""

    station_hz: float
    at_s: float
    delay_s: float
    sigma_s: float
    phase_residual_s: float  # the error that the phase residual suggests; it does not average away
    clock: int  # the clocks' offset is continuous while this stays the same
    tuning: tuple[float, float]  # the two receivers' centres
    snr: float  # at the receiver where it is less
    sir: float  # at the reference
    offset_hz: float  # of the station from its nominal frequency, at the reference
    fading_depths: tuple[float, float]  # of each receiver's own level during the run: reference, mobile
    carrier: Carrier | None
    profile: MeanSpectrum
    windows: int
    snapshots: Snapshots
    rate: float  # of the mobile's clock against the reference's, as the lock knew it
    rate_sigma: float


@dataclass(frozen=True, slots=True)
class Unfit:
    """Why a station that both receivers hold cannot be measured."""

    cause: str  # a Reception's fault, or "overload"
    role: str  # of the receiver that shows it
    reception: Reception


@dataclass(slots=True)
class Epoch:
    """What one interval of the reference's time held for one mobile."""

    mobile: str
    from_s: float
    to_s: float
    measurements: list[ChannelMeasurement] = field(default_factory=list)
    shared: set[float] = field(default_factory=set)  # stations that both receivers held at once
    doubted: set[float] = field(default_factory=set)  # stations whose earlier measurements are void
    unfit: dict[float, Unfit] = field(default_factory=dict)
    mobile_heard: bool = False
    hopping: bool = False  # the mobile was on more than one tuning
    identical: bool = False  # the mobile's samples are a copy of the reference's
    zero_time_s: float | None = None  # the reference host's clock at its sample zero

    def only(self, stations_hz: Collection[float]) -> "Epoch":
        """The same epoch without any other station."""
        wanted = set(stations_hz)
        return replace(
            self,
            measurements=[m for m in self.measurements if m.station_hz in wanted],
            shared=self.shared & wanted,
            doubted=self.doubted & wanted,
        )
