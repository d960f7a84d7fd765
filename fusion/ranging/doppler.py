"""The Doppler shift of the first path, and how far it can be believed.

The echoes' shifts lie on both sides of zero, so they pull a measured shift towards it. A direct ray does not
fade. So the more the first path still fades once the other delays are held down, the less of it is direct.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion.measurement import ChannelMeasurement
from fusion.observable import RangeRate
from fusion.signals import BURST_S, TINY
from fusion.site import RADIO_SPEED_M_S

# Physics:
SHOWING_M = 1.0  # a run with less travel cannot show how deeply a path fades
FULL_RUN_S = 0.2
LEAST_M_S = 0.15  # a plain crystal's frequency wanders this far within a run
# Tuned on simulations:
# The first path's fading is measured as a share of what it would be with no direct ray.
DIRECT_FADING_SHARE = 0.75  # at or below this, the first path is a direct ray
DIFFUSE_FADING_SHARE = 0.95  # at or above this, it is only the earliest of the echoes
DOPPLER_SCALES = (0.85, 0.15)  # the share of the true shift that shows in those two cases
ERROR_BY_FADING = 0.55  # the shift's error, as a share of the rate at which the first path fades
USUAL_RUNS = 6.0  # a direct ray is assumed at first, as firmly as this many runs would show one
MEMORY_RUNS = 100.0
BURST_ERROR_BY_SPEED = 1.3


@dataclass(frozen=True, slots=True)
class RayChanges:
    """How fast the first ray changed in one run, in metres of carrier a second."""

    phase_m_s: float
    amplitude_m_s: float  # RMS, over the RMS amplitude
    log_amplitude_m_s: float  # RMS


def ray_changes(rays: np.ndarray, waves_m: np.ndarray, spans_s: np.ndarray) -> list[RayChanges]:
    """`rays` holds the first path's complex amplitude, by run and at even steps through the run."""
    radian_m_s = waves_m / (2 * np.pi) * rays.shape[1] / spans_s  # a change of one radian in each step
    amplitudes = np.abs(rays) + TINY
    steps = rays[:, 1:] * rays[:, :-1].conj()
    # In a fade the phase is that of the echoes, so a weak step counts for less.
    weights = np.minimum(np.abs(steps), 0.5 * np.abs(steps).mean(axis=1, keepdims=True)) + TINY
    phase = np.average(np.angle(steps), axis=1, weights=weights)
    amplitude = np.sqrt(np.mean(np.diff(amplitudes) ** 2, axis=1) / np.mean(amplitudes**2, axis=1))
    log_amplitude = np.sqrt(np.mean(np.diff(np.log(amplitudes)) ** 2, axis=1))
    return [RayChanges(*row) for row in (radian_m_s * [phase, amplitude, log_amplitude]).T.tolist()]


class Doppler:
    """One for all of a mobile's stations, since they meet the same surroundings."""

    def __init__(self) -> None:
        self._fading_share = DIRECT_FADING_SHARE
        self._runs = USUAL_RUNS
        self.richness = 1.0  # of the echoes, as the surroundings show it

    @property
    def diffuse(self) -> float:
        """From 0 where the first path is a steady ray, to 1 where it is only the earliest of the echoes."""
        seen = float(np.interp(self._fading_share, (DIRECT_FADING_SHARE, DIFFUSE_FADING_SHARE), (0, 1)))
        # Near walls cannot be told from the first path, so its fading then says nothing of a direct ray.
        return self.richness * seen

    def measure(
        self, measurements: Sequence[ChannelMeasurement], rays: np.ndarray, speeds_m_s: Sequence[float | None]
    ) -> list[RangeRate | None]:
        """One for each run whose speed is known, since the speed sizes the error."""
        waves_m = RADIO_SPEED_M_S / np.array([m.station_hz for m in measurements])
        spans_s = np.array([m.snapshots.span_s for m in measurements])
        return [
            None if speed_m_s is None else self._range_rate(measurement, changes, speed_m_s)
            for measurement, changes, speed_m_s in zip(
                measurements, ray_changes(rays, waves_m, spans_s), speeds_m_s, strict=True
            )
        ]

    def _range_rate(
        self, measurement: ChannelMeasurement, changes: RayChanges, speed_m_s: float
    ) -> RangeRate:
        run = measurement.snapshots
        if speed_m_s * run.span_s > SHOWING_M:
            self._runs = min(self._runs + 1, MEMORY_RUNS)
            fading_share = min(2 * changes.amplitude_m_s / speed_m_s, 2.0)
            self._fading_share += (fading_share - self._fading_share) / self._runs

        shortness = max(1.0, FULL_RUN_S / run.span_s)
        if run.span_s < BURST_S:
            # The shift of a single instant is as much the echoes' as the first ray's.
            variance_m2_s2 = (BURST_ERROR_BY_SPEED * speed_m_s) ** 2
        else:
            variance_m2_s2 = shortness * (ERROR_BY_FADING * changes.log_amplitude_m_s) ** 2
        scale = float(np.interp(self.diffuse, (0, 1), DOPPLER_SCALES))
        rate_m_s = -RADIO_SPEED_M_S / measurement.station_hz * run.frequency_hz - changes.phase_m_s
        return RangeRate(run.at_s, rate_m_s, variance_m2_s2 + LEAST_M_S**2, scale)
