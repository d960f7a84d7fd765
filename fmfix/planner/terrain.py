"""What a scan shows of the terrain: how much stronger each mast is at the reference than its list says.

A level is measured against the floor of its tuning, and a strong station lifts that floor by tens of dB. So
one level says little. The differences within a tuning are exact, and the tunings overlap, so all are fitted
together: heard = listed + the mast's terrain - the tuning's floor.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fmfix.planner.band import REFERENCE, Band
from fmfix.planner.propagation import TERRAIN_DB

STATION_DB = 3.0  # by which the stations of one mast differ at a place
FLOOR_DB = 12.0  # how little is known of a floor beforehand, the user's antenna included
RANGE_DB = 36.0  # from a tuning's strongest station down to its mixing products
REWEIGHTINGS = 8

Level = tuple[int, int, float]  # the numbers of a visit and of a record, and the level that was heard


@dataclass(frozen=True, slots=True)
class Terrain:
    surplus_db: np.ndarray  # by record
    sigmas_db: np.ndarray  # likewise: of that, and of the record's own departure from its mast
    floors_db: np.ndarray  # by visit, over the usual noise


def fit_terrain(band: Band, levels: Sequence[Level], strongest_db: Sequence[float]) -> Terrain:
    """`strongest_db` is the strongest listed level in each visit."""
    masts = np.unique(band.masts, return_inverse=True)[1]
    count = int(masts.max()) + 1
    prior_db = np.r_[np.zeros(count), np.maximum(0.0, np.array(strongest_db) - RANGE_DB)]
    prior = np.diag(np.r_[np.full(count, TERRAIN_DB**-2), np.full(len(strongest_db), FLOOR_DB**-2)])
    design, excess_db = np.zeros((len(levels), len(prior_db))), np.zeros(len(levels))
    for row, (visit, number, level_db) in enumerate(levels):
        design[row, masts[number]], design[row, count + visit] = 1, -1
        excess_db[row] = level_db - band.median_db[REFERENCE, number, 0]

    # A wrong entry misses by far more than the rest, and so comes to count for little.
    weights = np.full(len(levels), STATION_DB**-2)
    for _ in range(REWEIGHTINGS):
        covariance = np.linalg.inv(prior + design.T @ (weights[:, None] * design))
        found_db = covariance @ (prior @ prior_db + design.T @ (weights * excess_db))
        weights = 1 / (STATION_DB**2 + (excess_db - design @ found_db) ** 2 / 4)
    sigmas_db = np.sqrt(covariance.diagonal()[:count] + STATION_DB**2)
    return Terrain(found_db[masts], sigmas_db[masts], found_db[count:])
