"""The surroundings of a receiver, from the delay profiles that COST 207 drew from measurements.

The direct ray's share in open country is the published one. The other shares are guesses.
"""

from dataclasses import dataclass

# Each part of a profile: where it starts and ends in µs, its power at the start, and its decay time in µs.
RURAL = ((0.0, 0.7, 1.0, 1 / 9.2),)
URBAN = ((0.0, 7.0, 1.0, 1.0),)
HILLY = ((0.0, 2.0, 1.0, 1 / 3.5), (15.0, 20.0, 0.1, 1.0))


@dataclass(frozen=True, slots=True)
class GroundModel:
    profile: tuple[tuple[float, float, float, float], ...]
    direct_share: float  # of the mean power
    shadow_db: float  # 1 sigma of a cluster's level, and of the direct ray's


GROUNDS = {
    "roof": GroundModel(RURAL, 0.9, 0.0),
    "balcony": GroundModel(URBAN, 0.7, 0.0),
    "open": GroundModel(RURAL, 0.5, 2.0),
    "houses": GroundModel(URBAN, 0.4, 3.0),
    "town": GroundModel(URBAN, 0.0, 3.0),
    "hills": GroundModel(HILLY, 0.3, 3.0),
}
