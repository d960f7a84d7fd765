"""Set a scan beside a list: what it shows of the terrain, and which of the list's entries are wrong."""

from dataclasses import dataclass

import numpy as np

from fmfix.planner.band import REFERENCE, Band
from fmfix.planner.listening import HEARD_DB, Hearing
from fmfix.planner.propagation import TERRAIN_DB
from fmfix.planner.scanning import STEP_HZ, Scan
from receiver.block import OVERLOADED
from receiver.rds import same_programme

CLEAR_DB = 15.0  # a station this far over the noise, and over the others in its channel, cannot be missed
SURPRISE_DB = 3 * TERRAIN_DB  # terrain does not explain more
MIXED_DB = 30.0  # an overloaded tuner makes false stations this far below the strongest that it hears,
MIXED_HZ = 2.4e6  # which lies this near
# A strong station raises the noise that it is measured against, so above this a level is only a least value.
SATURATED_DB = 30.0


@dataclass(frozen=True, slots=True)
class Comparison:
    heard: dict[int, Hearing]  # by the number of the record that the scan should hear on its frequency
    surplus_db: np.ndarray  # by record: how much stronger its mast is at the reference than the list says
    wrong: dict[int, str]  # by number: "silent" or "another station"
    remarks: list[str]

    def applied_to(self, band: Band) -> Band:
        """Its masts of which something was heard have the terrain that was found."""
        known = np.isin(band.masts, [band.masts[k] for k, hearing in self.heard.items() if not hearing.fault])
        return band.measured(np.where(known, self.surplus_db, np.nan))


def _title(band: Band, number: int) -> str:
    record = band.records[number]
    return f'"{record.name}" at {record.frequency_hz / 1e6:g} MHz'


def _surplus_db(band: Band, heard: dict[int, Hearing]) -> np.ndarray:
    """The stations of a mast share their terrain, so a silent or a wrong one among them is outvoted."""
    listed_db, surplus_db = band.median_db[REFERENCE, :, 0], {}
    for k, hearing in heard.items():
        if not hearing.fault:
            saturated = hearing.level_db > SATURATED_DB
            surplus_db[k] = max(hearing.level_db - listed_db[k], 0.0 if saturated else -np.inf)
    # What all masts share is the antenna's doing.
    found_db = np.full(len(listed_db), min(0.0, np.median(list(surplus_db.values()) or [0.0])))
    for mast in {band.masts[k] for k in surplus_db}:
        own_db = [db for k, db in surplus_db.items() if band.masts[k] == mast]
        found_db[band.masts == mast] = np.clip(
            np.median(own_db), -SURPRISE_DB, SURPRISE_DB / 2 * min(2, len(own_db))
        )
    return found_db


def _is_silent(band: Band, number: int, hearing: Hearing, expected_db: np.ndarray, scan: Scan) -> bool:
    powers = 10 ** (expected_db / 10)
    # Without another station of its mast to go by, the terrain may have taken it.
    witnessed = any(
        r.frequency_hz in scan.found
        for k, r in enumerate(band.records)
        if band.masts[k] == band.masts[number] and k != number
    )
    clear_db = 10 * np.log10(powers[number] / (1 + band.interference(number, powers)))
    near_db = [
        h.level_db for hz, h in scan.found.items() if abs(hz - band.frequencies_hz[number]) < MIXED_HZ / 2
    ]
    if (
        clear_db < CLEAR_DB + (0 if witnessed else TERRAIN_DB)
        or expected_db[number] < max(near_db, default=0.0) - MIXED_DB
    ):
        return False
    faint = hearing.level_db < max(HEARD_DB, min(CLEAR_DB, expected_db[number] - SURPRISE_DB))
    return bool(
        faint
        or (
            hearing.fault
            and band.records[number].frequency_hz not in scan.found
            and hearing.level_db < expected_db[number] - CLEAR_DB
        )
    )


def _stands_by_itself(frequency_hz: float, scan: Scan) -> bool:
    """It is a station, and no mixing product."""
    hearing = scan.found[frequency_hz]
    near = [h for hz, h in scan.found.items() if abs(hz - frequency_hz) < MIXED_HZ]
    # The strongest one's level may itself be understated, by the products that it makes.
    overshadowed = max(h.level_db for h in near) > min(
        hearing.level_db + MIXED_DB, max(SATURATED_DB, hearing.level_db + CLEAR_DB)
    )
    return bool(hearing.identity.pi) or (
        not hearing.fault and hearing.level_db > CLEAR_DB and not overshadowed
    )


def _named(hearing: Hearing) -> str:
    identity = hearing.identity
    return f"PI {identity.pi}" + (f' "{identity.name}"' if identity.name else "")


def compare(band: Band, scan: Scan) -> Comparison:
    listed_db = band.median_db[REFERENCE, :, 0]
    heard = {}
    for frequency_hz, hearing in scan.listed.items():
        rivals = np.flatnonzero(band.frequencies_hz == frequency_hz).tolist()
        if hearing.clipped <= OVERLOADED:
            # Its PI code tells which of them it is. Failing that, it is the one that should be strongest.
            heard[max(rivals, key=lambda k: listed_db[k] + SURPRISE_DB * _is_confirmed(band, k, hearing))] = (
                hearing
            )
    surplus_db = _surplus_db(band, heard)
    expected_db, wrong, remarks = listed_db + surplus_db, {}, {}

    for k, hearing in heard.items():
        record = band.records[k]
        if _is_confirmed(band, k, hearing):
            continue
        if hearing.identity.pi and record.pi_codes and expected_db[k] > hearing.level_db - SURPRISE_DB:
            wrong[k] = "another station"
            remarks[record.frequency_hz] = (
                f"{_title(band, k)} is listed with PI {record.pi_codes[0]},"
                f" but {_named(hearing)} is on the air"
            )
        elif _is_silent(band, k, hearing, expected_db, scan):
            wrong[k] = "silent"
            remarks[record.frequency_hz] = f"{_title(band, k)} is listed, but silent"

    for frequency_hz, hearing in scan.found.items():
        near = np.flatnonzero(np.abs(band.frequencies_hz - frequency_hz) < 1.5 * STEP_HZ).tolist()
        explained = any(
            expected_db[k] > hearing.level_db - SURPRISE_DB or _is_confirmed(band, k, hearing) for k in near
        )
        if not explained and _stands_by_itself(frequency_hz, scan):
            wrong |= dict.fromkeys(near, "another station")
            about = f"{hearing.level_db:.0f} dB" + f", {_named(hearing)}" * bool(hearing.identity.pi)
            remarks[frequency_hz] = f"{frequency_hz / 1e6:g} MHz is on the air ({about}), but not listed"
    return Comparison(heard, surplus_db, wrong, [remark for _, remark in sorted(remarks.items())])


def _is_confirmed(band: Band, number: int, hearing: Hearing) -> bool:
    pi = hearing.identity.pi
    return pi is not None and any(same_programme(listed, pi) for listed in band.records[number].pi_codes)
