"""Set a scan beside a list, to find the terrain's effect on each mast, and the list's wrong entries.

A level is measured against the floor of its tuning, and a strong station lifts that floor by tens of dB. So
one level says little. The differences within a tuning are exact, and the tunings overlap, so all are fitted
together: heard = listed + the mast's terrain - the tuning's floor.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fmfix.planner.band import REFERENCE, TERRAIN_DB, Band
from fmfix.planner.scan import STEP_HZ, Hearing, Scan, rank
from receiver.block import OVERLOADED
from receiver.rds import Identity, same_programme

STATION_DB = 3.0  # by which the stations of one mast differ at a place
FLOOR_DB = 12.0  # how little is known of a floor beforehand, the user's antenna included
RANGE_DB = 36.0  # from a tuning's strongest station down to its mixing products
REWEIGHTINGS = 8

CLEAR_DB = 15.0  # a station this far over the floor, and over the others in its channel, cannot be missed
SURE_SIGMAS = 2.5
SURPRISE_DB = 3 * TERRAIN_DB
MIXED_HZ = 2.4e6  # a tuner makes false stations out of strong ones that lie this near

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


@dataclass(frozen=True, slots=True)
class Comparison:
    heard: dict[int, Hearing]  # the best, by the number of the record that should be heard on its frequency
    terrain: Terrain
    wrong: dict[int, str]  # by number: "silent" or "another station"
    remarks: list[str]

    def applied_to(self, band: Band) -> Band:
        """With the terrain of the masts of which something was heard."""
        return band.measured(np.where(self.terrain.sigmas_db < TERRAIN_DB, self.terrain.surplus_db, np.nan))


def _is_confirmed(band: Band, number: int, identity: Identity) -> bool:
    codes = band.records[number].pi_codes
    return any(same_programme(listed, identity.pi, band.near) for listed in codes if identity.pi)


def _owner(band: Band, frequency_hz: float, identity: Identity, levels_db: np.ndarray) -> int:
    """Of the records on a frequency, the one that its PI code names, or else the strongest."""
    rivals = np.flatnonzero(band.frequencies_hz == frequency_hz).tolist()
    return max(rivals, key=lambda k: (_is_confirmed(band, k, identity), levels_db[k]))


def _terrain(band: Band, scan: Scan) -> Terrain:
    listed_db, levels, strongest_db = band.median_db[REFERENCE, :, 0], [], []
    for visit, hearings in enumerate(scan.listed):
        strongest_db.append(float(listed_db[np.isin(band.frequencies_hz, list(hearings))].max(initial=0.0)))
        for frequency_hz, hearing in hearings.items():
            identity = scan.identity_at(frequency_hz)
            number = _owner(band, frequency_hz, identity, listed_db)
            foreign = (
                identity.pi and band.records[number].pi_codes and not _is_confirmed(band, number, identity)
            )
            if not hearing.fault and not foreign:
                levels.append((visit, number, hearing.level_db))
    return fit_terrain(band, levels, strongest_db)


def _sightings(scan: Scan, frequency_hz: float) -> list[tuple[int, Hearing]]:
    """Each visit that covered this frequency without clipping, and what it heard there."""
    found = [(visit, hearings.get(frequency_hz)) for visit, hearings in enumerate(scan.listed)]
    return [(visit, hearing) for visit, hearing in found if hearing and hearing.clipped <= OVERLOADED]


def _is_silent(band: Band, number: int, terrain: Terrain, scan: Scan) -> bool:
    """It should have been plain in some visit, and in none was it near its level."""
    expected_db = band.median_db[REFERENCE, :, 0] + terrain.surplus_db
    least_db = expected_db[number] - SURE_SIGMAS * terrain.sigmas_db[number]
    sightings = _sightings(scan, band.frequencies_hz[number])
    plain = any(least_db - terrain.floors_db[visit] > CLEAR_DB for visit, _ in sightings)
    return plain and all(
        h.level_db < least_db - terrain.floors_db[visit] - CLEAR_DB / 3 for visit, h in sightings
    )


def _is_unlisted(band: Band, frequency_hz: float, terrain: Terrain, scan: Scan) -> bool:
    hearing = scan.found[frequency_hz]
    expected_db = band.median_db[REFERENCE, :, 0] + terrain.surplus_db
    near = np.flatnonzero(np.abs(band.frequencies_hz - frequency_hz) < 1.5 * STEP_HZ).tolist()
    if any(
        expected_db[k] > hearing.level_db - SURPRISE_DB or _is_confirmed(band, k, hearing.identity)
        for k in near
    ):
        return False
    strongest_db = max(h.level_db for hz, h in scan.found.items() if abs(hz - frequency_hz) < MIXED_HZ)
    no_product = hearing.identity.pi or hearing.level_db > strongest_db - CLEAR_DB
    return bool(no_product and not hearing.fault and hearing.level_db > CLEAR_DB)


def _named(identity: Identity) -> str:
    return f"PI {identity.pi}" + (f' "{identity.name}"' if identity.name else "")


def compare(band: Band, scan: Scan) -> Comparison:
    terrain = _terrain(band, scan)
    expected_db = band.median_db[REFERENCE, :, 0] + terrain.surplus_db
    heard, wrong, remarks = {}, {}, {}
    for frequency_hz in np.unique(band.frequencies_hz).tolist():
        if not (sightings := _sightings(scan, frequency_hz)):
            continue
        identity = scan.identity_at(frequency_hz)
        number = _owner(band, frequency_hz, identity, expected_db)
        heard[number] = replace(min((hearing for _, hearing in sightings), key=rank), identity=identity)
        record = band.records[number]
        title = f'"{record.name}" at {frequency_hz / 1e6:g} MHz is listed'
        if _is_confirmed(band, number, identity):
            continue
        if identity.pi and record.pi_codes and not heard[number].fault:
            wrong[number] = "another station"
            remarks[frequency_hz] = (
                f"{title} with PI {record.pi_codes[0]}, but {_named(identity)} is on the air"
            )
        elif _is_silent(band, number, terrain, scan):
            wrong[number], remarks[frequency_hz] = "silent", f"{title}, but silent"

    for frequency_hz, hearing in scan.found.items():
        if _is_unlisted(band, frequency_hz, terrain, scan):
            near = np.flatnonzero(np.abs(band.frequencies_hz - frequency_hz) < 1.5 * STEP_HZ).tolist()
            wrong |= dict.fromkeys(near, "another station")
            about = f"{hearing.level_db:.0f} dB" + (
                f", {_named(hearing.identity)}" if hearing.identity.pi else ""
            )
            remarks[frequency_hz] = f"{frequency_hz / 1e6:g} MHz is on the air ({about}), but not listed"
    return Comparison(heard, terrain, wrong, [remark for _, remark in sorted(remarks.items())])
