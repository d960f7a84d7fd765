"""A simulated dongle's clock, which can be read at any time and is the same in every process."""

import numpy as np

from hardware.sim.scenario import Listener

WARMING_S = 200.0
WANDER_HZ = np.geomspace(0.002, 4.0, 40)


class Crystal:
    def __init__(self, listener: Listener, seed: tuple[int, ...]) -> None:
        self._listener, rng = listener, np.random.default_rng(seed)
        # Tones whose sum has the spectrum of a rate that walks at random, with some white noise on top.
        self._hz = WANDER_HZ * rng.uniform(0.9, 1.1, len(WANDER_HZ))
        self._phases = rng.uniform(0, 2 * np.pi, len(WANDER_HZ))
        sizes = np.hypot(self._hz**-1.5, self._hz**-0.5)
        allan = np.sqrt(np.sum((2 * sizes * np.sin(np.pi * self._hz) ** 2) ** 2))
        self._sizes_s = sizes * 1e-9 * listener.wander_ppb / allan

    def fast_s(self, own_s: float) -> float:
        """How far its count is ahead of true time."""
        warmed_s = WARMING_S * (own_s + WARMING_S * np.expm1(-own_s / WARMING_S))
        steady_s = float(1e-6 * (self._listener.crystal_ppm * own_s + self._listener.drift_ppm_s * warmed_s))
        if not self._listener.wander_ppb:
            return steady_s
        return steady_s + float(self._sizes_s @ np.sin(2 * np.pi * self._hz * own_s + self._phases))
