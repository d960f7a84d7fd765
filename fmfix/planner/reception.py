"""Which transmitters are fit for ranging around a place."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fmfix.files.datums import transformer
from fmfix.files.site import FURTHEST_TOWER_M
from fmfix.files.station_list import Record
from fmfix.planner.band import MOBILE, REFERENCE, Band
from fmfix.planner.listening import Hearing
from fmfix.planner.propagation import USUAL_ERP_KW, USUAL_HAAT_M, offsets_m
from hardware.errors import InputError

HOME_DB, CAR_DB = 15.0, 5.0  # with a lower median SNR, terrain seldom makes a station worth its place
RIVAL_DB = 10.0  # with less over the others on its frequency, nobody knows which one is heard
RIVAL_HZ = 150e3
TERRAIN_SITES = 20
SILENT_SERVICES = ("FS", "FA", "FR")  # standby antennas, and allotments without a transmitter


@dataclass(frozen=True, slots=True)
class Candidate:
    record: Record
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


def on_wgs84(records: Sequence[Record], datum: str) -> list[Record]:
    try:
        move = transformer(datum)
    except ImportError:
        raise InputError.of_missing("--datum", "pyproj") from None
    except ValueError:
        raise InputError(
            f"--datum {datum}: is no datum of latitudes and longitudes; give one like NAD27, ED50 or"
            " EPSG:4277"
        ) from None
    lons, lats = move.transform([r.lon for r in records], [r.lat for r in records])
    return [replace(r, lat=lat, lon=lon) for r, lat, lon in zip(records, lats, lons, strict=True)]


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


def _listed_fault(band: Band, number: int, by_ear: bool) -> str:
    """Why the list rules a transmitter out, if it does. `by_ear`: a scan judges level and interference."""
    home_db, car_db = band.median_db[REFERENCE, number, 0], np.median(band.median_db[MOBILE, number])
    if home_db < 0 or (not by_ear and (home_db < HOME_DB or car_db < CAR_DB)):
        return "too weak"
    shares = 10 ** ((band.median_db[REFERENCE, :, 0] - home_db + RIVAL_DB) / 10)
    if band.records[number].service == "FB" or band.interference(number, shares, RIVAL_HZ) > 1:
        return "on a shared frequency"
    return "beside a much stronger station" if not by_ear and band.interference(number, shares) > 1 else ""


def worth_hearing(band: Band) -> list[float]:
    """The frequencies on which the list leaves no doubt which transmitter a scan would hear."""
    return [r.frequency_hz for k, r in enumerate(band.records) if not _listed_fault(band, k, by_ear=True)]


def candidates(band: Band, heard: Mapping[float, Hearing] | None) -> tuple[list[Candidate], Counter[str]]:
    """At most one on each frequency, and the rest counted by cause. What a scan heard overrules the list."""
    found, left_out = [], Counter[str]()
    for k, record in enumerate(band.records):
        fault, hearing = _listed_fault(band, k, heard is not None), (heard or {}).get(record.frequency_hz)
        if heard is not None and not fault:
            fault = "not in the scan" if hearing is None else hearing.fault and f"{hearing.fault} in the scan"
        if fault:
            left_out[fault] += 1
            continue
        interference = band.interference(k, band.powers)
        if hearing:
            band.overrule(k, hearing.level_db)
            interference *= 10 ** ((hearing.level_db - hearing.sir_db) / 10) / interference[REFERENCE]
        found.append(Candidate(record, band.towers_m[k], band.powers[:, k], interference))
    return found, left_out
