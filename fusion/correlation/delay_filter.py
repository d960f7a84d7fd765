"""A Kalman filter of the clocks' rate and each station's mean delay: where to cut the next windows."""

import numpy as np

# Physics:
RATE_WALK = 0.05e-6  # per root second: a plain crystal in a draught
MOTION_S2_S = 0.1e-6**2  # a station's delay moves by 30 m in a second
# Design:
UNKNOWN_S = 1e-4


class DelayFilter:
    def __init__(self, stations: int, at_s: float, rate: float, rate_variance: float) -> None:
        self.at_s = at_s
        self._x, self._p = np.zeros(stations + 1), np.zeros((stations + 1, stations + 1))
        self._x[-1], self._p[-1, -1] = rate, rate_variance

    @property
    def rate(self) -> float:
        return float(self._x[-1])

    @property
    def rate_variance(self) -> float:
        return float(self._p[-1, -1])

    def delays_s(self, stations: list[int], at_s: float) -> np.ndarray:
        return self._x[stations] + self.rate * (at_s - self.at_s)

    def variance_s2(self, station: int) -> float:
        return float(self._p[station, station])

    def advance(self, at_s: float) -> None:
        dt_s, p = at_s - self.at_s, self._p
        self._x[:-1] += self.rate * dt_s
        p[:-1] += dt_s * p[-1]
        p[:, :-1] += dt_s * p[:, -1:]
        p[np.diag_indices(len(p) - 1)] += MOTION_S2_S * abs(dt_s)
        p[-1, -1] += RATE_WALK**2 * abs(dt_s)
        self.at_s = at_s

    def restart(self, station: int, at_s: float, delay_s: float) -> None:
        self._x[station] = delay_s + self.rate * (self.at_s - at_s)
        self._p[station] = self._p[:, station] = 0
        self._p[station, station] = UNKNOWN_S**2

    def step(self, step_s: float, variance_s2: float, rate_doubt: float) -> None:
        """All delays have jumped together."""
        self._x[:-1] += step_s
        self._p[:-1, :-1] += variance_s2
        self._p[-1, -1] += rate_doubt**2

    def update(self, station: int, at_s: float, delay_s: float, variance_s2: float) -> None:
        dt_s = at_s - self.at_s
        spread = self._p[station] + dt_s * self._p[-1]
        total_s2 = spread[station] + dt_s * spread[-1] + variance_s2
        self._x += spread * ((delay_s - self._x[station] - dt_s * self.rate) / total_s2)
        self._p -= np.outer(spread, spread / total_s2)
