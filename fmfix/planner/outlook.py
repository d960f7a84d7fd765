"""The error to expect of a set of stations among houses, standing and driving.

The constants are fitted to the simulated outings in docs/accuracy.md.
"""

from collections.abc import Sequence

import numpy as np

from fmfix.planner.reception import Candidate
from fusion.position.solver import radius95_m
from fusion.site import group_masts

# One sigma of a mast's range, in parts that add as squares.
LASTING_M, REFERENCE_M = 14.0, 22.0  # the tower's listed place; each station's echoes at the reference
STANDING_M, STANDING_POWER = 330.0, 1.05  # over the number of its stations to this power
DRIVING_M, HOPPING_M = 16.0, 12.0  # the second grows as each station is heard less of the time
WORTH_BY_SNR_DB = (5.0, 25.0), (0.15, 1.0)  # a weak station's snapshots show less
CONTESTED_WORTH = 0.5
MEDIAN_OF_RMS = 0.8  # between a line's 0.67 and a circle's 0.83
RADIUS_MARGIN = 1.35  # fmfix's radius allows for worse echoes than the usual ones
STANDING, DRIVING = 0, 1


def area_points_m(radius_m: float) -> np.ndarray:
    """Evenly over a disc, as a sunflower's seeds."""
    k = np.arange(32)
    points = radius_m * np.sqrt((k + 0.5) / len(k)) * np.exp(2.39996j * k)
    return np.column_stack([points.real, points.imag])


class Outlook:
    """For choices among these candidates, at these points."""

    def __init__(self, found: Sequence[Candidate], points_m: np.ndarray) -> None:
        towers_m = np.array([c.point_m for c in found])
        firsts, self.masts = np.unique(group_masts(towers_m), return_inverse=True)
        lines_m = points_m - towers_m[firsts, None]
        toward = lines_m / np.sqrt((lines_m**2).sum(axis=2, keepdims=True) + 150.0**2)
        rows = np.concatenate([toward, np.ones((*toward.shape[:2], 1))], axis=2)
        self._geometry = rows[..., None] * rows[..., None, :]  # mast, point, and east, north and clock twice
        self._worth = np.interp([c.snr_db for c in found], *WORTH_BY_SNR_DB)
        self._worth *= [CONTESTED_WORTH if c.contested else 1 for c in found]

    def covariances_m2(self, chosen: Sequence[int], tunings: int) -> np.ndarray:
        """Standing and driving, at each point."""
        worth = np.bincount(self.masts[list(chosen)], self._worth[list(chosen)], len(self._geometry))
        used = np.flatnonzero(worth)
        count = worth[used]
        lasting_m2 = LASTING_M**2 + REFERENCE_M**2 / count
        echoes_m2 = (
            (STANDING_M / count**STANDING_POWER) ** 2,
            DRIVING_M**2 + HOPPING_M**2 * tunings / count**0.5,
        )
        total = np.tensordot(1 / (lasting_m2 + np.array(echoes_m2)), self._geometry[used], 1)
        return np.linalg.inv(total + 1e-12 * np.eye(3))[..., :2, :2]

    def errors_m(self, chosen: Sequence[int], tunings: int) -> np.ndarray:
        """The median error, standing and driving, at each point."""
        return MEDIAN_OF_RMS * np.sqrt(
            np.abs(np.trace(self.covariances_m2(chosen, tunings), axis1=-2, axis2=-1))
        )

    def typical_m(self, chosen: Sequence[int], tunings: int) -> list[tuple[float, float]]:
        """The median error and the 95 % radius at a typical point, standing and driving."""
        return [
            (
                float(np.median(errors_m)),
                RADIUS_MARGIN * float(np.median([radius95_m(c) for c in covariances])),
            )
            for errors_m, covariances in zip(
                self.errors_m(chosen, tunings), self.covariances_m2(chosen, tunings), strict=True
            )
        ]
