"""What the tracker knows at one instant."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fusion.observable import Propagation


def least_speed_m_s(velocity_m_s: np.ndarray, covariance: np.ndarray) -> float:
    """The speed, less three sigmas of the velocity."""
    return max(0.0, float(np.hypot(*velocity_m_s) - 3 * np.sqrt(abs(np.trace(covariance)))))


@dataclass(frozen=True, slots=True, kw_only=True)
class Track:
    at_s: float
    stations_hz: Sequence[float]  # those whose ranges count
    propagation: Propagation
    diffuse: float  # the share of the first paths' power that is no direct ray's
    clock_rate: float  # of the mobile's clock against the reference's
    steady_since_s: float  # the clocks' offset has had no step after this time
    stalled_s: float  # when a host last stalled, so that time may have passed uncounted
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
