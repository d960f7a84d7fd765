"""How well a site's towers serve a place, by their bearings and distances alone."""

import numpy as np

from fusion.position.solver import radius95_m
from fusion.site import Geometry, Place

# Tuned on simulations:
NEAR_SIGMA_M = 25.0  # of the range to a mast that is heard well
FAINT_M = 32e3  # from about this distance on, a usual tower's range gets worse with its square
# Design:
EDGE_M, BEYOND_M = 150.0, 400.0  # of the expected radius: a backup that is getting poor, and none
FURTHEST_M = 300e3


def expected_radius_m(geometry: Geometry, lat: float, lon: float) -> float:
    enu_m = geometry.ground.enu_m(Place(lat, lon))
    if np.linalg.norm(enu_m) > FURTHEST_M:
        return np.inf
    differences_m, gradients = geometry.differences_m(enu_m[:2])
    masts = np.unique(geometry.masts)
    ranges_m = (differences_m + geometry.reference_ranges_m)[masts]
    sigmas_m = NEAR_SIGMA_M * np.hypot(1, (ranges_m / FAINT_M) ** 2)
    design = np.column_stack([gradients[masts], np.ones(len(masts))]) / sigmas_m[:, None]
    return radius95_m(np.linalg.inv(design.T @ design + np.eye(3) / FURTHEST_M**2)[:2, :2])
