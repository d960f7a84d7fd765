"""Where a simulated receiver is at each moment."""

import numpy as np
import pymap3d

from hardware.sim.scenario import Listener

STEP_S = 0.005  # a straight line over this is good to a millimetre in a hard turn


def shifted(lat: float, lon: float, east_m: float, north_m: float) -> tuple[float, float]:
    if east_m == north_m == 0:
        return lat, lon
    new_lat, new_lon, _ = pymap3d.enu2geodetic(east_m, north_m, 0.0, lat, lon, 0.0)
    return float(new_lat), float(new_lon)


def ecef_m(lat: float, lon: float, height_m: float) -> np.ndarray:
    return np.array(pymap3d.geodetic2ecef(lat, lon, height_m))


class Route:
    """After its last waypoint a receiver goes straight on."""

    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        points = sorted((w.at_s, w.speed_m_s, w.heading_deg) for w in listener.route) or [(0.0, 0.0, 0.0)]
        at_s, speed_m_s, heading_deg = np.array(points).T
        self._times_s = np.arange(0, at_s[-1] + 2 * STEP_S, STEP_S)
        heading = np.radians(np.interp(self._times_s, at_s, heading_deg))
        # East is the real part and north the imaginary.
        self._velocity = np.interp(self._times_s, at_s, speed_m_s) * 1j * np.exp(-1j * heading)
        steps = (self._velocity[1:] + self._velocity[:-1]) * (STEP_S / 2)
        self._track = np.concatenate([[0], np.cumsum(steps)])
        self._odometer_m = np.concatenate([[0], np.cumsum(np.abs(steps))])

    def odometer_m(self, at_s: float) -> float:
        beyond_s = max(0.0, at_s - self._times_s[-1])
        return float(np.interp(at_s, self._times_s, self._odometer_m) + beyond_s * abs(self._velocity[-1]))

    def moved_m(self, at_s: float) -> complex:
        return complex(self._moved_m(np.asarray(at_s)))

    def after_m(self, odometer_m: float) -> complex:
        """Where it is after travelling this far."""
        beyond_m = max(0.0, odometer_m - self._odometer_m[-1])
        heading = self._velocity[-1] / (abs(self._velocity[-1]) + 1e-12)
        return complex(np.interp(odometer_m, self._odometer_m, self._track) + beyond_m * heading)

    def velocity_m_s(self, at_s: float) -> tuple[float, float]:
        velocity = complex(np.interp(at_s, self._times_s, self._velocity))
        return velocity.real, velocity.imag

    def place(self, at_s: float) -> tuple[float, float]:
        moved = self.moved_m(at_s)
        return shifted(self._listener.lat, self._listener.lon, moved.real, moved.imag)

    def places(self, times_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved = self._moved_m(times_s)
        return pymap3d.enu2geodetic(
            moved.real, moved.imag, 0 * times_s, self._listener.lat, self._listener.lon, 0.0
        )[:2]

    def _moved_m(self, times_s: np.ndarray) -> np.ndarray:
        beyond_s = np.maximum(0.0, times_s - self._times_s[-1])
        return np.interp(times_s, self._times_s, self._track) + beyond_s * self._velocity[-1]

    def ecef_m(self, at_s: float) -> np.ndarray:
        return ecef_m(*self.place(at_s), self._listener.height_m)
