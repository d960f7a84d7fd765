"""The band that the two receivers may meet, in many draws of the terrain and of the mobile's place."""

import copy
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from fmfix.files.station_list import Record
from fmfix.planner.propagation import CAR_LOSS_DB, SHARED_TERRAIN, levels_db, offsets_m, terrain_db
from fusion.site import group_masts
from hardware.source import DEFAULT_RATE_HZ

DRAWS = 64
# ITU-R BS.412's protection ratios: how much less a station this far away disturbs than one on the frequency.
SELECTIVITY = (0, 100e3, 200e3, 300e3, 400e3, 500e3), (0, -12, -38, -52, -65, -200)
DYNAMIC_RANGE_DB = 41.0  # from all that a tuning holds down to the converter's noise in a channel: seven bits
REFERENCE, MOBILE = 0, 1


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
