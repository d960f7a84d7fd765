"""Notice a run whose strongest signal is a copy that comes kilometres late, from a booster or a hill.

The lock follows the strongest signal. The true first path then lies earlier than any delay profile reaches,
and the run would give a range that is kilometres too long, with a small error.
"""

from collections import deque
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from fusion.measurement import ChannelMeasurement
from fusion.site import RADIO_SPEED_M_S

# Physics:
APART_M = np.arange(3e3, 13e3, 500.0)  # delays from the strongest signal; nearer ones merge with it
# Design:
LEAST_SHARE = 0.04  # an early path needs this share of the power. That finds a booster 12 dB over its tower
OVER_LATE = 3.0  # a channel's own near echoes leak to both sides alike, so the early side must stand out
LATEST_RUNS = 8
FLATTEST = 0.02  # bands with less noise than this weigh alike, which widens the band and sharpens the search

LATE_COPY = "a booster or a hill sends a stronger copy of it, kilometres late"


@lru_cache(maxsize=4)
def _steering(bands_hz: tuple[float, ...]) -> np.ndarray:
    """By band and delay: first the early delays, and then the late ones."""
    return np.exp(2j * np.pi * np.outer(bands_hz, np.r_[-APART_M, APART_M]) / RADIO_SPEED_M_S)


def is_late_copy(measurement: ChannelMeasurement) -> bool:
    run = measurement.snapshots
    weights = np.cos(np.pi / 2 * run.bands_hz / run.bands_hz[-1]) / (run.variances + FLATTEST)
    if weights.sum() <= 0:
        return False
    weights /= weights.sum()
    strongest_s = measurement.delay_s - measurement.rate * (measurement.at_s - run.at_s) - run.delay_s
    terms = run.terms * np.exp(2j * np.pi * strongest_s * run.bands_hz)
    others = (terms - (terms @ weights)[:, None]) * weights
    powers = (np.abs(others @ _steering(tuple(run.bands_hz.tolist()))) ** 2).sum(axis=0)
    early, late = powers.reshape(2, -1).max(axis=1) / (np.abs(terms) ** 2 @ weights).sum()
    return bool(early > LEAST_SHARE + OVER_LATE * late)


class LateCopies:
    """The true first path fades now and then. So a station that mostly comes late is not believed between."""

    def __init__(self) -> None:
        self._latest: dict[float, deque[bool]] = {}

    def is_usual(self, station_hz: float) -> bool:
        latest = self._latest.get(station_hz, ())
        return 2 * sum(latest) > len(latest)

    def without(self, measurements: Sequence[ChannelMeasurement]) -> list[ChannelMeasurement]:
        copies = [is_late_copy(m) for m in measurements]
        for m, is_copy in zip(measurements, copies, strict=True):
            self._latest.setdefault(m.station_hz, deque(maxlen=LATEST_RUNS)).append(is_copy)
        return [
            m
            for m, is_copy in zip(measurements, copies, strict=True)
            if not (is_copy or self.is_usual(m.station_hz))
        ]
