"""The band that the two receivers may meet, in many draws of the terrain and of the mobile's place."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from fmfix.files.station_list import Record
from fmfix.planner.propagation import CAR_LOSS_DB, levels_db, offsets_m, terrain_db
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

    def __init__(self, records: Sequence[Record], near: tuple[float, float], radius_m: float) -> None:
        self.records, self.points_m = records, area_points_m(radius_m)
        self.towers_m = offsets_m(records, near)[:, :2]
        self.frequencies_hz = np.array([r.frequency_hz for r in records])
        self.median_db = np.array(
            [
                levels_db(records, self.towers_m, points_m) - loss_db
                for points_m, loss_db in ((0 * self.points_m, 0.0), (self.points_m, CAR_LOSS_DB))
            ]
        )
        # Every mast gets the same values in another order, so that none is chosen for its luck.
        quantiles = np.tile(ndtri((np.arange(DRAWS) + 0.5) / DRAWS), (3, len(records), 1))
        normal = np.random.default_rng(0).permuted(quantiles, axis=2)[:, group_masts(self.towers_m)]
        self.powers = 10 ** ((self.median_db + terrain_db(normal)) / 10)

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

    def overrule(self, number: int, level_db: float) -> None:
        """Take a level that was measured at the reference. The mobile's moves with it."""
        self.powers[:, number] *= 10 ** (level_db / 10) / self.powers[REFERENCE, number]
