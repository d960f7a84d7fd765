"""One place, one velocity and their bounds, from a cloud of particles: as they stand, or with hindsight."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fusion.navigation.particles import Particles, draw

# Physics:
ROADSIDE_M = 7.0  # a car keeps to its lane, and a map's line is some metres off
LEAST_M_S = 0.5
ASKEW = 0.15  # radians: the map's edges are straight, and a car's way is round
# Design:
SAMPLES = 400
# The radius holds 95 % of the weight, and is widened until nearly all lies within this many radii.
UNLIKELY_RADII, UNLIKELY = 1.3, 0.995
AGREED_SHARE = 0.4  # a course is stated if this much of the weight is within 45° of it
LAG_EPOCHS = 40  # epochs of hindsight. Further back, all particles descend from a few


@dataclass(frozen=True, slots=True)
class CloudEstimate:
    place_m: complex
    radius95_m: float
    edge: int  # OFF_ROAD if the car is more likely beside the roads
    speed_m_s: float
    speed95_m_s: float
    velocity_m_s: complex | None
    velocity95_m_s: float


def _quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))


def estimate(particles: Particles) -> CloudEstimate:
    """The particle nearest the geometric median, which lies on the likeliest road and not between two."""
    weights = particles.weights / particles.weights.sum()
    is_on_road = weights @ particles.on_road > 0.5
    likely = particles.only(
        draw(weights * (particles.on_road == is_on_road), SAMPLES, np.random.default_rng(0))
    )
    middle_m = likely.places_m.mean()
    for _ in range(10):  # Weiszfeld's iteration
        middle_m = np.average(likely.places_m, weights=1 / (np.abs(likely.places_m - middle_m) + 3.0))
    # At a junction, the nearest particle may be one of the few that turned off.
    heading = np.average(likely.headings, weights=1 / (np.abs(likely.places_m - middle_m) + ROADSIDE_M))
    best = int(
        (
            np.abs(likely.places_m - middle_m) - ROADSIDE_M * (likely.headings * heading.conjugate()).real
        ).argmin()
    )
    place_m, heading = complex(likely.places_m[best]), complex(likely.headings[best])

    apart_m = np.abs(particles.places_m - place_m)
    radius_m = max(_quantile(apart_m, weights, 0.95), _quantile(apart_m, weights, UNLIKELY) / UNLIKELY_RADII)
    speed_m_s = float(weights @ particles.speeds_m_s)
    misses_m_s = np.abs(particles.speeds_m_s * particles.headings - speed_m_s * heading)
    is_agreed = weights @ ((particles.headings * heading.conjugate()).real > math.sqrt(0.5)) > AGREED_SHARE
    return CloudEstimate(
        place_m=place_m,
        radius95_m=math.hypot(radius_m, ROADSIDE_M),
        edge=int(likely.edges[best]),
        speed_m_s=speed_m_s,
        speed95_m_s=_quantile(np.abs(particles.speeds_m_s - speed_m_s), weights, 0.95) + LEAST_M_S,
        velocity_m_s=speed_m_s * heading if is_agreed or speed_m_s < LEAST_M_S else None,
        velocity95_m_s=_quantile(misses_m_s, weights, 0.95) + ASKEW * speed_m_s + LEAST_M_S,
    )


class Hindsight:
    """Weighs each epoch's particles by how their descendants have fared."""

    def __init__(self) -> None:
        self._clouds: deque[Particles] = deque()

    def add(self, particles: Particles) -> Iterator[CloudEstimate]:
        """Yields the estimate of the epoch that has now had all its hindsight, if there is one."""
        self._clouds.append(particles.only(np.arange(len(particles))))
        if len(self._clouds) > LAG_EPOCHS:
            yield self._oldest()

    def rest(self) -> Iterator[CloudEstimate]:
        while self._clouds:
            yield self._oldest()

    def _oldest(self) -> CloudEstimate:
        weights = self._clouds[-1].weights
        for number in range(len(self._clouds) - 1, 0, -1):
            cloud, before = self._clouds[number], self._clouds[number - 1]
            is_new = cloud.parents < 0
            # A new particle says nothing of the past, so its weight is shared as the filter had it then.
            inherited = np.bincount(cloud.parents[~is_new], weights[~is_new], len(before))
            weights = inherited + weights[is_new].sum() * before.weights
        cloud = self._clouds.popleft()
        # Few ancestors are left, so they lie closer together than the doubt is wide.
        found, live = estimate(replace(cloud, weights=weights)), estimate(cloud)
        return replace(found, radius95_m=max(found.radius95_m, math.sqrt(ROADSIDE_M * live.radius95_m)))
