"""The Doppler shift of the first path, and how far it can be believed.

The echoes' shifts lie on both sides of zero, so they pull a measured shift towards it. The more the
first path still fades with the other delays held down, the less of it is a direct ray.
"""

import numpy as np

from fusion.observation import BURST_S, ChannelMeasurement, Motion

# Physics:
SHOWING_M = 1.0  # a run with less travel shows no depth of fading
FULL_RUN_S = 0.2
# Fitted by benchmarks/fit.py:
FADING = (0.75, 0.87, 0.95)  # the first path's, as a share of what it would be with no direct ray,
DOPPLER_SCALE = (0.92, 0.7, 0.1)  # gives the share of the true shift that shows,
DOUBT = (0.8, 1.6, 4.0)  # and a factor on its error,
BY_FADING, BY_SPEED = 0.3, 0.15  # which is made of these shares of the fading rate and of the speed
USUAL_FADING, USUAL_RUNS = 0.8, 6.0  # what is assumed at first, and how firmly
MEMORY_RUNS = 100.0
LEAST_M_S = 0.15
NOISE_M2_S2 = 0.005  # of a full run at 0 dB
BURST_SCALE, BURST_SPEED = 0.6, 1.3


class Doppler:
    def __init__(self) -> None:
        self._fading, self._runs = USUAL_FADING, USUAL_RUNS

    @property
    def no_direct_ray(self) -> float:
        """From 0 where the first path is a steady ray, to 1 where it is only the earliest of the echoes."""
        return float(np.interp(self._fading, (FADING[0], FADING[-1]), (0, 1)))

    def measure(self, o: ChannelMeasurement, ray: np.ndarray, wave_m: float, speed_m_s: float) -> Motion:
        """`ray` is the first path's amplitude at even steps through the run."""
        seen, amplitude = o.snapshots, np.abs(ray) + 1e-30
        radian_m_s = wave_m / (2 * np.pi) * len(ray) / seen.span_s  # for one radian a step
        changes = np.diff(amplitude)
        if speed_m_s * seen.span_s > SHOWING_M:
            change_m_s = (
                radian_m_s
                * float(changes @ changes / (amplitude @ amplitude) * len(ray) / len(changes)) ** 0.5
            )
            self._runs = min(self._runs + 1, MEMORY_RUNS)
            self._fading += (min(2 * change_m_s / speed_m_s, 2.0) - self._fading) / self._runs

        steps = ray[1:] * ray[:-1].conj()
        # In a fade the phase is the echoes'.
        weights = np.minimum(np.abs(steps), 0.5 * np.abs(steps).mean()) + 1e-30
        rate_m_s = -wave_m * seen.frequency_hz - radian_m_s * float(weights @ np.angle(steps) / weights.sum())
        fading_m2_s2 = radian_m_s**2 * float(np.mean(np.diff(np.log(amplitude)) ** 2))
        scale, doubt = (float(np.interp(self._fading, FADING, ends)) for ends in (DOPPLER_SCALE, DOUBT))
        short = max(1.0, FULL_RUN_S / seen.span_s)
        variance = short * doubt**2 * (BY_FADING**2 * fading_m2_s2 + (BY_SPEED * speed_m_s) ** 2)
        if seen.span_s < BURST_S:
            # One instant's shift is as much the echoes' as the ray's.
            scale, variance = BURST_SCALE, (BURST_SPEED * speed_m_s) ** 2
        return Motion(
            seen.at_s, rate_m_s, variance + short * LEAST_M_S**2 + short**3 * NOISE_M2_S2 / o.snr, scale, None
        )
