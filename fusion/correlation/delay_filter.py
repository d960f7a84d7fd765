"""A Kalman filter of the clocks' rate and each station's mean delay.

It says where to cut the next windows.
"""

from collections.abc import Sequence

import numpy as np

# Physics:
RATE_WALK = 0.05e-6  # per root second: a plain crystal in a draught
MOTION_S2_S = 0.1e-6**2  # a station's delay moves by 30 m in a second
# Design:
UNKNOWN_S = 1e-4  # the sigma of a delay that starts anew

_RATE, _DELAYS = 0, slice(1, None)


class DelayFilter:
    def __init__(self, at_s: float, rate: float, rate_variance: float) -> None:
        self.at_s = at_s
        self._x = np.array([rate])
        self._p = np.array([[rate_variance]])
        self._indices: dict[float, int] = {}  # of each station in the state

    @property
    def rate(self) -> float:
        return float(self._x[_RATE])

    @property
    def rate_variance(self) -> float:
        return float(self._p[_RATE, _RATE])

    def delays_s(self, stations_hz: Sequence[float], at_s: float | np.ndarray) -> np.ndarray:
        return self._x[[self._indices[hz] for hz in stations_hz]] + self.rate * (at_s - self.at_s)

    def variances_s2(self, stations_hz: Sequence[float]) -> np.ndarray:
        return self._p.diagonal()[[self._indices[hz] for hz in stations_hz]]

    def advance(self, at_s: float) -> None:
        dt_s, p = at_s - self.at_s, self._p
        self._x[_DELAYS] += self.rate * dt_s
        p[_DELAYS] += dt_s * p[_RATE]
        p[:, _DELAYS] += dt_s * p[:, _RATE, None]
        p[_DELAYS, _DELAYS] += MOTION_S2_S * abs(dt_s) * np.eye(len(p) - 1)
        p[_RATE, _RATE] += RATE_WALK**2 * abs(dt_s)
        self.at_s = at_s

    def restart(self, station_hz: float, at_s: float, delay_s: float) -> None:
        index = self._indices.setdefault(station_hz, len(self._x))
        if index == len(self._x):
            self._x, self._p = np.pad(self._x, (0, 1)), np.pad(self._p, (0, 1))
        self._x[index] = delay_s + self.rate * (self.at_s - at_s)
        self._p[index] = self._p[:, index] = 0
        self._p[index, index] = UNKNOWN_S**2

    def step(self, step_s: float, sigma_s: float, rate_sigma: float) -> None:
        """All delays have jumped together."""
        self._x[_DELAYS] += step_s
        self._p[_DELAYS, _DELAYS] += sigma_s**2
        self._p[_RATE, _RATE] += rate_sigma**2

    def update(self, station_hz: float, at_s: float, delay_s: float, variance_s2: float) -> None:
        index, dt_s = self._indices[station_hz], at_s - self.at_s
        covariances = self._p[index] + dt_s * self._p[_RATE]  # of this delay with each state
        gain = covariances / (covariances[index] + dt_s * covariances[_RATE] + variance_s2)
        self._x += gain * (delay_s - self._x[index] - dt_s * self.rate)
        self._p -= np.outer(covariances, gain)
