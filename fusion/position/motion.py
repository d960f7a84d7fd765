"""The speed and the velocity that a fix states, with their 95 % bounds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion.observable import Observable
from fusion.position.solver import radius95_m
from fusion.position.track import Track

# Physics:
LINE_SIGMAS = 1.96  # hold 95 % in one dimension
# Design:
# A velocity is stated if its bound is under this share of its speed, or under this many metres a second.
USEFUL_SPEED_SHARE = 0.85
USEFUL_M_S = 6.0


@dataclass(frozen=True, slots=True)
class Motion:
    speed_m_s: float
    speed95_m_s: float
    velocity_m_s: np.ndarray | None  # None while the heading is in doubt
    velocity95_m_s: float


def feigned_share(track: Track, observables: Sequence[Observable]) -> float:
    """One sigma of the motion that the filter gets wrong without knowing it, as a share of that motion.

    Without a direct ray, the near scatterers feign a heading, which the filter takes for a true one.
    """
    return track.propagation.heading_error * max(observable.diffuse for observable in observables) ** 2


def stated_motion(track: Track, observables: Sequence[Observable]) -> Motion:
    speed_m_s = float(np.hypot(*track.velocity_m_s))
    feigned_m_s = feigned_share(track, observables) * speed_m_s
    bound_m_s = radius95_m(track.velocity_m2_s2 + feigned_m_s**2 * np.eye(2))
    useful = bound_m_s < max(USEFUL_M_S, USEFUL_SPEED_SHARE * speed_m_s)

    # The fading gives a speed that needs no heading. It is the better one while the heading is in doubt.
    speeds = [(speed_m_s, bound_m_s)]
    runs = [run for observable in observables for run in observable.runs]
    if runs and (fading := max(runs, key=lambda run: run.at_s).speed):
        speeds.append((fading.speed_m_s, LINE_SIGMAS * fading.sigma_m_s))
    speed_m_s, speed95_m_s = min(speeds, key=lambda speed: speed[1])
    return Motion(speed_m_s, speed95_m_s, track.velocity_m_s if useful else None, bound_m_s)
