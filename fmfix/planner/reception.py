"""Which transmitters are fit for ranging around a place."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fmfix.files.site import FURTHEST_TOWER_M
from fmfix.files.station_list import Record
from fusion.site import Ground, Place
from hardware.errors import InputError

USUAL_ERP_KW, USUAL_HAAT_M = 10.0, 150.0  # where a list does not say
NOISE_DBU = 16.0  # a whip at head height, amid a town's electrical noise
BEST_SNR_DB = 35.0  # eight bits allow no more
HEARD_DBU = 45.0  # leaves 20 dB for hills and walls, which the estimate does not know
EDGE_DBU = 35.0  # the same, at the far side of the area
RIVAL_DB = 10.0  # a second transmitter this much weaker only adds noise to a delay
NEIGHBOUR_DB = 30.0  # what the channel filter is made for
TERRAIN_SITES = 20
SILENT_SERVICES = ("FS", "FA", "FR")  # standby antennas, and allotments without a transmitter


@dataclass(frozen=True, slots=True)
class Candidate:
    record: Record
    point_m: np.ndarray  # east and north of the reference
    snr_db: float
    contested: bool = False  # at the edge of the area, a rival on its frequency may be the stronger


def field_dbu(erp_kw: np.ndarray, haat_m: np.ndarray, range_m: np.ndarray) -> np.ndarray:
    """Plane-earth loss, fitted to the FCC's 60 dBu distances by class, and capped by free space."""
    range_km = np.maximum(range_m / 1e3, 0.5)
    ground = 71.5 - 0.08 * range_km + 20 * np.log10(np.maximum(haat_m, 30)) - 40 * np.log10(range_km)
    return 10 * np.log10(np.maximum(erp_kw, 1e-6)) + np.minimum(ground, 106.9 - 20 * np.log10(range_km))


def offsets_m(records: Sequence[Record], near: tuple[float, float]) -> np.ndarray:
    lats, lons = np.array([(r.lat, r.lon) for r in records]).reshape(-1, 2).T
    return Ground(Place(*near), 0.0).enu_m(Place(lats, lons)).reshape(3, -1).T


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
        import pyproj
    except ImportError:
        raise InputError(
            "--datum needs pyproj; install it into fmfix's environment: pip install pyproj"
        ) from None
    try:
        source = pyproj.CRS({"WGS84": "EPSG:4326"}.get(datum.upper(), datum.upper()))
    except pyproj.exceptions.CRSError:
        source = None
    if source is None or not source.is_geographic:
        raise InputError(
            f"--datum {datum}: is no datum of latitudes and longitudes; give one like NAD27, ED50 or"
            " EPSG:4277"
        )
    transformer = pyproj.Transformer.from_crs(source, "EPSG:4326", always_xy=True)
    lons, lats = transformer.transform([r.lon for r in records], [r.lat for r in records])
    return [replace(r, lat=lat, lon=lon) for r, lat, lon in zip(records, lats, lons, strict=True)]


def _on_air(records: Sequence[Record]) -> list[Record]:
    """One record of each licensed transmitter. Of several licences for one station, the newest holds."""
    newest: dict[tuple[object, ...], Record] = {}
    for r in sorted(records, key=lambda r: r.serial):
        if r.licensed and r.service not in SILENT_SERVICES:
            # Without serials, one name at two places is two transmitters of one programme.
            newest[
                r.name.lower(), r.frequency_hz, r.service, r.serial > 0 or (round(r.lat, 3), round(r.lon, 3))
            ] = r
    return list(newest.values())


def candidates(
    records: Sequence[Record], near: tuple[float, float], radius_m: float, by_ear: bool = False
) -> tuple[list[Candidate], Counter[str]]:
    """At most one on each frequency, and the rest counted by cause. `by_ear`: a scan judges the level."""
    on_air = _on_air(records)
    left_out = Counter({"not licensed, standby or superseded": len(records) - len(on_air)})
    points_m = offsets_m(on_air, near)[:, :2]
    around = np.append(0, radius_m * np.exp(2j * np.pi * np.arange(8) / 8))
    ranges_m = np.abs((points_m @ (1, 1j))[:, None] - around)
    erp_kw = np.array([USUAL_ERP_KW if r.erp_kw is None else r.erp_kw for r in on_air])[:, None]
    fields_dbu = field_dbu(erp_kw, np.array([r.haat_m or USUAL_HAAT_M for r in on_air])[:, None], ranges_m)
    frequencies_hz, found = np.array([r.frequency_hz for r in on_air]), []
    for k, (record, field) in enumerate(zip(on_air, fields_dbu, strict=True)):
        if field[0] < (NOISE_DBU if by_ear else HEARD_DBU) or (field.min() < EDGE_DBU and not by_ear):
            left_out["too weak"] += 1
            continue
        apart_hz = np.abs(frequencies_hz - record.frequency_hz)
        rivals = fields_dbu[(apart_hz < 150e3) & (np.arange(len(on_air)) != k)]
        margins_db = field - rivals.max(axis=0, initial=-np.inf)
        if record.service == "FB" or margins_db[0] < RIVAL_DB:
            left_out["on a shared frequency"] += 1
        elif fields_dbu[apart_hz < 250e3, 0].max() > field[0] + NEIGHBOUR_DB:
            left_out["beside a much stronger station"] += 1
        else:
            snr_db = float(min(BEST_SNR_DB, field[0] - NOISE_DBU, margins_db[0]))
            found.append(Candidate(record, points_m[k], snr_db, bool(margins_db.min() < 0)))
    return found, +left_out


def heard_only(found: Sequence[Candidate], levels_db: Mapping[float, float]) -> list[Candidate]:
    return [
        replace(c, snr_db=levels_db[c.record.frequency_hz])
        for c in found
        if c.record.frequency_hz in levels_db
    ]
