"""Fit a run of windows: a line through their delays, one through the carrier's phase, and their sum."""

from dataclasses import dataclass

import numpy as np

from fusion.correlation.cross_spectra import BINS, CrossSpectra
from fusion.correlation.interference import PASSBAND, noise_floor
from fusion.correlation.tdoa import WindowDelays
from fusion.measurement import MeanSpectrum
from fusion.signals import TINY, phasor

# Physics:
OUTLIER_S = 4e-6  # from the median: wider than an echo swings a delay, narrower than a wrong peak
# Tuned on simulations:
SLIP_RAD = 1.2  # a larger turn between two windows shows a deep fade, in which a cycle may be lost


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
