"""One station's delay over time, with no site and no position."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion.measurement import ChannelMeasurement

# Physics:
RATE_SIGMA = 100e-6  # of two plain crystals, before it is measured
DRIFT_PER_S = 0.1e-6  # of a crystal that is warming up
LEAST_SIGMA_S = 0.3e-9  # the estimator's own bias on a real station, which does not average away


@dataclass(frozen=True, slots=True)
class DelayCurve:
    at_s: float
    delay_s: float
    sigma_s: float
    rate: float | None  # None: one measurement has no slope
    rate_sigma: float | None
    residuals_s: np.ndarray


def fit_curve(measurements: Sequence[ChannelMeasurement]) -> DelayCurve:
    """A parabola through the measurements of one clock, stated at their weighted mean time."""
    times_s, delays_s, sigmas_s = np.array([(m.at_s, m.delay_s, m.sigma_s) for m in measurements]).T
    sigmas_s = np.hypot(sigmas_s, LEAST_SIGMA_S)
    at_s, base_s = (float(np.average(values, weights=sigmas_s**-2)) for values in (times_s, delays_s))
    design = np.vander(times_s - at_s, 3, increasing=True) * (1, 1, 0.5)
    prior = np.diag([0, RATE_SIGMA**-2, DRIFT_PER_S**-2])
    weighted = design.T / sigmas_s**2
    covariance = np.linalg.inv(weighted @ design + prior)
    solution = covariance @ weighted @ (delays_s - base_s)
    residuals_s = delays_s - base_s - design @ solution
    excess = max(1.0, float(np.sum((residuals_s / sigmas_s) ** 2)) / max(1, len(times_s) - 2))
    sigma_s, rate_sigma, _ = np.sqrt(excess * covariance.diagonal()).tolist()
    phase_residual_s = float(np.median([m.phase_residual_s for m in measurements]))
    slope: tuple[float | None, float | None] = (
        (float(solution[1]), rate_sigma) if len(times_s) > 1 else (None, None)
    )
    return DelayCurve(
        at_s,
        base_s + float(solution[0]),
        float(math.hypot(sigma_s, phase_residual_s, LEAST_SIGMA_S)),
        *slope,
        residuals_s,
    )
