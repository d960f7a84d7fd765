"""Measure runs in metres, by the estimator that their signal calls for.

Where one ray dominates, the range is the slope of the cross-spectrum's phase, and the carrier gives its rate.
Among echoes, the range is the shift at which the run fits the station's power delay profile, and the rate is
the Doppler shift of the first path. A minimum-variance combiner holds the later paths down, and the turning
of what is left is the shift. Echoes that come too soon to be held down make that path fade, and the faster it
fades, the less sure is its shift.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion.channel import RADIO_SPEED_M_S, SHORT_RUN_S, TINY
from fusion.measurement import ChannelMeasurement
from fusion.observable import AMONG_ECHOES, CarrierPhase, Propagation, RangeRate, Run
from fusion.ranging.channel_fit import ChannelFits
from fusion.ranging.multipath import DRIVING_M_S, Fading, Pace

# Physics:
WALKING_M_S = 1.5  # at a lower speed, noise and traffic fade a path as much as the motion does
FULL_RUN_S = 0.2
LEAST_M_S = 0.15  # a plain crystal's frequency wanders this far within a run
# Tuned on simulations:
LEAST_DOPPLER_M_S = 0.04
HIDDEN_NOISES = 9.0  # a short run may hide a squared delay spread of this many times its noise
ERROR_BY_FADING = 0.4  # the shift's error, as a share of the rate at which the first path fades
UNSTEADINESS = (
    0.6  # a shift loses this many nepers of the motion if its path fades as fast as the mobile goes
)
LATENESS = 0.27  # of the delay spread: how far one set of scatterers moves the point that is matched
MATCH_INFLATION = 1.5  # of a match's variance, because the profile that it fits is only an estimate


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
        steadiness = 1.0
        if run.span_s < SHORT_RUN_S:
            # A short run does not fade. The shift of an instant is the difference of two rays' own.
            variance_m2_s2 = 2 * stir_m_s**2
        else:
            shortness = max(1.0, FULL_RUN_S / run.span_s)
            variance_m2_s2 = shortness * (ERROR_BY_FADING * radian_m_s * fade_rad) ** 2
            # A path that fades as fast as the mobile drives is mostly echoes, whose shifts cancel.
            steadiness = math.exp(
                -((radian_m_s * fade_rad) ** 2) * UNSTEADINESS / (stir_m_s**2 + WALKING_M_S**2)
            )
        rates.append(RangeRate(run.at_s, rate_m_s, variance_m2_s2 + LEAST_M_S**2, 1.0, steadiness=steadiness))
    return rates


@dataclass(frozen=True, slots=True)
class Estimate:
    propagation: Propagation
    range_m: float
    noise_m2: float
    echo_m2: float
    range_rate: RangeRate | None
    lateness_m: float = 0.0


@dataclass(frozen=True, slots=True)
class Expectation:
    """What a station's earlier runs say of its next one. Delays count from the tracked range."""

    covariance: np.ndarray
    mean_m: float
    spread_m: float
    first_m: float


def clock_drift_m(measurement: ChannelMeasurement) -> float:
    """What the clocks add between the middle of a run, for which its snapshots stand, and its stated time."""
    return RADIO_SPEED_M_S * measurement.rate * (measurement.at_s - measurement.snapshots.at_s)


def mean_range_m(measurement: ChannelMeasurement) -> float:
    """The range that the slope of the cross-spectrum's phase gives, at the middle of the run."""
    return RADIO_SPEED_M_S * measurement.delay_s - clock_drift_m(measurement)


def matched_estimates(
    measurements: Sequence[ChannelMeasurement],
    fits: ChannelFits,
    expected: Sequence[Expectation],
    stirs_m_s: Sequence[float | None],
) -> list[Estimate]:
    """Of runs among echoes. Each sequence has one item for each run."""
    covariances = np.array([e.covariance for e in expected])
    spreads_m = np.array([e.spread_m for e in expected])
    near_m = np.array([mean_range_m(m) - e.mean_m for m, e in zip(measurements, expected, strict=True)])
    matches = fits.match(covariances, near_m, reach_m=3 * spreads_m + 30)
    rays = fits.first_rays(matches.ranges_m, covariances, np.array([e.first_m for e in expected]))

    ranges_m = matches.ranges_m + [clock_drift_m(m) for m in measurements]
    noises_m2 = matches.variances_m2 + 1.0
    echoes_m2 = MATCH_INFLATION * matches.variances_m2
    range_rates = first_path_range_rates(measurements, rays, stirs_m_s)
    lateness_m = LATENESS * spreads_m
    rows = zip(
        ranges_m.tolist(),
        noises_m2.tolist(),
        echoes_m2.tolist(),
        range_rates,
        lateness_m.tolist(),
        strict=True,
    )
    return [Estimate(AMONG_ECHOES, *row) for row in rows]


def run_of(measurement: ChannelMeasurement, estimate: Estimate, pace: Pace, anew: bool) -> Run:
    return Run(
        station_hz=measurement.station_hz,
        at_s=measurement.at_s,
        middle_s=measurement.snapshots.at_s,
        span_s=measurement.snapshots.span_s,
        clock=measurement.clock,
        tuning=measurement.tuning,
        range_m=estimate.range_m,
        noise_m2=estimate.noise_m2,
        echo_m2=estimate.echo_m2,
        lateness_m=estimate.lateness_m,
        range_rate=estimate.range_rate,
        shift_hz=measurement.snapshots.frequency_hz,
        stir_m_s=pace.stir_m_s,
        speed=pace.speed,
        propagation=estimate.propagation,
        anew=anew,
    )


def rough_ranges_m(measurements: Sequence[ChannelMeasurement]) -> dict[float, float]:
    """Each station's last mean delay, carried to the time of the last of all. A track starts from these."""
    last = measurements[-1]
    return {
        m.station_hz: RADIO_SPEED_M_S * (m.delay_s + last.rate * (last.at_s - m.at_s))
        for m in measurements
        if m.clock == last.clock
    }
