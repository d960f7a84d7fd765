"""How strong a listed transmitter is at a place, by its power, height, distance and antenna pattern."""

from collections.abc import Sequence

import numpy as np

from fmfix.files.station_list import Record
from fusion.site import Ground, Place

USUAL_ERP_KW, USUAL_HAAT_M = 10.0, 150.0  # where a list does not say
NOISE_DBU = 15.0  # ITU-R P.372: man-made noise among houses, in 200 kHz
CAR_LOSS_DB = 10.0  # ITU-R P.1546: its curves hold 10 m above the ground, and a car's antenna is 1.5 m up
TERRAIN_DB = 8.0  # likewise: one sigma, from place to place
SHARED_TERRAIN = 0.5  # of that variance, which two receivers in one city are taken to share


def offsets_m(records: Sequence[Record], near: tuple[float, float]) -> np.ndarray:
    lats, lons = np.array([(r.lat, r.lon) for r in records]).reshape(-1, 2).T
    return Ground(Place(*near), 0.0).enu_m(Place(lats, lons)).reshape(3, -1).T


def field_dbu(erp_kw: np.ndarray, haat_m: np.ndarray, range_m: np.ndarray) -> np.ndarray:
    """Plane-earth loss, fitted to the FCC's 60 dBu distances by class, and capped by free space."""
    range_km = np.maximum(range_m / 1e3, 0.5)
    ground = 71.5 - 0.08 * range_km + 20 * np.log10(np.maximum(haat_m, 30)) - 40 * np.log10(range_km)
    return 10 * np.log10(np.maximum(erp_kw, 1e-9)) + np.minimum(ground, 106.9 - 20 * np.log10(range_km))


def levels_db(records: Sequence[Record], towers_m: np.ndarray, points_m: np.ndarray) -> np.ndarray:
    """The median SNR on a roof. Shape: record, point."""
    lines_m = points_m - towers_m[:, None]
    erp_kw = np.array([USUAL_ERP_KW if r.erp_kw is None else r.erp_kw for r in records])[:, None]
    haat_m = np.array([r.haat_m or USUAL_HAAT_M for r in records])[:, None]
    found_db = field_dbu(erp_kw, haat_m, np.linalg.norm(lines_m, axis=2)) - NOISE_DBU
    bearings_deg = np.degrees(np.arctan2(lines_m[..., 0], lines_m[..., 1]))
    for row, pattern_db in enumerate(r.pattern_db for r in records):
        if pattern_db:
            steps_deg = np.arange(len(pattern_db)) * 360 / len(pattern_db)
            found_db[row] -= np.interp(bearings_deg[row], steps_deg, pattern_db, period=360)
    return found_db


def terrain_db(normal: np.ndarray) -> np.ndarray:
    """What terrain adds at the reference and at the mobile, from three rows of standard normal numbers."""
    return TERRAIN_DB * (SHARED_TERRAIN**0.5 * normal[0] + (1 - SHARED_TERRAIN) ** 0.5 * normal[1:])
