"""The values that pass from stage to stage. A run is up to a quarter second of one station."""

from dataclasses import dataclass, field

import numpy as np

# Physics:
LEAST_SNR, LEAST_SIR = 1.0, 4.0  # below these the envelope no longer tells which is the station
BURST_S = 0.07  # a shorter run cannot show how fast a station fades


@dataclass(frozen=True, slots=True)
class Reception:
    """A station's power over the noise and over the interference in its channel, at one receiver."""

    snr: float
    sir: float
    adjacent: bool  # most of the interference lies at the channel's edges

    @property
    def fault(self) -> str:
        """Why it is of no use for ranging, or nothing."""
        if self.sir >= LEAST_SIR and self.snr >= LEAST_SNR:
            return ""
        return "too weak" if self.snr < 2 * self.sir else "a neighbour" if self.adjacent else "a rival"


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
    delay_s: float  # taken out of the terms
    frequency_hz: float  # likewise
    spread_s2: float  # the square of the RMS delay spread that this run shows, less the noise's share
    noise_s2: float  # that share
    reference_slope_s: float  # the reference's own echoes slope its band; they delay it by about as much
    reference_slope_s2: float  # the variance of that figure
    level: float  # the mean amplitude ratio
    fading_depth: float  # the amplitude's variance within the run, over its mean square
    fading_rate_hz2: float  # the mean square of its rate of change, likewise, over (2π)²


@dataclass(frozen=True, slots=True)
class ChannelMeasurement:
    """How much later the mobile heard a station than the reference did, clock offset included."""

    station: int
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
    shared: set[int] = field(default_factory=set)  # stations that both receivers held at once
    doubted: set[int] = field(default_factory=set)  # their measurements of earlier epochs are void too
    unfit: dict[int, Unfit] = field(default_factory=dict)
    mobile_heard: bool = False
    zero_time_s: float | None = None  # the reference host's clock at its sample zero


@dataclass(frozen=True, slots=True)
class Phase:
    """A carrier's phase as a length, up to a constant that holds while `arc` stays the same."""

    length_m: float
    variance_m2: float
    arc: int


@dataclass(frozen=True, slots=True)
class Motion:
    """How fast the carrier says that a range grows, with the clocks' rate and the tuning's offset."""

    at_s: float
    rate_m_s: float
    variance_m2_s2: float
    scale: float  # the share of the mobile's own Doppler that it shows; echoes pull it towards zero
    phase: Phase | None


@dataclass(frozen=True, slots=True)
class Delay:
    """As a length. Among echoes it is that of a fixed point of the station's delay profile."""

    range_m: float
    noise_m2: float
    fading_m2: float  # of the error that changes only as the mobile moves


@dataclass(frozen=True, slots=True)
class Observable:
    """One run in metres."""

    station: int
    at_s: float
    span_s: float
    clock: int
    tuning: tuple[float, float]
    delay: Delay
    motion: Motion | None
    among_echoes: bool
    anew: bool  # it cannot be compared with the station's earlier observables
    fading_m_s: float | None  # the speed that the fading suggests, if it shows any


@dataclass(frozen=True, slots=True)
class PredictedRange:
    """Where the track puts a reading, and how many independent snapshots of the echoes it brought."""

    range_m: float
    independent: float


@dataclass(frozen=True, slots=True)
class FirstPath:
    """The first path of some stations of one mast, which share one error."""

    stations: tuple[int, ...]
    shares: tuple[float, ...]  # of each station in the weighted mean of the delays that were expected
    beyond_m: float  # that mean
    variance_m2: float


@dataclass(frozen=True, slots=True)
class Echoes:
    """What the signals show of the echoes at both receivers. Each array has one value per station."""

    first_paths: tuple[FirstPath, ...]
    misfits_m: dict[int, float]  # stations that do not fit their mast, and by how much
    spreads_m: np.ndarray
    phase_residuals_m: np.ndarray  # the lasting error that the phase residual suggests
    reference_m: np.ndarray  # the lasting error that the reference's own echoes suggest
    diffuse: float  # from 0 where the first paths are steady rays, to 1 where there is no direct ray


@dataclass(frozen=True, slots=True)
class DelaySpectrum:
    """A station's power against delay, for people to look at."""

    station: int
    at_s: float
    delays_m: np.ndarray  # beyond the tracked range
    power: np.ndarray
    first_path_m: float


@dataclass(frozen=True, slots=True)
class Measured:
    """A station's first path as one epoch measured it, with the clocks' offset."""

    range_m: float
    variance_m2: float
    doppler_hz: float | None
