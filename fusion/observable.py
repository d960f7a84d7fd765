"""The observable, which passes from ranging to position and survey. Its units are metres and seconds.

Its errors are split by how long they last:

- Noise is new in every run, so it shrinks with time.
- The echoes' error is new only at a new place, so it shrinks only with travel.
- A lasting error never shrinks.

Every range includes the offset between the two receivers' clocks, which all stations share.
"""

from dataclasses import dataclass

from fusion.covariance import Basis, SnapshotSum


@dataclass(frozen=True, slots=True)
class Crystals:
    """How fast each dongle's crystal runs."""

    reference_ppm: float
    mobile_ppm: float
    difference_sigma_ppm: float  # each is known to some ppm, but their difference far better


@dataclass(frozen=True, slots=True)
class CarrierPhase:
    """A carrier's phase as a length, up to a constant that holds while `arc` stays the same."""

    length_m: float
    variance_m2: float
    arc: int


@dataclass(frozen=True, slots=True)
class RangeRate:
    """A Doppler shift as the rate at which a range grows. It includes the clocks' rate and a tuner offset.

    The variance is what the run itself shows. Echoes add an error that grows with the mobile's speed.
    """

    at_s: float
    rate_m_s: float
    variance_m2_s2: float
    echo_strength: float  # from 0 without any echoes, to 1 where they make the station fade fully
    phase: CarrierPhase | None = None


@dataclass(frozen=True, slots=True)
class Speed:
    """The mobile's own speed, from the rate at which the stations fade."""

    speed_m_s: float
    sigma_m_s: float


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Run:
    """What up to a quarter of a second of one station measured."""

    station_hz: float
    at_s: float  # for which the range is stated
    middle_s: float
    span_s: float
    clock: int  # the clocks' offset is continuous while this stays the same
    tuning: tuple[float, float]  # the two receivers' centres
    range_m: float  # among echoes it is that of a fixed point of the delay profile, and not the first path's
    noise_m2: float
    echo_m2: float
    range_rate: RangeRate | None
    shift_hz: float  # the mean frequency of all paths together, as measured
    stir_m_s: float | None  # how fast the echoes change, whether the mobile moves or things around it do
    speed: Speed | None  # where the fading proves travel, or proves that there is none
    among_echoes: bool
    anew: bool  # it cannot be compared with the station's earlier runs


@dataclass(frozen=True, slots=True)
class FirstPath:
    """Where a station's first path lies. Stations of one mast pool their snapshots, and share its error."""

    beyond_m: float  # the tracked range
    echo_m2: float
    pool_hz: float  # the first station of the pool
    share: float  # this station's weight in the pool


@dataclass(frozen=True, slots=True)
class MeasuredRange:
    """The first path's range at the fix's instant, from the latest runs alone."""

    range_m: float
    noise_m2: float
    runs: tuple[Run, ...]


@dataclass(frozen=True, slots=True)
class EpochSnapshots:
    """The snapshots that one epoch took of a station among echoes, for those who add them up anew."""

    total: SnapshotSum
    basis: Basis
    origin_m: float  # the range at the fix's instant, from which their delays count
    profile: int  # the origin follows one point of the delay profile while this stays the same
    spread_m: float
    seconds: float  # of signal
    ago_s: float  # from their mean time to the fix's instant


@dataclass(frozen=True, slots=True, kw_only=True)
class Observable:
    """One station in one epoch."""

    station_hz: float
    runs: tuple[Run, ...] = ()

    # Set by the roster:
    snr: float | None = None
    sir: float | None = None
    trouble: str = ""  # why the station is unused, should it get no first path

    # Set by the ranger, once the aiding has placed the runs:
    tracked_m: float | None = None  # the range at the fix's instant, from which its other delays count
    first_path: FirstPath | None = None
    misfit_m: float | None = None  # how far it stands apart from the other stations of its mast, if it does
    measured: MeasuredRange | None = None
    snapshots: EpochSnapshots | None = None
    spread_m: float = 0.0  # the RMS delay spread
    diffuse: float = 0.0  # the share of the first paths' power that is no direct ray's
    phase_residual_m: float = 0.0  # the lasting error that a curved phase suggests
    reference_echo_m: float = 0.0  # the lasting error that the reference's own echoes suggest
