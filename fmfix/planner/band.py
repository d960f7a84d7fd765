"""How strong the listed transmitters are at the two receivers, in many draws of the terrain and the place."""

import copy
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from fmfix.files.station_list import Record
from fusion.site import Ground, Place, group_masts
from hardware.source import DEFAULT_RATE_HZ

USUAL_ERP_KW, USUAL_HAAT_M = 10.0, 150.0  # where a list does not say
NOISE_DBU = 15.0  # ITU-R P.372: man-made noise among houses, in 200 kHz
CAR_LOSS_DB = 10.0  # ITU-R P.1546: its curves hold 10 m above the ground, and a car's antenna is 1.5 m up
TERRAIN_DB = 8.0  # likewise: one sigma, from place to place
SHARED_TERRAIN = 0.5  # of that variance, which two receivers in one city are taken to share

DRAWS = 64
# ITU-R BS.412's protection ratios: how much less a station this far away disturbs than one on the frequency.
SELECTIVITY = (0, 100e3, 200e3, 300e3, 400e3, 500e3), (0, -12, -38, -52, -65, -200)
DYNAMIC_RANGE_DB = 41.0  # from all that a tuning holds down to the converter's noise in a channel: seven bits
REFERENCE, MOBILE = 0, 1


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


def area_points_m(radius_m: float, count: int = DRAWS) -> np.ndarray:
    """Evenly over a disc, as a sunflower's seeds."""
    k = np.arange(count)
    points = radius_m * np.sqrt((k + 0.5) / len(k)) * np.exp(2.39996j * k)
    return np.column_stack([points.real, points.imag])


class Band:
    """Powers are over the noise in a channel. Their shape is: receiver, transmitter, draw."""

    def __init__(self, records: Sequence[Record], near: tuple[float, float], points_m: np.ndarray) -> None:
        """There is one draw for each of the mobile's places."""
        self.records, self.near, self.points_m = records, near, points_m
        self.towers_m = offsets_m(records, near)[:, :2]
        self.masts = group_masts(self.towers_m)
        self.frequencies_hz = np.array([r.frequency_hz for r in records])
        self._surplus_db = np.full(len(records), np.nan)
        self._shared = SHARED_TERRAIN
        self._draw()

    def _draw(self) -> None:
        count = len(self.points_m)
        home_db = levels_db(self.records, self.towers_m, np.zeros((1, 2))).repeat(count, axis=1)
        self.median_db = np.array(
            [home_db, levels_db(self.records, self.towers_m, self.points_m) - CAR_LOSS_DB]
        )
        # Every mast gets the same values in another order, so that none is chosen for its luck.
        quantiles = np.tile(ndtri((np.arange(count) + 0.5) / count), (3, len(self.records), 1))
        drawn_db = terrain_db(np.random.default_rng(0).permuted(quantiles, axis=2)[:, self.masts])
        # Where the reference's terrain was measured, the mobile shares a part of it, and no more.
        change_db = np.nan_to_num(self._surplus_db[:, None] - drawn_db[REFERENCE])
        self.powers = 10 ** ((self.median_db + drawn_db + [change_db, self._shared * change_db]) / 10)

    def measured(self, surplus_db: np.ndarray, shared: float = SHARED_TERRAIN) -> "Band":
        """With how much stronger each transmitter is at the reference than listed, where that is a number.

        The mobile has the share `shared` of it.
        """
        band = copy.copy(self)
        band._surplus_db, band._shared = surplus_db, shared
        band._draw()
        return band

    def at(self, points_m: np.ndarray) -> "Band":
        band = copy.copy(self)
        band.points_m = points_m
        band._draw()
        return band

    def interference(self, number: int, powers: np.ndarray, within_hz: float = np.inf) -> np.ndarray:
        """What the others put into this transmitter's channel. `powers` has them as its last axis but one."""
        apart_hz = np.abs(self.frequencies_hz - self.frequencies_hz[number])
        leaks = 10 ** (np.interp(apart_hz, *SELECTIVITY) / 10) * (apart_hz < within_hz)
        leaks[number] = 0
        return leaks @ powers + 1e-9

    def converter_noise(self, centres_hz: np.ndarray) -> np.ndarray:
        """By receiver, centre and draw. A giant in a tuning forces its gain down."""
        inside = np.abs(self.frequencies_hz - centres_hz[:, None]) < DEFAULT_RATE_HZ / 2
        return inside @ self.powers * 10 ** (-DYNAMIC_RANGE_DB / 10)
