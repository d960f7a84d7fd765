"""The observable, which passes from ranging to position, and the aiding, which passes back.

Their units are metres and seconds. An observable's errors are split by how long they last:

- Noise is new in every run, so it shrinks with time.
- The echoes' error is new only at a new place, so it shrinks only with travel.
- The lateness is new only among other scatterers, some hundred metres on.
- A lasting error never shrinks.

Every range includes the offset between the two receivers' clocks, which all stations share.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fusion.channel import Basis, SnapshotSum

# Stations of one mast whose snapshots can be pooled. Each has its tracked range, less what its tower's place
# and its bias explain, so the differences between them are what must be taken out to align their snapshots.
Pool = Mapping[float, float]


@dataclass(frozen=True, slots=True, kw_only=True)
class Propagation:
    """What the stages do differently where one ray dominates and among echoes. The ranger chooses which."""

    # The range is then that of a fixed point of the delay profile, and the Doppler shift is the first path's.
    scattered: bool
    reweighted_sigmas: float  # a run that misses by more loses weight
    acceleration_s: float  # how long a turn or a braking is expected to last
    fade_s: float  # a station that has its turn and gives nothing still counts for this long
    fastest_m_s: float  # beyond this the channel changes faster than the snapshots of a run can follow


LINE_OF_SIGHT = Propagation(
    scattered=False,
    reweighted_sigmas=5.0,
    acceleration_s=math.inf,
    fade_s=0.0,
    fastest_m_s=math.inf,
)
AMONG_ECHOES = Propagation(
    scattered=True,
    reweighted_sigmas=3.0,
    acceleration_s=3.0,
    fade_s=3.0,
    fastest_m_s=80.0,
)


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
    steadiness: float = 1.0  # the faster its path fades in this run, the less it shows of the mobile's motion


@dataclass(frozen=True, slots=True)
class Speed:
    """The mobile's own speed, from the rate at which the stations fade."""

    speed_m_s: float
    sigma_m_s: float


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Run:
    """What up to a quarter of a second of one station measured."""

    station_hz: float
    at_s: float  # the instant for which the range is stated
    middle_s: float
    span_s: float
    clock: int  # the clocks' offset is continuous while this stays the same
    tuning: tuple[float, float]  # the two receivers' centres
    range_m: float  # among echoes it is that of a fixed point of the delay profile, and not the first path's
    noise_m2: float
    echo_m2: float
    lateness_m: float  # one sigma of an error that its mast's stations share, where there is no direct ray
    range_rate: RangeRate | None
    shift_hz: float  # the mean frequency of all paths together, as measured
    stir_m_s: float | None  # how fast the echoes change, whether the mobile moves or things around it do
    speed: Speed | None  # where the fading proves travel, or proves that there is none
    propagation: Propagation
    anew: bool  # it cannot be compared with the station's earlier runs


@dataclass(frozen=True, slots=True)
class FirstPath:
    """Where a station's first path lies. Stations of one mast pool their snapshots, and share its error."""

    beyond_m: float  # how far it lies beyond the tracked range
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
    """The snapshots that one epoch took of a station among echoes, for the smoother and the surveys."""

    total: SnapshotSum
    basis: Basis
    origin_m: float  # the range at the fix's instant, from which their delays count
    profile: int  # the origin follows one point of the delay profile while this stays the same
    spread_m: float
    seconds: float  # how much signal they hold
    ago_s: float  # from their mean time to the fix's instant


@dataclass(frozen=True, slots=True)
class ChannelStatus:
    """How well a station is heard."""

    trouble: str = ""  # why it is unused, should it get no first path
    snr: float | None = None
    sir: float | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Observable:
    """One station in one epoch."""

    station_hz: float
    status: ChannelStatus
    runs: tuple[Run, ...] = ()
    tracked_m: float | None = None  # the range at the fix's instant, from which its other delays count
    first_path: FirstPath | None = None
    misfit_m: float | None = None  # how far it stands apart from the other stations of its mast, if it does
    measured: MeasuredRange | None = None
    snapshots: EpochSnapshots | None = None
    spread_m: float = 0.0  # the RMS delay spread
    diffuse: float = 0.0  # the share of the first paths' power that is no direct ray's
    phase_residual_m: float = 0.0  # the lasting error that a curved phase suggests
    reference_echo_m: float = 0.0  # the lasting error that the reference's own echoes suggest


@dataclass(frozen=True, slots=True)
class Placement:
    """Where the track puts one run."""

    range_m: float
    independent: float  # how many independent snapshots the travel since the station's last run is worth
    unheard_m: float = 0.0  # how far the mobile went while the station's turn was overdue


@dataclass(frozen=True, slots=True, kw_only=True)
class Aiding:
    """A moving mobile's snapshots can be added up only once the track has given the range of each."""

    placements: Mapping[Run, Placement]  # an outlier has none
    pools: Sequence[Pool]
    at_s: float  # the instant of the fix
    ranges_m: Mapping[float, float]  # the tracked ranges at that instant, by station
    least_speed_m_s: float  # the track is sure that the mobile travels at least this fast
    diffuse: float  # the share of the first paths' power that is no direct ray's
    clock_rate: float  # of the mobile's clock against the reference's
    steady_since_s: float  # the clocks' offset has had no step after this time
