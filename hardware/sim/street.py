"""A street between two rows of buildings, by the method of images. It owes nothing to a delay profile.

A mast is far away, so its wave is plane. Each bounce on a wall is then a straight ray to the receiver's
mirror image. The walls' strengths and distances are guesses.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hardware.sim.route import Route

BLOCK_M = 60.0  # of street with the same walls; each block fades into the next
WALL_M = (5.0, 18.0)  # to each side
FAR_WALL_M = (40.0, 200.0)  # to a building that stands across the street, ahead or behind
REFLECTION = (0.35, 0.75)  # of the amplitude, at each bounce
BOUNCES = 3
ACROSS_DB = 12.0  # the loss of the ray over the roofs, for a mast that stands square to the street
SHADOW_DB = 4.0  # one sigma of that ray's level, from block to block
CORNERS, CORNER_M, CORNER_AMPLITUDE = 4, (8.0, 60.0), 0.2  # edges that scatter in all directions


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

    def rays(self, at_s: float) -> tuple[np.ndarray, np.ndarray]:
        """Each ray's path beyond the direct one in metres, and its amplitude. The direct ray is first."""
        along, here_m = self._route.odometer_m(at_s) / BLOCK_M, self._route.moved_m(at_s)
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
