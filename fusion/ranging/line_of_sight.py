"""A run's range and range rate where one ray dominates: the cross-spectrum's slope, and the carrier."""

import math

from fusion.measurement import ChannelMeasurement
from fusion.observable import CarrierPhase, RangeRate
from fusion.ranging.fading import DRIVING_M_S, Fading
from fusion.site import RADIO_SPEED_M_S

# Tuned on simulations:
LEAST_DOPPLER_M_S = 0.04
HIDDEN_NOISES = 9.0  # a short run may hide a squared delay spread of this many times its noise


def slope_noise_m2(measurement: ChannelMeasurement, longest: ChannelMeasurement, fading: Fading) -> float:
    """The noise of a run's slope. `longest` is the longest of the station's latest runs."""
    sigma_s = measurement.sigma_s
    if 2 * measurement.windows < longest.windows:
        # A few windows cannot show how far an echo swings the delay, but the longest run has shown it.
        sigma_s = max(sigma_s, longest.sigma_s * math.sqrt(longest.windows / measurement.windows))
    # Fading that a short run hides is new in each one, so it counts as noise.
    hidden_s2 = fading.unseen_share * HIDDEN_NOISES * measurement.snapshots.noise_s2
    return RADIO_SPEED_M_S**2 * (sigma_s**2 + hidden_s2)


def slope_echo_m2(measurement: ChannelMeasurement, fading: Fading, spread_m2: float) -> float:
    """The error that weak echoes give a run's slope. It swings about zero as fast as the amplitude does."""
    swings = 0.0
    if fading.dominated:
        swings = measurement.snapshots.span_s * math.sqrt(fading.fading_rate_hz2 / (fading.depth + 1e-4))
    return spread_m2 / 2 / (1 + swings + 8 * swings**2)


def carrier_range_rate(
    measurement: ChannelMeasurement, fading: Fading, echo_strength: float
) -> RangeRate | None:
    carrier, wave_m = measurement.carrier, fading.wave_m
    if carrier is None:
        return None

    # Weak echoes swing the phase, in radians, as far and as fast as they swing the amplitude.
    phase_m2 = (wave_m * carrier.phase_sigma_cycles) ** 2 + (wave_m / (2 * math.pi)) ** 2 * fading.depth
    rate_m2_s2 = (wave_m * carrier.frequency_sigma_hz) ** 2 + wave_m**2 * fading.fading_rate_hz2
    rate_m2_s2 += LEAST_DOPPLER_M_S**2
    rate_m2_s2 += fading.unseen_share * DRIVING_M_S**2

    phase = CarrierPhase(-wave_m * carrier.phase_cycles, phase_m2, carrier.arc)
    return RangeRate(carrier.at_s, -wave_m * carrier.frequency_hz, rate_m2_s2, echo_strength, phase)
