"""Each window's delay, from the slope of its cross-spectrum's phase."""

from dataclasses import dataclass

import numpy as np

from fusion.correlation.cross_spectra import BINS, CrossSpectra
from fusion.signals import BANDS, TINY, phasor
from receiver import fft

# Physics:
SEARCH_SIZE = 128  # steps of 2.4 µs, from which Newton's method converges on any FM signal
DETECTION = 18.0  # peak power over its mean without a signal; noise passes once in a million windows
WORST_SIGMA_S = 3e-6  # past this a window may sit on the wrong peak
# Tuned on simulations:
LINE_RATIO = 10.0  # a band this far over its neighbours is a spur, a bare carrier or a pilot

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
