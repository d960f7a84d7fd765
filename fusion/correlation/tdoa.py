"""The time difference of arrival, from the slope of the cross-spectrum's phase.

Each window gives a delay. A run fits a line through those, and one through the carrier's phase. For the
command `tdoa`, a parabola joins the runs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion.channel import BANDS, TINY, phasor
from fusion.correlation.cross_spectra import BINS, CrossSpectra
from fusion.correlation.interference import PASSBAND, noise_floor
from fusion.measurement import ChannelMeasurement, MeanSpectrum
from receiver import fft

# Physics:
SEARCH_SIZE = 128  # steps of 2.4 µs, from which Newton's method converges on any FM signal
DETECTION = 18.0  # peak power over its mean without a signal; noise passes once in a million windows
WORST_SIGMA_S = 3e-6  # past this a window may sit on the wrong peak
OUTLIER_S = 4e-6  # from the median: wider than an echo swings a delay, narrower than a wrong peak
RATE_SIGMA = 100e-6  # of two plain crystals, before it is measured
DRIFT_PER_S = 0.1e-6  # of a crystal that is warming up
LEAST_SIGMA_S = 0.3e-9  # the estimator's own bias on a real station, which does not average away
# Tuned on simulations:
LINE_RATIO = 10.0  # a band this far over its neighbours is a spur, a bare carrier or a pilot
SLIP_RAD = 1.2  # a larger turn between two windows shows a deep fade, in which a cycle may be lost

_NEIGHBOURS = np.clip(np.arange(BANDS)[:, None] + np.arange(-3, 4), 0, BANDS - 1)


@dataclass(frozen=True, slots=True)
class WindowDelays:
    """Shape: station, window."""

    delay_s: np.ndarray  # beyond the predicted one
    variance_s2: np.ndarray
    information: np.ndarray  # what the programme offers, whatever the mobile's fading
    gain: np.ndarray  # complex: the mobile's signal over the reference's
    phase_variance: np.ndarray  # rad²
    valid: np.ndarray
    weights: np.ndarray  # station, band


def band_weights(spectra: CrossSpectra) -> np.ndarray:
    """Weights on the cross-spectrum that give each band's phase the weight γ²/(1−γ²)."""
    windows = spectra.cross.shape[1]
    total = (spectra.reference_power * spectra.mobile_power.astype(float)).mean(axis=1) + TINY
    shared = (np.abs(spectra.cross).astype(float) ** 2).mean(axis=1)
    # Unrelated noise shows a coherence of 1/BINS. Leave a margin, or empty bands add their noise.
    chance = total / BINS * (1 + 2.0 / np.sqrt(windows) * (1 - shared / total))
    signal = np.sqrt(np.maximum(shared - chance, 0) / (1 - 1 / BINS))
    level = np.sqrt(total)
    noise = np.maximum(level - signal, 1e-6 * level)
    # One band's estimate of its noise is rough, so the median band's is used unless it is plainly higher.
    typical = np.sort(noise, axis=1)[:, BANDS // 2, None]
    noise = np.maximum(typical, noise / (1 + 0.6 / np.sqrt(windows)))
    weights = signal / (noise * (noise + 2 * signal))

    lines = level > LINE_RATIO * np.sort(level[:, _NEIGHBOURS], axis=2)[:, :, 3]
    weights[lines[:, _NEIGHBOURS[:, 2:5]].any(axis=2)] = 0
    return weights


def fit_delays(spectra: CrossSpectra, bands_hz: np.ndarray) -> WindowDelays:
    weights = band_weights(spectra)
    # Scaled so that single precision holds whatever the recording's units are.
    weights /= (weights * np.abs(spectra.cross).mean(axis=1)).sum(axis=1, keepdims=True) + TINY
    g = weights[:, None, :]
    weighted = (spectra.cross * g).astype(np.complex64)
    peak = np.abs(fft.ifft(weighted, SEARCH_SIZE)).argmax(axis=2)
    step_s = 1 / (SEARCH_SIZE * (bands_hz[1] - bands_hz[0]))
    delay_s = ((peak + SEARCH_SIZE // 2) % SEARCH_SIZE - SEARCH_SIZE // 2) * step_s

    # Two steps of Newton's method climb to the top of the correlation's peak.
    omega = 2 * np.pi * bands_hz
    powers = np.array([np.ones(BANDS), omega, omega**2]).T
    for _ in range(2):
        # The intercept is free because two dongles share no carrier phase.
        moments = (weighted * phasor(delay_s[..., None] * bands_hz)) @ powers
        total = moments[..., 0] + TINY
        first, second = moments[..., 1] / total, moments[..., 2] / total
        spread = np.maximum(second.real - first.real**2, 1.0)  # (2πβ)²
        change_s = np.clip(-first.imag / spread, -2 * step_s, 2 * step_s)
        delay_s = delay_s + change_s
    total = total * np.exp(1j * first.real * change_s)

    # The delay's variance is the noise's lever on the slope, over the square of the peak's curvature.
    strength = np.abs(total)
    both = spectra.reference_power * g**2 * spectra.mobile_power
    noise = np.maximum(both - np.abs(weighted) ** 2, 1e-7 * both) @ powers / (2 * (BINS - 1))
    mean = first.real
    curvature = strength * spread
    variance_s2 = np.abs(noise[..., 2] - 2 * mean * noise[..., 1] + mean**2 * noise[..., 0]) / curvature**2
    reference = (spectra.reference_power * g).sum(axis=2) + TINY
    valid = (strength**2 > DETECTION / BINS * both.sum(axis=2) + TINY) & (variance_s2 < WORST_SIGMA_S**2)
    phase_variance = noise[..., 0] / strength**2 + mean**2 * variance_s2
    return WindowDelays(
        delay_s, variance_s2, spread * reference, total / reference, phase_variance, valid, weights
    )


@dataclass(frozen=True, slots=True)
class Lines:
    """A weighted straight line through each row."""

    at_s: np.ndarray
    value: np.ndarray
    value_variance: np.ndarray
    slope: np.ndarray
    slope_variance: np.ndarray


def fit_lines(times_s: np.ndarray, values: np.ndarray, weights: np.ndarray, variances: np.ndarray) -> Lines:
    """Fit each row of `values`.

    The lines' variances grow where the scatter is more than `variances` explain.
    """
    share = weights / (weights.sum(axis=1, keepdims=True) + TINY)
    at_s = share @ times_s
    value = (share * values).sum(axis=1)
    from_s = times_s - at_s[:, None]
    spread = (share * from_s**2).sum(axis=1)
    lever = share * from_s / (spread[:, None] + 1e-12)
    slope = (lever * values).sum(axis=1)
    residuals2 = (values - value[:, None] - slope[:, None] * from_s) ** 2
    count = (weights > 0).sum(axis=1)
    scatter = (share * residuals2).sum(axis=1) * count / np.maximum(count - 2, 1)
    excess = np.maximum(1, scatter / ((share * variances).sum(axis=1) + TINY) * (count > 3))
    slope_variance = np.where(count > 1, (lever**2 * variances).sum(axis=1) * excess, np.inf)
    return Lines(at_s, value, (share**2 * variances).sum(axis=1) * excess, slope, slope_variance)


def agreeing(fit: WindowDelays, tolerance_s: float) -> np.ndarray:
    """The valid windows near the weighted median of their station."""
    rows = np.arange(len(fit.valid))[:, None]
    order = fit.delay_s.argsort(axis=1)
    below = (fit.information * fit.valid)[rows, order].cumsum(axis=1)
    middle = (below >= below[:, -1:] / 2).argmax(axis=1)[:, None]
    median_s = fit.delay_s[rows, order[rows, middle]]
    return fit.valid & (np.abs(fit.delay_s - median_s) < tolerance_s + 4 * np.sqrt(fit.variance_s2))


def delay_lines(times_s: np.ndarray, fit: WindowDelays, kept: np.ndarray) -> Lines:
    # Weighting by the mobile's own SNR would keep an echo's bias from averaging to zero.
    return fit_lines(times_s, fit.delay_s, fit.information * kept, fit.variance_s2 * kept)


@dataclass(frozen=True, slots=True)
class CarrierFit:
    phase: Lines  # in cycles, beyond the predicted turning
    steady: np.ndarray  # no cycle can have been lost
    cycles: np.ndarray  # station, window: unwrapped
    kept: np.ndarray  # station, window: those that were fitted
    times_s: np.ndarray  # of the windows


def fit_carriers(
    times_s: np.ndarray, gains: np.ndarray, variances: np.ndarray, kept: np.ndarray
) -> CarrierFit:
    """A line through the unwrapped phase of `gains`, which like the other arrays is by station and window."""
    rows, columns = np.arange(len(kept))[:, None], np.arange(kept.shape[1])
    units = gains / (np.abs(gains) + TINY) * kept
    turning = np.angle((units[:, 1:] * units[:, :-1].conj()).sum(axis=1))[:, None] * columns
    # A window without a result repeats the last that had one.
    latest = np.maximum(np.maximum.accumulate(columns * kept, axis=1), kept.argmax(axis=1)[:, None])
    angles = (np.angle(units) - turning)[rows, latest]
    steps = (np.diff(angles, axis=1, prepend=angles[:, :1]) + np.pi) % (2 * np.pi) - np.pi
    cycles = (angles[:, :1] + steps.cumsum(axis=1) + turning) / (2 * np.pi)

    enough = kept.sum(axis=1) >= max(2, kept.shape[1] / 2)
    steady = enough & (np.abs(steps).max(axis=1) < SLIP_RAD)
    phase = fit_lines(times_s, cycles, kept, variances * kept / (2 * np.pi) ** 2)
    return CarrierFit(phase, steady, cycles, kept, times_s)


@dataclass(frozen=True, slots=True)
class Integration:
    profiles: list[MeanSpectrum]
    snr: np.ndarray
    offset_hz: np.ndarray
    phase_residual_s: np.ndarray
    fading_depths: np.ndarray  # station, receiver


def integrate(
    spectra: CrossSpectra, fit: WindowDelays, kept: np.ndarray, bands_hz: np.ndarray
) -> Integration:
    """Add up the kept windows in phase."""
    count = np.maximum(kept.sum(axis=1, keepdims=True), 1)
    share = (kept / count)[:, None, :]
    turns = fit.delay_s[..., None] * bands_hz - np.angle(fit.gain)[..., None] / (2 * np.pi)
    cross = (share @ (spectra.cross * phasor(turns)))[:, 0]
    reference = (share @ spectra.reference_power)[:, 0]
    mobile = (share @ spectra.mobile_power)[:, 0]
    shared = np.maximum(cross.real, 0)
    # The residual was measured window by window, so a level that changes as the mobile moves is no noise.
    signal = np.maximum(spectra.mobile_power.mean(axis=1) - spectra.residual, 0)
    # Where the programme is, the residual holds the reference's noise as well.
    floor = noise_floor(spectra.residual / (1 + signal / (signal + spectra.residual)), bands_hz)
    snr = PASSBAND * signal.sum(axis=1) / (len(bands_hz) * floor + 1e-6 * signal.sum(axis=1) + TINY)
    offset_hz = shared @ bands_hz / (shared.sum(axis=1) + TINY)

    omega = 2 * np.pi * (bands_hz - offset_hz[:, None])
    lever = fit.weights * omega
    noise = np.maximum(reference * mobile - np.abs(cross) ** 2, 0) / (2 * BINS * count)
    # The phase that the line leaves, beyond the noise. Each band counts as much as it did for the slope.
    excess = (lever**2 * (cross.imag**2 - 2.5 * noise)).sum(axis=1)
    phase_residual_s = np.sqrt(np.maximum(excess, 0)) / ((lever * omega * shared).sum(axis=1) + TINY)
    profiles = [
        MeanSpectrum(bands_hz, *rows) for rows in zip(cross, reference, mobile, fit.weights, strict=True)
    ]
    levels = np.sqrt([spectra.reference.power.sum(axis=2), spectra.mobile_power.sum(axis=2)], dtype=float)
    fading_depths = levels.var(axis=2) / (levels.mean(axis=2) ** 2 + TINY)
    return Integration(profiles, snr, offset_hz, phase_residual_s, fading_depths.T)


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
