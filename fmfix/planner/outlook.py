"""The error to expect of a set of stations among houses, standing and driving.

The constants are rough fits to simulated trips. `python -m benchmarks.trips` sets them beside the outcome.
"""

from collections.abc import Sequence

import numpy as np

from fmfix.planner.band import REFERENCE, Band
from fmfix.planner.reception import Candidate, candidate
from fusion.position.solver import radius95_m
from fusion.site import group_masts

# One sigma of a mast's range, in parts that add as squares.
LASTING_M, REFERENCE_M = 14.0, 16.0  # the tower's listed place; each station's echoes at the reference
STANDING_M, FIRST_SNAPSHOT = 115.0, 4.0  # over the number of its stations
DRIVING_M, UNRESOLVED_M = 16.0, 13.0  # the first falls with more stations, the second only with a better one
# A station's error as a multiple of a clean one's, by its ratio to noise and interference in dB.
WEAKNESS = (0, 5, 10, 20, 30, 40), (100.0, 9.0, 5.0, 2.2, 1.25, 1.0)
LEAST_HOME_DB = 6.0  # the reference must tell it from the rest of its channel
LOST_M = 1000.0  # what a draw without a position counts for
MEDIAN_OF_RMS = 0.8  # between a line's 0.67 and a circle's 0.83
RADIUS_MARGIN = 1.35  # fmfix's radius allows for worse echoes than the usual ones
STEP_HZ = 100e3
STANDING, DRIVING = 0, 1
PLACE_DRAWS = 15


class Outlook:
    """For choices among these candidates, in each of the band's draws."""

    def __init__(self, found: Sequence[Candidate], band: Band) -> None:
        towers_m = np.array([c.point_m for c in found])
        firsts, self.masts = np.unique(group_masts(towers_m), return_inverse=True)
        self._geometry = _geometry(towers_m[firsts], band.points_m)
        self._frequencies_hz = np.array([c.record.frequency_hz for c in found])
        self._lowest_hz = self._frequencies_hz.min() - 2e6
        centres_hz = np.arange(self._lowest_hz, self._frequencies_hz.max() + 2e6, STEP_HZ)
        power, interference = np.array([(c.power, c.interference) for c in found]).transpose(1, 2, 0, 3)
        spoilt = (1 + interference[:, :, None] + band.converter_noise(centres_hz)[:, None]) / power[
            :, :, None
        ]
        worth = np.interp(-10 * np.log10(spoilt.sum(axis=0)), *WEAKNESS) ** -2.0
        # By station, centre of its tuning, and draw.
        self._worth = worth * (spoilt[REFERENCE] < 10 ** (-LEAST_HOME_DB / 10))

    def _weights(self, chosen: Sequence[int], centres_hz: Sequence[float]) -> np.ndarray:
        """One over the variance of each mast's range. Shape: pace, mast, draw."""
        rows, centres = np.array(chosen), np.array(centres_hz)
        own_hz = centres[np.abs(self._frequencies_hz[rows, None] - centres).argmin(axis=1)]
        worth = self._worth[rows, np.rint((own_hz - self._lowest_hz) / STEP_HZ).astype(int)]
        members = (np.arange(len(self._geometry))[:, None] == self.masts[rows]).astype(float)
        total, count, best = (members @ worth**power + 1e-12 for power in (1, 0.5, 3))
        lasting_m2 = LASTING_M**2 + REFERENCE_M**2 * np.minimum(total / count**2, 1)
        # Each tuning more leaves less time for the others.
        driving_m2 = DRIVING_M**2 * len(centres) ** 0.5 / total + UNRESOLVED_M**2 / np.cbrt(best)
        # Standing, the first station of a mast gives its mean delay, which needs no good signal.
        snapshots = count - best ** (1 / 6) + np.minimum(1, FIRST_SNAPSHOT * best ** (1 / 6))
        return 1 / (lasting_m2 + np.array([(STANDING_M / np.maximum(snapshots, 1e-3)) ** 2, driving_m2]))

    def covariances_m2(self, chosen: Sequence[int], centres_hz: Sequence[float]) -> np.ndarray:
        """Standing and driving, in each draw."""
        return _covariances_m2(self._weights(chosen, centres_hz), self._geometry)

    def errors_m(self, chosen: Sequence[int], centres_hz: Sequence[float]) -> np.ndarray:
        """The median error, standing and driving, in each draw."""
        return _errors_m(self.covariances_m2(chosen, centres_hz))

    def typical_m(self, chosen: Sequence[int], centres_hz: Sequence[float]) -> list[tuple[float, float]]:
        """The median error and the 95 % radius in a typical draw, standing and driving."""
        return [
            (
                float(np.median(_errors_m(covariances))),
                RADIUS_MARGIN * float(np.median([radius95_m(c) for c in covariances])),
            )
            for covariances in self.covariances_m2(chosen, centres_hz)
        ]


def errors_at_m(
    chosen: Sequence[Candidate], band: Band, centres_hz: Sequence[float], points_m: np.ndarray
) -> np.ndarray:
    """The median error at each of these places, standing and driving, over draws of the terrain."""
    found_m = []
    for first in range(0, len(points_m), 32):
        there = band.at(points_m[first : first + 32].repeat(PLACE_DRAWS, axis=0))
        outlook = Outlook([candidate(there, c.number) for c in chosen], there)
        found_m.append(
            np.median(outlook.errors_m(range(len(chosen)), centres_hz).reshape(2, -1, PLACE_DRAWS), axis=2)
        )
    return np.concatenate(found_m, axis=1)


def _geometry(towers_m: np.ndarray, points_m: np.ndarray) -> np.ndarray:
    """Shape: mast, point, and the nine products of east, north and the clock."""
    lines_m = points_m - towers_m[:, None]
    toward = lines_m / np.sqrt((lines_m**2).sum(axis=2, keepdims=True) + 150.0**2)
    rows = np.concatenate([toward, np.ones((*toward.shape[:2], 1))], axis=2)
    return (rows[..., None] * rows[..., None, :]).reshape(*rows.shape[:2], 9)


def _covariances_m2(weights: np.ndarray, geometry: np.ndarray) -> np.ndarray:
    total = (weights.transpose(2, 0, 1) @ geometry.transpose(1, 0, 2)).transpose(2, 1, 0)
    # The clock is eliminated, and the 2 by 2 that is left is inverted by hand, which is several times
    # quicker.
    east, both, north = (
        total[k] - total[a] * total[b] / total[8] for k, a, b in ((0, 2, 2), (1, 2, 5), (4, 5, 5))
    )
    east, north = east + LOST_M**-2, north + LOST_M**-2
    return np.moveaxis(np.array([[north, -both], [-both, east]]) / (east * north - both**2), (0, 1), (2, 3))


def _errors_m(covariances_m2: np.ndarray) -> np.ndarray:
    return MEDIAN_OF_RMS * np.sqrt(np.abs(covariances_m2[..., 0, 0] + covariances_m2[..., 1, 1]))
