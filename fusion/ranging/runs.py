"""Measure runs in metres, by the estimator that their signal calls for.

Where one ray dominates, the range is the slope of the cross-spectrum's phase, and the carrier gives its rate.
Among echoes, the range is the shift at which the run fits the station's power delay profile, and the rate is
the Doppler shift of the first path.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion.measurement import ChannelMeasurement
from fusion.observable import AMONG_ECHOES, Propagation, RangeRate, Run
from fusion.ranging.channel_fit import ChannelFits
from fusion.ranging.doppler import first_path_range_rates
from fusion.ranging.surroundings import Pace
from fusion.site import RADIO_SPEED_M_S

# Tuned on simulations:
MATCH_INFLATION = 2.0  # of a match's variance, because the profile that it fits is only an estimate


@dataclass(frozen=True, slots=True)
class Estimate:
    propagation: Propagation
    range_m: float
    noise_m2: float
    echo_m2: float
    range_rate: RangeRate | None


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
    rows = zip(ranges_m.tolist(), noises_m2.tolist(), echoes_m2.tolist(), range_rates, strict=True)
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
