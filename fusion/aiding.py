"""The aiding, which passes from position back to ranging. It closes the engine's one loop.

Snapshots of a moving mobile can be added up only once the track has said at which range each was taken.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fusion.observable import Run

# Stations of one mast whose snapshots can be pooled. Each has its tracked range, less what its tower's place
# and its bias explain, so the differences between them are what must be taken out to align their snapshots.
Pool = Mapping[float, float]


@dataclass(frozen=True, slots=True)
class Placement:
    """Where the track puts one run."""

    range_m: float
    independent: float  # how many independent snapshots the travel since the station's last run is worth


@dataclass(frozen=True, slots=True, kw_only=True)
class Aiding:
    placements: Mapping[Run, Placement]  # an outlier has none
    pools: Sequence[Pool]
    at_s: float  # the instant of the fix
    ranges_m: Mapping[float, float]  # the tracked ranges at that instant, by station
    least_speed_m_s: float  # the track is sure that the mobile travels at least this fast
    diffuse: float  # the share of the first paths' power that is no direct ray's
    clock_rate: float  # of the mobile's clock against the reference's
    steady_since_s: float  # the clocks' offset has had no step after this time
