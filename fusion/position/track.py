"""What the tracker knows at one instant, and the speed and velocity that a fix states from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fusion.channel import TINY
from fusion.observable import Observable, Propagation
from fusion.position.solver import radius95_m

# Physics:
LINE_SIGMAS = 1.96  # hold 95 % in one dimension
# Tuned on simulations:
FEIGNED_SHARE = 0.45  # of the speed: without a direct ray, near scatterers feign a heading that is this wrong
# Design:
# A velocity is stated if its bound is under this share of its speed, or under this many metres a second.
USEFUL_SPEED_SHARE = 0.85
USEFUL_M_S = 6.0


def least_speed_m_s(velocity_m_s: np.ndarray, covariance: np.ndarray) -> float:
    """The speed, less three sigmas of the velocity."""
    return max(0.0, float(np.hypot(*velocity_m_s) - 3 * np.sqrt(abs(np.trace(covariance)))))


@dataclass(frozen=True, slots=True)
class Doppler:
    shift_hz: float
    sigma_hz: float


@dataclass(frozen=True, slots=True, kw_only=True)
class Track:
    at_s: float
    stations_hz: Sequence[float]  # those whose ranges count
    propagation: Propagation
    diffuse: float  # the share of the first paths' power that is no direct ray's
    fading_scale: float  # the speed that the fading shows, over the true one
    clock_rate: float  # of the mobile's clock against the reference's
    steady_since_s: float  # the clocks' offset has had no step after this time
    stalled_s: float  # when a host last stalled, so that time may have passed uncounted
    lag_m: float = 0.0  # one sigma, on each axis, of how far it trails the mobile because turns are rare
    # The range of every station of the site, with an unknown offset common to all. Then the way moved since
    # the track began, and the velocity, each to the east and the north.
    mean: np.ndarray
    covariance: np.ndarray

    @property
    def least_speed_m_s(self) -> float:
        return least_speed_m_s(self.velocity_m_s, self.velocity_m2_s2)

    def smoothed(self, mean: np.ndarray, covariance: np.ndarray) -> "Track":
        return replace(self, mean=mean, covariance=covariance)

    @property
    def ranges_m(self) -> np.ndarray:
        return self.mean[:-4]

    @property
    def ranges_m2(self) -> np.ndarray:
        return self.covariance[:-4, :-4]

    @property
    def moved_m(self) -> np.ndarray:
        return self.mean[-4:-2]

    @property
    def moved_m2(self) -> np.ndarray:
        return self.covariance[-4:-2, -4:-2]

    @property
    def velocity_m_s(self) -> np.ndarray:
        return self.mean[-2:]

    @property
    def velocity_m2_s2(self) -> np.ndarray:
        return self.covariance[-2:, -2:]


@dataclass(frozen=True, slots=True)
class Motion:
    speed_m_s: float
    speed95_m_s: float
    velocity_m_s: np.ndarray | None  # None while the heading is in doubt
    velocity95_m_s: float


def stated_motion(track: Track, observables: Sequence[Observable]) -> Motion:
    velocity_m_s, covariance = track.velocity_m_s, track.velocity_m2_s2
    length_m_s = float(np.hypot(*velocity_m_s))
    feigned_m_s = FEIGNED_SHARE * track.diffuse**2 * length_m_s if track.propagation.scattered else 0.0
    bound_m_s = radius95_m(covariance + feigned_m_s**2 * np.eye(2))
    useful = bound_m_s < max(USEFUL_M_S, USEFUL_SPEED_SHARE * length_m_s)

    # A doubt of the heading makes the mean velocity shorter than the speed, by an amount that is unsure.
    along_m2_s2 = velocity_m_s @ covariance @ velocity_m_s / (length_m_s**2 + TINY)
    shortened_m_s = float(np.sqrt(length_m_s**2 + np.trace(covariance) - along_m2_s2)) - length_m_s
    speeds = [(length_m_s, float(np.sqrt(along_m2_s2 + (3 * shortened_m_s) ** 2)))]
    # The fading gives a speed that needs no heading. It is the better one while the heading is in doubt.
    runs = [run for observable in observables for run in observable.runs]
    if runs and (fading := max(runs, key=lambda run: run.at_s).speed):
        speeds.append((fading.speed_m_s / track.fading_scale, fading.sigma_m_s))
    speed_m_s, sigma_m_s = min(speeds, key=lambda speed: speed[1])
    return Motion(speed_m_s, LINE_SIGMAS * sigma_m_s, velocity_m_s if useful else None, bound_m_s)
