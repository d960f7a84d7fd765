"""The Doppler shift of the first path of runs among echoes.

A minimum-variance combiner holds the later paths down, and the turning of what is left is the shift. Echoes
that come too soon to be held down make that path fade, and the faster it fades, the less sure is its shift.
"""

from collections.abc import Sequence

import numpy as np

from fusion.measurement import ChannelMeasurement
from fusion.observable import RangeRate
from fusion.signals import SHORT_RUN_S, TINY
from fusion.site import RADIO_SPEED_M_S

# Physics:
FULL_RUN_S = 0.2
LEAST_M_S = 0.15  # a plain crystal's frequency wanders this far within a run
# Tuned on simulations:
ERROR_BY_FADING = 0.4  # the shift's error, as a share of the rate at which the first path fades
SHORT_ERROR_BY_SPEED = 1.3


def turning_rad(rays: np.ndarray) -> np.ndarray:
    """The mean turn from one step to the next. `rays` holds complex amplitudes, by run and step."""
    steps = rays[:, 1:] * rays[:, :-1].conj()
    # In a fade the phase is that of the echoes, so a weak step counts for less.
    weights = np.minimum(np.abs(steps), 0.5 * np.abs(steps).mean(axis=1, keepdims=True)) + TINY
    return np.average(np.angle(steps), axis=1, weights=weights)


def fading_rad(rays: np.ndarray) -> np.ndarray:
    """The RMS change of the amplitude's logarithm in one step. Echoes turn the phase by as much."""
    return np.sqrt(np.mean(np.diff(np.log(np.abs(rays) + TINY)) ** 2, axis=1))


def first_path_range_rates(
    measurements: Sequence[ChannelMeasurement], rays: np.ndarray, stirs_m_s: Sequence[float | None]
) -> list[RangeRate | None]:
    """`rays` holds the first path's complex amplitude, by run and at even steps through the run.

    `stirs_m_s` is how fast the echoes change. A run gets no rate while that is unknown.
    """
    rates: list[RangeRate | None] = []
    for measurement, turn_rad, fade_rad, stir_m_s in zip(
        measurements, turning_rad(rays).tolist(), fading_rad(rays).tolist(), stirs_m_s, strict=True
    ):
        if stir_m_s is None:
            rates.append(None)
            continue
        run, wave_m = measurement.snapshots, RADIO_SPEED_M_S / measurement.station_hz
        radian_m_s = wave_m / (2 * np.pi) * rays.shape[1] / run.span_s  # one radian in each step
        rate_m_s = -wave_m * run.frequency_hz - radian_m_s * turn_rad
        if run.span_s < SHORT_RUN_S:
            # A short run does not fade. The shift of an instant is as much the echoes' as the first ray's.
            variance_m2_s2 = (SHORT_ERROR_BY_SPEED * stir_m_s) ** 2
        else:
            shortness = max(1.0, FULL_RUN_S / run.span_s)
            variance_m2_s2 = shortness * (ERROR_BY_FADING * radian_m_s * fade_rad) ** 2
        rates.append(RangeRate(run.at_s, rate_m_s, variance_m2_s2 + LEAST_M_S**2, echo_strength=1.0))
    return rates
