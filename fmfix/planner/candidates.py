"""Which transmitters are fit for ranging around a place."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fmfix.files.site import FURTHEST_TOWER_M
from fmfix.files.station_list import Record
from fmfix.planner.band import MOBILE, REFERENCE, SHARED_TERRAIN, USUAL_ERP_KW, USUAL_HAAT_M, Band, offsets_m
from fmfix.planner.comparison import CLEAR_DB, Comparison

HOME_DB, CAR_DB = 15.0, 5.0  # with a lower median SNR, terrain seldom makes a station worth its place
RIVAL_DB = 10.0  # with less over the others on its frequency, nobody knows which one is heard
RIVAL_HZ = 150e3
TERRAIN_SITES = 20
SILENT_SERVICES = ("FS", "FA", "FR")  # standby antennas, and allotments without a transmitter


@dataclass(frozen=True, slots=True)
class Candidate:
    record: Record
    number: int  # in its band
    point_m: np.ndarray  # east and north of the reference
    power: np.ndarray  # over the noise, by receiver and draw
    interference: np.ndarray  # likewise

    @property
    def snr_db(self) -> float:
        """The median in a car."""
        return float(10 * np.log10(np.median(self.power[MOBILE])))

    @property
    def contested(self) -> bool:
        """Whether others are the stronger in its channel in a tenth of the draws."""
        return bool(np.mean((self.interference > self.power).any(axis=0)) > 0.1)


def nearby(records: Sequence[Record], near: tuple[float, float]) -> list[Record]:
    ranges_m = np.linalg.norm(offsets_m(records, near), axis=1)
    return [records[k] for k in np.flatnonzero(ranges_m < 0.95 * FURTHEST_TOWER_M).tolist()]


def with_terrain(records: Sequence[Record], near: tuple[float, float]) -> list[Record]:
    """Where a list gives the ground's height and no other, the low sites nearby stand for the terrain."""
    grounded = [r for r in records if r.ground_m is not None and r.height_m is not None]
    if not grounded:
        return list(records)
    nearest = np.linalg.norm(offsets_m(grounded, near), axis=1).argsort()[:TERRAIN_SITES]
    terrain_m = float(np.quantile([grounded[k].ground_m or 0.0 for k in nearest], 0.2))
    return [
        replace(r, haat_m=max(1.0, r.height_m - min(terrain_m, r.ground_m)))
        if r.haat_m is None and r.ground_m is not None and r.height_m is not None
        else r
        for r in records
    ]


def assumptions(records: Sequence[Record]) -> list[str]:
    lacking = {
        f"no power, so {USUAL_ERP_KW:g} kW is assumed": sum(r.erp_kw is None for r in records),
        f"no height above the terrain, so {USUAL_HAAT_M:g} m is assumed": sum(not r.haat_m for r in records),
    }
    return [
        f"{count} of the {len(records)} records nearby give {what}"
        for what, count in lacking.items()
        if count
    ]


def on_air(records: Sequence[Record]) -> list[Record]:
    """One record of each licensed transmitter. Of several licences for one station, the newest holds."""
    newest: dict[tuple[object, ...], Record] = {}
    for r in sorted(records, key=lambda r: r.serial):
        if r.licensed and r.service not in SILENT_SERVICES:
            # Without serials, one name at two places is two transmitters of one programme.
            newest[
                r.name.lower(), r.frequency_hz, r.service, r.serial > 0 or (round(r.lat, 3), round(r.lon, 3))
            ] = r
    return list(newest.values())


def _listed_fault(band: Band, number: int, surplus_db: np.ndarray) -> str:
    """Why the list rules a transmitter out, if it does."""
    home_db = band.median_db[REFERENCE, :, 0] + surplus_db
    car_db = np.median(band.median_db[MOBILE, number]) + SHARED_TERRAIN * surplus_db[number]
    if home_db[number] < HOME_DB or car_db < CAR_DB:
        return "too weak"
    shares = 10 ** ((home_db - home_db[number] + RIVAL_DB) / 10)
    if band.records[number].service == "FB" or band.interference(number, shares, RIVAL_HZ) > 1:
        return "on a shared frequency"
    return "beside a much stronger station" if band.interference(number, shares) > 1 else ""


def _fault(band: Band, number: int, scan: Comparison | None, by_ear: bool) -> str:
    by_list = _listed_fault(band, number, np.zeros(len(band.records)))
    if scan is None:
        return by_list
    if number in scan.wrong:
        return f"{scan.wrong[number]} in the scan"
    if (hearing := scan.heard.get(number)) is None:
        shadowed = band.frequencies_hz[number] in band.frequencies_hz[list(scan.heard)]
        return by_list or ("on a shared frequency" if shadowed else "")
    if not by_ear:
        return by_list
    # A weak hearing proves little, because the scan's tuning may have held a giant that the plan's will not.
    if hearing.fault in ("a rival", "a neighbour") and hearing.level_db > CLEAR_DB:
        return by_list or f"{hearing.fault} in the scan"
    # It stays if the list lets it, or if it was heard well and the list would with the true terrain.
    return by_list if hearing.fault or not by_list else _listed_fault(band, number, scan.terrain.surplus_db)


def candidate(band: Band, number: int, record: Record | None = None) -> Candidate:
    powers = band.powers
    return Candidate(
        record or band.records[number],
        number,
        band.towers_m[number],
        powers[:, number],
        band.interference(number, powers),
    )


def candidates(
    band: Band, scan: Comparison | None, by_ear: bool = False
) -> tuple[list[Candidate], Counter[str]]:
    """At most one on each frequency, and the rest counted by cause.

    A scan rules out the wrong entries. With `by_ear`, its levels and its interference count too.
    """
    found, left_out = [], Counter[str]()
    for k, record in enumerate(band.records):
        if fault := _fault(band, k, scan, by_ear):
            left_out[fault] += 1
            continue
        pi = scan.heard[k].identity.pi if scan and k in scan.heard else None
        found.append(candidate(band, k, replace(record, pi_codes=(pi,)) if pi else record))
    return found, left_out
