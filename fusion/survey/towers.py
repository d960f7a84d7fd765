"""Notice a tower that stands far from its listed place, from a drive whose track is known."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion.position.solver import radius95_m
from fusion.site import LEAST_MASTS, MAST_M, Geometry
from fusion.survey.drive import LegMisses, stated_biases_m
from fusion.survey.posterior import Evidence, Sighting

# Physics:
BIAS_M = 150.0  # what the reference's echoes and the filters give a tower that is well listed
LISTED_M = 1500.0  # a list that is wrong is wrong by about this
LEAST_M = 10.0  # the least error of a leg, since the clocks' offset is only estimated
# Design:
PLAIN_CHI2 = 20.0  # chance gives this to one tower in 20,000


@dataclass(frozen=True, slots=True)
class Misplaced:
    stations: list[int]
    point_m: np.ndarray
    off_m: float
    radius95_m: float
    chi2: float  # that the move saves


def _sightings(geometry: Geometry, legs: Sequence[LegMisses], mast: list[int]) -> list[Sighting]:
    found = []
    for leg in legs:
        weights, own = 1 / (leg.variances_m2 + LEAST_M**2), np.isin(np.arange(len(geometry.masts)), mast)
        others = np.flatnonzero(~own & (weights > 0))
        if weights[own].any() and geometry.count_masts(others) >= LEAST_MASTS - 1:
            misses_m = leg.misses_m - stated_biases_m(geometry)
            miss_m = np.average(misses_m, weights=weights * own) - np.average(
                misses_m, weights=weights * ~own
            )
            tower_m = geometry.towers_m[mast[0], :2]
            range_m = float(miss_m + np.hypot(*(leg.point_m - tower_m)) - np.hypot(*tower_m))
            found.append(Sighting("", leg.point_m, range_m, 1 / weights[own].max() + 1 / weights[~own].max()))
    return found


def misplaced_tower(geometry: Geometry, legs: Sequence[LegMisses]) -> Misplaced | None:
    """The one whose move explains most, since one wrong tower pulls the clock and so all the others."""
    found = []
    for mast in geometry.by_mast:
        if len(sightings := _sightings(geometry, legs, mast)) < 3:
            continue
        evidence, listed_m = Evidence(sightings, BIAS_M), geometry.towers_m[mast[:1], :2]
        place_m = listed_m
        for _ in range(6):
            place_m, covariance_m2, chi2 = evidence.step(place_m, listed_m, LISTED_M**2 * np.eye(2)[None])
        scatter = max(1.0, float(chi2[0]) / len(sightings))
        saved = float((evidence.misses(listed_m)[0] ** 2).sum() - chi2[0]) / scatter
        if saved > PLAIN_CHI2 and (off_m := float(np.linalg.norm(place_m - listed_m))) > MAST_M:
            found.append(Misplaced(mast, place_m[0], off_m, radius95_m(scatter * covariance_m2[0]), saved))
    return max(found, key=lambda tower: tower.chi2, default=None)
