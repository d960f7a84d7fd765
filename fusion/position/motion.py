"""The speed and the velocity that a fix states, with their 95 % bounds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion.observable import Observable
from fusion.position.solver import radius95_m
from fusion.position.track import Track

# Physics:
LINE_SIGMAS = 1.96  # hold 95 % in one dimension
# Tuned on simulations:
VELOCITY_INFLATION = 1.3  # of the filter's sigma among echoes, where it takes speeds to be independent
LASTING_M_S = 1.0  # a walker's heading is hard to see, so this much of a speed may point anywhere
# Design:
USEFUL_SPEED_SHARE = 0.85  # a velocity whose bound is a larger share of its speed says nothing,
USEFUL_M_S = 6.0  # unless the bound is as small as this


@dataclass(frozen=True, slots=True)
class Motion:
    speed_m_s: float
    speed95_m_s: float
    velocity_m_s: np.ndarray | None  # None while the heading is in doubt
    velocity95_m_s: float


def stated_motion(track: Track, observables: Sequence[Observable]) -> Motion:
    speed_m_s, covariance = float(np.hypot(*track.velocity_m_s)), track.velocity_m2_s2
    if track.among_echoes:
        lasting_m_s = min(LASTING_M_S, speed_m_s)
        covariance = VELOCITY_INFLATION**2 * covariance + lasting_m_s**2 * np.eye(2)
    bound_m_s = radius95_m(covariance)
    useful = bound_m_s < max(USEFUL_M_S, USEFUL_SPEED_SHARE * speed_m_s)

    # The fading gives a speed that needs no heading. It is the better one while the heading is in doubt.
    speeds = [(speed_m_s, bound_m_s)]
    runs = [run for observable in observables for run in observable.runs]
    if runs and (fading := max(runs, key=lambda run: run.at_s).speed):
        speeds.append((fading.speed_m_s, LINE_SIGMAS * fading.sigma_m_s))
    speed_m_s, speed95_m_s = min(speeds, key=lambda speed: speed[1])
    return Motion(speed_m_s, speed95_m_s, track.velocity_m_s if useful else None, bound_m_s)
