"""The echoes around a simulated receiver: clusters of point scatterers, or the two walls of a street.

The clusters follow the delay profiles that COST 207 drew from measurements. The direct ray's share in open
country is the published one, and the other shares are guesses. Stations of one mast meet the same
scatterers, each at its own wavelength.

A street is traced by the method of images. A mast is far away, so each bounce on a wall is a straight ray to
the receiver's mirror image. The walls' strengths and distances are guesses.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pymap3d

from hardware.sim.route import Route
from hardware.sim.scenario import Listener, Scenario

# Each part of a profile: where it starts and ends in µs, its power at the start, and its decay time in µs.
RURAL = ((0.0, 0.7, 1.0, 1 / 9.2),)
URBAN = ((0.0, 7.0, 1.0, 1.0),)
HILLY = ((0.0, 2.0, 1.0, 1 / 3.5), (15.0, 20.0, 0.1, 1.0))

MAST_M = 300.0  # antennas closer than this share their scatterers
CLUSTER_M = 45.0  # of travel from one cluster to the next
LIVING = 4  # clusters seen at once; each swells and fades
RAYS = 20  # in a cluster
SPREAD_DB = 2.5  # 1 sigma of the profile's length, from mast to mast and from district to district
LONGEST_US = 30.0
NEAREST_M, FURTHEST_M = 8.0, 30e3
M_PER_US = 299.7

BLOCK_M = 60.0  # of street with the same walls; each block fades into the next
WALL_M = (5.0, 18.0)  # to each side
FAR_WALL_M = (40.0, 200.0)  # to a building that stands across the street, ahead or behind
REFLECTION = (0.35, 0.75)  # of the amplitude, at each bounce
BOUNCES = 3
ACROSS_DB = 12.0  # the loss of the ray over the roofs, for a mast that stands square to the street
SHADOW_DB = 4.0  # one sigma of that ray's level, from block to block
CORNERS, CORNER_M, CORNER_AMPLITUDE = 4, (8.0, 60.0), 0.2  # edges that scatter in all directions


@dataclass(frozen=True, slots=True)
class GroundModel:
    profile: tuple[tuple[float, float, float, float], ...]
    direct_share: float  # of the mean power
    shadow_db: float  # 1 sigma of a cluster's level, and of the direct ray's


GROUNDS = {
    "roof": GroundModel(RURAL, 0.9, 0.0),
    "balcony": GroundModel(URBAN, 0.7, 0.0),
    "open": GroundModel(RURAL, 0.5, 2.0),
    "houses": GroundModel(URBAN, 0.4, 3.0),
    "town": GroundModel(URBAN, 0.0, 3.0),
    "hills": GroundModel(HILLY, 0.3, 3.0),
}


class Scatterers:
    """What one receiver sees of one mast. Places are complex: east and north in metres."""

    def __init__(self, listener: Listener, route: Route, mast_m: complex, seed: tuple[int, ...]) -> None:
        self._ground, self._route, self._mast_m, self._seed = GROUNDS[listener.ground], route, mast_m, seed
        self._district_m = listener.district_m
        self._mast_db = np.random.default_rng(seed).normal(0, SPREAD_DB)
        self._cluster = lru_cache(maxsize=2 * LIVING)(self._draw)

    def _stretch(self, number: int) -> float:
        """How much longer than the published profile this cluster's echoes are."""
        if self._district_m is None:
            return 10 ** (self._mast_db / 10)
        district = int(max(0, number) * CLUSTER_M // self._district_m)
        district_db = np.random.default_rng([*self._seed, district, 1]).normal(0, SPREAD_DB)
        return 10 ** ((self._mast_db + district_db) / math.sqrt(2) / 10)

    def _draw(self, number: int) -> tuple[np.ndarray, np.ndarray, float]:
        """A cluster's places and amplitudes, and the direct ray's level beside it in dB."""
        rng, ground = np.random.default_rng([*self._seed, number + LIVING]), self._ground
        # Half as steep as the profile, so that late and faint rays are drawn too.
        parts = np.array(ground.profile)
        start, stop, level, decay = parts[np.where(np.arange(RAYS) % 4 == 3, len(parts) - 1, 0)].T
        late_us = -2 * decay * np.log1p(rng.uniform(size=RAYS) * np.expm1((start - stop) / (2 * decay)))
        power = level * decay * np.exp(-late_us / (2 * decay)) / (start[:, None] == start).sum(axis=1)
        excess_m = M_PER_US * np.minimum(start + late_us * self._stretch(number), LONGEST_US)

        here_m = self._route.after_m(max(0.0, number * CLUSTER_M))
        toward = (self._mast_m - here_m) / abs(self._mast_m - here_m)
        aside = np.exp(2j * np.pi * rng.uniform(size=RAYS))
        distance_m = np.clip(excess_m / (1 - aside.real + 1e-9), NEAREST_M, FURTHEST_M)
        share = (1 - ground.direct_share) * power / power.sum() * 10 ** (rng.normal(0, ground.shadow_db) / 10)
        amplitudes = np.sqrt(share) * np.exp(2j * np.pi * rng.uniform(size=RAYS))
        return here_m + distance_m * toward * aside, amplitudes, rng.normal(0, ground.shadow_db)

    def rays(self, at_s: float, seen_s: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each ray's path beyond the direct one in metres, and its amplitude. The direct ray is first.

        With `seen_s`, they are the rays of that time, so that each can be followed for a moment.
        """
        along = self._route.odometer_m(at_s if seen_s is None else seen_s) / CLUSTER_M
        here_m = self._route.moved_m(at_s)
        numbers = math.floor(along) + np.arange(1 - LIVING // 2, 1 + LIVING // 2)
        seen = np.cos(np.pi * (along - numbers) / LIVING) * math.sqrt(2 / LIVING)
        places_m, amplitudes, levels_db = (
            np.array(part) for part in zip(*map(self._cluster, numbers.tolist()), strict=True)
        )
        lines_m = places_m.ravel() - here_m
        toward = (self._mast_m - here_m) / abs(self._mast_m - here_m)
        excess_m = np.abs(lines_m) - (lines_m * toward.conjugate()).real
        direct = math.sqrt(self._ground.direct_share) * 10 ** (float(seen @ levels_db) / 20)
        return np.append(0.0, excess_m), np.append(direct, seen[:, None] * amplitudes)


@dataclass(frozen=True, slots=True)
class _Block:
    """Each ray's excess path is its value at the block's middle, and changes along its gradient."""

    middle_m: complex
    excess_m: np.ndarray
    gradients: np.ndarray
    amplitudes: np.ndarray
    corners_m: np.ndarray
    corner_amplitudes: np.ndarray
    direct: float


class Street:
    """What one receiver sees of one mast. Places and directions are complex: east and north."""

    def __init__(self, route: Route, mast_m: complex, walls_seed: tuple[int, ...], mast_number: int) -> None:
        self._route, self._mast_m = route, mast_m
        self._walls_seed, self._mast_number = walls_seed, mast_number
        self._block = lru_cache(maxsize=4)(self._draw)

    def _toward(self, place_m: complex) -> complex:
        return (self._mast_m - place_m) / abs(self._mast_m - place_m)

    def _draw(self, number: int) -> _Block:
        # All masts meet the same walls, but each at other places on them.
        walls = np.random.default_rng([*self._walls_seed, number])
        own = np.random.default_rng([*self._walls_seed, number, 1 + self._mast_number])
        middle_m = self._route.after_m(number * BLOCK_M)
        ahead_m = self._route.after_m(number * BLOCK_M + 1) - middle_m
        along = ahead_m / abs(ahead_m) if ahead_m else np.exp(2j * np.pi * walls.uniform())
        toward = self._toward(middle_m) / along  # in the street's frame, whose real axis runs along it
        left_m, right_m = walls.uniform(*WALL_M, 2)
        facing_m = right_m if toward.imag > 0 else left_m  # the wall that the wave lights
        far_m, reflection = walls.uniform(*FAR_WALL_M), walls.uniform(*REFLECTION)

        rays = []
        for bounces in range(BOUNCES + 1):
            across_m = 2 * (bounces // 2 * (left_m + right_m) + bounces % 2 * facing_m)
            excess_m, gradient = across_m * abs(toward.imag), 2j * toward.imag * (bounces % 2)
            if bounces:
                rays.append((excess_m, gradient, reflection**bounces))
            # The same ray once more, by way of the building across the street.
            amplitude = reflection ** (bounces + 1) * own.uniform(0, 0.6)
            rays.append((excess_m + 2 * far_m * abs(toward.real), gradient + 2 * toward.real, amplitude))
        excesses_m, gradients, amplitudes = (np.array(column) for column in zip(*rays, strict=True))
        corners_m = middle_m + walls.uniform(*CORNER_M, CORNERS) * np.exp(
            2j * np.pi * walls.uniform(size=CORNERS)
        )
        return _Block(
            middle_m=middle_m,
            excess_m=excesses_m,
            gradients=gradients * along,
            amplitudes=amplitudes * np.exp(2j * np.pi * own.uniform(size=len(rays))),
            corners_m=corners_m,
            corner_amplitudes=CORNER_AMPLITUDE * own.normal(0, 0.5**0.5, 2 * CORNERS).view(complex),
            direct=10 ** ((own.normal(0, SHADOW_DB) - ACROSS_DB * toward.imag**2) / 20),
        )

    def rays(self, at_s: float, seen_s: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """As `Scatterers.rays` gives them."""
        along = self._route.odometer_m(at_s if seen_s is None else seen_s) / BLOCK_M
        here_m = self._route.moved_m(at_s)
        excesses_m, amplitudes, direct = [], [], 0.0
        for number in (math.floor(along), math.floor(along) + 1):
            block, seen = self._block(number), math.cos(np.pi / 2 * (along - number))
            moved_m = here_m - block.middle_m
            lines_m = block.corners_m - here_m
            excesses_m.append(np.abs(block.excess_m + (block.gradients.conj() * moved_m).real))
            excesses_m.append(np.abs(lines_m) - (lines_m * self._toward(here_m).conjugate()).real)
            amplitudes += [seen * block.amplitudes, seen * block.corner_amplitudes]
            direct += seen**2 * block.direct
        return np.concatenate([[0.0], *excesses_m]), np.concatenate([[direct], *amplitudes])


def surroundings(scenario: Scenario, role: str, route: Route) -> list[Scatterers | Street]:
    """For each station, those of its mast. The list is empty on the ground "none"."""
    is_mobile = role == "mobile"
    listener = scenario.mobile if is_mobile else scenario.reference
    if listener.ground == "none":
        return []
    # A reference keeps its echoes from one outing to the next.
    seed = (scenario.seed if is_mobile or scenario.world is None else scenario.world, 5, is_mobile)
    masts: dict[complex, Scatterers | Street] = {}
    found = []
    for tower in scenario.station:
        east_m, north_m, _ = pymap3d.geodetic2enu(tower.lat, tower.lon, 0, listener.lat, listener.lon, 0)
        place_m = complex(east_m, north_m)
        place_m = next((other_m for other_m in masts if abs(other_m - place_m) < MAST_M), place_m)
        if place_m not in masts and listener.ground == "street":
            masts[place_m] = Street(route, place_m, seed, len(masts))
        elif place_m not in masts:
            masts[place_m] = Scatterers(listener, route, place_m, (*seed, len(masts)))
        found.append(masts[place_m])
    return found
