"""Clusters of point scatterers along a receiver's way. Their places give fading, Doppler and delay.

Stations of one mast meet the same scatterers, each at its own wavelength.
"""

import math
from functools import lru_cache

import numpy as np

from hardware.sim.grounds import GroundModel
from hardware.sim.route import Route

CLUSTER_M = 45.0  # of travel from one cluster to the next
LIVING = 4  # clusters seen at once; each swells and fades
RAYS = 20  # in a cluster
SPREAD_DB = 2.5  # 1 sigma of the profile's length, from mast to mast
LONGEST_US = 30.0
NEAREST_M, FURTHEST_M = 8.0, 30e3
M_PER_US = 299.7


class Scatterers:
    """What one receiver sees of one mast. Places are complex: east and north in metres."""

    def __init__(self, ground: GroundModel, route: Route, mast_m: complex, seed: tuple[int, ...]) -> None:
        self._ground, self._route, self._mast_m, self._seed = ground, route, mast_m, seed
        self._stretch = 10 ** (np.random.default_rng(seed).normal(0, SPREAD_DB) / 10)
        self._cluster = lru_cache(maxsize=2 * LIVING)(self._draw)

    def _draw(self, number: int) -> tuple[np.ndarray, np.ndarray, float]:
        """A cluster's places and amplitudes, and the direct ray's level beside it in dB."""
        rng, ground = np.random.default_rng([*self._seed, number + LIVING]), self._ground
        # Half as steep as the profile, so that late and faint rays are drawn too.
        parts = np.array(ground.profile)
        start, stop, level, decay = parts[np.where(np.arange(RAYS) % 4 == 3, len(parts) - 1, 0)].T
        late_us = -2 * decay * np.log1p(rng.uniform(size=RAYS) * np.expm1((start - stop) / (2 * decay)))
        power = level * decay * np.exp(-late_us / (2 * decay)) / (start[:, None] == start).sum(axis=1)
        excess_m = M_PER_US * np.minimum(start + late_us * self._stretch, LONGEST_US)

        here_m = self._route.after_m(max(0.0, number * CLUSTER_M))
        toward = (self._mast_m - here_m) / abs(self._mast_m - here_m)
        aside = np.exp(2j * np.pi * rng.uniform(size=RAYS))
        distance_m = np.clip(excess_m / (1 - aside.real + 1e-9), NEAREST_M, FURTHEST_M)
        share = (1 - ground.direct_share) * power / power.sum() * 10 ** (rng.normal(0, ground.shadow_db) / 10)
        amplitudes = np.sqrt(share) * np.exp(2j * np.pi * rng.uniform(size=RAYS))
        return here_m + distance_m * toward * aside, amplitudes, rng.normal(0, ground.shadow_db)

    def rays(self, at_s: float) -> tuple[np.ndarray, np.ndarray]:
        """Each ray's path beyond the direct one in metres, and its amplitude. The direct ray is first."""
        along, here_m = self._route.odometer_m(at_s) / CLUSTER_M, self._route.moved_m(at_s)
        numbers = math.floor(along) + np.arange(1 - LIVING // 2, 1 + LIVING // 2)
        seen = np.cos(np.pi * (along - numbers) / LIVING) * math.sqrt(2 / LIVING)
        places_m, amplitudes, levels_db = (
            np.array(part) for part in zip(*map(self._cluster, numbers.tolist()), strict=True)
        )
        lines_m = places_m.ravel() - here_m
        toward = (self._mast_m - here_m) / abs(self._mast_m - here_m)
        excess_m = np.abs(lines_m) - (lines_m * toward.conjugate()).real
        direct = math.sqrt(self._ground.direct_share) * 10 ** (float(seen @ levels_db) / 20)
        return np.r_[0.0, excess_m], np.r_[direct, (seen[:, None] * amplitudes).ravel()]
