"""A run's observable where one ray dominates: the cross-spectrum's slope, and the carrier's phase."""

import math

from fusion.observation import ChannelMeasurement, Delay, Motion, Phase
from fusion.ranging.fading import DRIVING_M_S, Fading
from fusion.site import RADIO_SPEED_M_S

# Fitted by benchmarks/fit.py:
LEAST_DELAY_M, LEAST_PHASE_M, LEAST_DOPPLER_M_S = 0.02, 0.01, 0.04
HIDDEN_NOISES = 9.0  # times the noise of a squared spread: what a burst may hide
ECHO_CORRELATION = 1.5  # runs over which an echo's effect on the carrier lasts
# A second transmitter on the frequency curves the cross-spectrum's phase, and shifts the carrier for long.
RESIDUAL_PHASE, RESIDUAL_DOPPLER_PER_S = 0.01, 0.03  # of the phase residual


def sloped_delay(o: ChannelMeasurement, longest: ChannelMeasurement, fading: Fading, echo_m2: float) -> Delay:
    # A few windows cannot show how an echo swings the delay. Judge a short run by its station's longest.
    sigma_s = o.sigma_s
    if 2 * o.windows < longest.windows:
        sigma_s = max(sigma_s, longest.sigma_s * math.sqrt(longest.windows / o.windows))
    # An echo's error swings about zero as fast as the amplitude does, and so partly cancels in a run.
    swings = fading.dominated * o.snapshots.span_s * math.sqrt(fading.fading_rate_hz2 / (fading.depth + 1e-4))
    noise_m2 = (RADIO_SPEED_M_S * sigma_s) ** 2 + LEAST_DELAY_M**2
    # Fading that a burst hides is new in each burst, so it counts as noise and not as a lasting error.
    noise_m2 += fading.unseen_share * HIDDEN_NOISES * RADIO_SPEED_M_S**2 * o.snapshots.noise_s2
    return Delay(RADIO_SPEED_M_S * o.delay_s, noise_m2, echo_m2 / 2 / (1 + swings + 8 * swings**2))


def carrier_motion(o: ChannelMeasurement, fading: Fading) -> Motion | None:
    if (carrier := o.carrier) is None:
        return None
    wave_m, phase_residual_m = fading.wave_m, RADIO_SPEED_M_S * o.phase_residual_s
    phase_m2 = (
        (wave_m * carrier.phase_sigma_cycles) ** 2
        + LEAST_PHASE_M**2
        + (RESIDUAL_PHASE * phase_residual_m) ** 2
    )
    phase_m2 += ECHO_CORRELATION * (wave_m / (2 * math.pi)) ** 2 * fading.depth
    rate_m2_s2 = (wave_m * carrier.frequency_sigma_hz) ** 2 + (RESIDUAL_DOPPLER_PER_S * phase_residual_m) ** 2
    rate_m2_s2 += LEAST_DOPPLER_M_S**2 + ECHO_CORRELATION * wave_m**2 * fading.fading_rate_hz2
    rate_m2_s2 += fading.unseen_share * DRIVING_M_S**2
    phase = Phase(-wave_m * carrier.phase_cycles, phase_m2, carrier.arc)
    return Motion(carrier.at_s, -wave_m * carrier.frequency_hz, rate_m2_s2, 1.0, phase)
