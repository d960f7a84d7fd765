"""Where a transmitter may be, from range differences taken along a drive.

Each sighting is |p − s| − |s| + b, with the reference at the origin, p the mobile, s the transmitter and b
its lasting bias. The posterior of s is a sum of Gaussians, one for each cell of a polar grid, so it can be a
ring, a ray or a pair of mirror images as well as a spot.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

# Physics:
ALIKE_M = 300.0  # along a road, errors are alike over this distance
DONGLE_M = 30.0  # by which two mobiles' filters differ
RANGES_M = np.geomspace(60.0, 150e3, 44)
NEAR_M = 2e3  # beforehand, each doubling of the distance beyond this is as likely as the last
# Design:
OWN_SHARE = 0.15  # of a sighting's variance, which its neighbours do not share
BEARINGS, KEPT_CELLS, DRAWS = 60, 240, 2000


@dataclass(frozen=True, slots=True)
class Sighting:
    mobile: str
    point_m: np.ndarray
    range_m: float
    variance_m2: float


def straightened(sightings: Sequence[Sighting], fix_m2: np.ndarray) -> list[Sighting]:
    """Without those bends of the road that the errors of the fixes, of covariance `fix_m2`, can explain.

    Only a bend tells a transmitter from its mirror image. A fix's error is in its range too, by way of the
    clocks' offset, so the bends that it feigns would favour one side more with every sighting.
    """
    points_m = np.array([s.point_m for s in sightings])
    spreads_m2, axes = np.linalg.eigh(np.cov(points_m.T))
    across, width_m2 = axes[:, 0], float(spreads_m2[0])
    error_m2 = float(across @ fix_m2 @ across)
    feigned_share = 1.0 if error_m2 >= width_m2 else error_m2 / width_m2
    aside_m = (points_m - points_m.mean(axis=0)) @ across
    points_m = points_m - feigned_share * np.outer(aside_m, across)
    return [replace(s, point_m=point_m) for s, point_m in zip(sightings, points_m, strict=True)]


class Evidence:
    def __init__(self, sightings: Sequence[Sighting], bias_m: float) -> None:
        """`bias_m` is one sigma of b."""
        self.points_m = np.array([s.point_m for s in sightings])
        self._ranges_m = np.array([s.range_m for s in sightings])
        sigmas_m = np.sqrt([s.variance_m2 for s in sightings])
        mobiles = np.array([s.mobile for s in sightings])
        alike = np.exp(-np.linalg.norm(self.points_m[:, None] - self.points_m, axis=2) / ALIKE_M)
        covariance_m2 = np.outer(sigmas_m, sigmas_m) * (
            (1 - OWN_SHARE) * alike + OWN_SHARE * np.eye(len(alike))
        )
        covariance_m2 += bias_m**2 + DONGLE_M**2 * (mobiles[:, None] == mobiles)
        self._whiten = np.linalg.inv(np.linalg.cholesky(covariance_m2))

    def misses(self, places_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each place the whitened misses, and their gradients by east and north."""
        lines_m = places_m[:, :, None] - self.points_m.T
        ranges_m, home_m = np.sqrt((lines_m**2).sum(axis=1) + 1), np.hypot(*places_m.T)[:, None] + 1e-6
        gradients = lines_m / ranges_m[:, None] - (places_m / home_m)[:, :, None]
        return (self._ranges_m - ranges_m + home_m) @ self._whiten.T, gradients @ self._whiten.T

    def step(
        self, places_m: np.ndarray, centres_m: np.ndarray, priors_m2: np.ndarray, doubt: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One Gauss-Newton step from each place under its prior: place, covariance and chi-square."""
        misses, gradients = (part / doubt for part in self.misses(places_m))
        misses = misses + np.einsum("ca,can->cn", places_m - centres_m, gradients)
        covariances_m2 = np.linalg.inv(gradients @ gradients.transpose(0, 2, 1) + np.linalg.inv(priors_m2))
        pull = np.einsum("can,cn->ca", gradients, misses)
        moves_m = np.einsum("cab,cb->ca", covariances_m2, pull)
        return centres_m + moves_m, covariances_m2, (misses**2).sum(axis=1) - (pull * moves_m).sum(axis=1)


def _cells(middle_m: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their centres, covariances and the logarithms of their prior weights."""
    turns = np.tile(np.exp(2j * np.pi * np.arange(BEARINGS) / BEARINGS), len(RANGES_M))
    ranges_m = np.repeat(RANGES_M, BEARINGS)
    axes = np.array([[turns.real, -turns.imag], [turns.imag, turns.real]]).transpose(2, 0, 1)
    roots_m = axes * 0.6 * ranges_m[:, None, None] * (np.log(RANGES_M[1] / RANGES_M[0]), 2 * np.pi / BEARINGS)
    centres_m = middle_m + ranges_m[:, None] * axes[:, :, 0]
    return centres_m, roots_m @ roots_m.transpose(0, 2, 1), -np.log1p((NEAR_M / ranges_m) ** 2)


def draw_places(evidence: Evidence) -> tuple[np.ndarray, float]:
    """Equally likely places, and the factor by which the sightings scatter more than their errors allow."""
    centres_m, priors_m2, priors = _cells(evidence.points_m.mean(axis=0))
    places_m, doubt = centres_m, 1.0
    for _ in range(4):
        places_m, covariances_m2, chi2 = evidence.step(places_m, centres_m, priors_m2, doubt)
        scores = priors - (chi2 + np.log(np.linalg.det(priors_m2) / np.linalg.det(covariances_m2))) / 2
        # The first step is taken far from where it lands, so it only shows which cells are worth more.
        kept = np.sort(np.argsort(-scores)[: max(KEPT_CELLS, int((scores > scores.max() - 12).sum()))])
        places_m, covariances_m2, centres_m, priors_m2, priors, scores = (
            part[kept] for part in (places_m, covariances_m2, centres_m, priors_m2, priors, scores)
        )
        doubt = max(1.0, doubt * float(abs(chi2.min()) / len(evidence.points_m)) ** 0.5)
    chances = np.cumsum(np.exp(scores - scores.max()))
    cells = np.searchsorted(chances, (np.arange(DRAWS) + 0.5) / DRAWS * chances[-1])
    normals = np.random.default_rng(0).normal(size=(DRAWS, 2, 1))  # always the same, so that a replay repeats
    return places_m[cells] + (np.linalg.cholesky(covariances_m2)[cells] @ normals)[:, :, 0], doubt
