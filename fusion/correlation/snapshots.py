"""The channel between the two receivers, band by band, as it changes during one run of windows.

Each window's cross-spectrum is a noisy snapshot of the channel. A few Legendre terms in time hold
all that they share. In a moving receiver each term meets the echoes in other phases.
"""

import numpy as np

from fusion.correlation.cross_spectra import BINS
from fusion.correlation.windows import Measured, Prediction
from fusion.observation import Snapshots
from fusion.signals import BANDS, POINTS, TINY, legendre, phasor

MOST_TERMS = 10  # enough for a quarter of a second at 30 m/s
WINDOWS_PER_TERM = 3
SIGNIFICANT = 2.5  # a term's power over its noise
MISMATCH = 1e-3  # of the amplitude in a band: no two tuners' filters are more alike than this
LASTING = 0.3
LIT = 2.5  # times the noise: a band with less power holds no programme in that window
FLATTENED = 2.0  # two bits halve the changes of a nearly constant amplitude
SPOILT = 10.0  # times the usual noise: a window with this much is no snapshot, since a fade adds none

_SMOOTH = np.maximum(0, 3 - np.abs(np.subtract.outer(np.arange(BANDS), np.arange(BANDS)))).astype(float)
_SMOOTH /= _SMOOTH.sum(axis=0)


def mean_frequency_hz(cross: np.ndarray, weights: np.ndarray, window_s: float) -> np.ndarray:
    """The turn from each window to the next. It is weighted by power, so a fade cannot mislead it."""
    turns = np.einsum("swb,sb->s", cross[:, 1:] * cross[:, :-1].conj(), weights**2)
    return np.angle(turns) / (2 * np.pi * window_s)


def _series(
    cross: np.ndarray, power: np.ndarray, noise: np.ndarray, lit: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Each band's weighted fit in time: the terms, their variance per unit of noise, and the misfit."""
    count = cross.shape[1]
    most = int(np.clip(count // WINDOWS_PER_TERM, 1, MOST_TERMS))
    basis = legendre(count, most)
    products = (basis[:, :, None] * basis[:, None, :]).reshape(count, -1)
    normal = (power.transpose(0, 2, 1) @ products).reshape(len(cross), BANDS, most, most)
    normal += (1e-4 * normal[..., :1, :1] + TINY) * np.diag(np.arange(most) > 0) + TINY * np.eye(most)
    lower, right = np.linalg.cholesky(normal), cross.transpose(0, 2, 1) @ basis
    # Forward substitution gives what each further term explains, and the inverse's rows with it.
    root = np.zeros_like(lower)
    for k in range(most):
        root[..., k, :k] = -np.einsum("sbj,sbjk->sbk", lower[..., k, :k], root[..., :k, :k])
        root[..., k, k] = 1
        root[..., k, :] /= lower[..., k, k, None]
    parts = np.einsum("sbkj,sbj->sbk", root, right)
    explained = np.abs(parts) ** 2
    significant = (explained / noise[..., None]).sum(axis=1) > SIGNIFICANT * lit.any(axis=1).sum(axis=1)[
        :, None
    ]
    significant[:, 0] = True
    kept = np.maximum.accumulate(significant[:, ::-1], axis=1)[:, ::-1]
    counts, root = kept.sum(axis=1, keepdims=True), root * kept[:, None, :, None]
    total = (np.abs(cross) ** 2 / (power + TINY)).sum(axis=1)
    misfit = (total - (explained * kept[:, None]).sum(axis=2)) / np.maximum(lit.sum(axis=1) - counts, 1)
    return np.einsum("sbkj,sbk->sjb", root, parts), counts, (root**2).sum(axis=(2, 3)) / counts, misfit


def _moments(
    terms: np.ndarray, counts: np.ndarray, weights: np.ndarray, bands_hz: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The amplitude at POINTS times, the delay spread's square, the noise taken out of that, and the bow."""
    share = weights / (weights.sum(axis=1, keepdims=True) + TINY)
    omega = 2 * np.pi * (bands_hz - (share @ bands_hz)[:, None])
    lever = share * omega / ((share * omega**2).sum(axis=1, keepdims=True) + TINY)
    centre, slope = np.einsum("skb,sb->sk", terms, share), np.einsum("skb,sb->sk", terms, lever)
    power = (np.abs(centre) ** 2).sum(axis=1) + TINY
    # Echoes tilt the amplitude across the band as much as the phase. A wrong clock tilts only the phase.
    steps = legendre(POINTS, terms.shape[1]).T
    square = (
        omega**2
        - (share * omega**2).sum(axis=1, keepdims=True)
        - omega * (lever * omega**2).sum(axis=1, keepdims=True)
    )
    curve = np.einsum(
        "skb,sb->sk", terms, share * square / ((share * square**2).sum(axis=1, keepdims=True) + TINY)
    )
    centre, slope, curve = centre @ steps, slope @ steps, curve @ steps
    curvature_s2 = np.abs(curve * centre - slope**2 / 2).mean(axis=1) / power
    tilt_s2 = ((slope * centre.conj()).real ** 2 / (np.abs(centre) ** 2 + TINY)).mean(axis=1)
    noise_s2 = counts[:, 0] / 2 * (lever**2 / (weights + TINY)).sum(axis=1)
    return np.abs(centre), 2 * (tilt_s2 - noise_s2) / power, 2 * noise_s2 / power, curvature_s2


def _reference_tilt(power: np.ndarray, bands_hz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """FM has a constant envelope. So a window's power follows its mean frequency only on a tilted channel."""
    count = power.shape[1]
    if count < 8:
        return np.zeros(len(power)), np.full(len(power), np.inf)
    omega = 2 * np.pi * bands_hz
    total, first, second = (power @ np.array([omega**0, omega, omega**2]).T).transpose(2, 0, 1) + TINY
    level, mean, square = (
        x - x.mean(axis=1, keepdims=True) for x in (np.log(total) / 2, first / total, second / total)
    )

    def without(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return x - y * ((x * y).sum(axis=1) / ((y * y).sum(axis=1) + TINY))[:, None]

    # A loud passage loses power at the channel filter's edges, whatever the tilt.
    level, mean = without(level, square), without(mean, square)
    lever = (mean * mean).sum(axis=1) + TINY
    return (level * mean).sum(axis=1) / lever, (without(level, mean) ** 2).sum(axis=1) / (
        count - 3
    ) / lever + TINY


def take_snapshots(measured: Measured, guess: Prediction, kept: np.ndarray) -> list[Snapshots]:
    """One for each station. `kept` marks the windows whose delay is the run's."""
    spectra, times_s = measured.spectra, measured.times_s
    window_s, count = float(times_s[1] - times_s[0]), len(times_s)
    # A window in a fade counts. One beyond the last that agrees may lie across a loss of samples.
    inside = np.maximum.accumulate(kept, axis=1) & np.maximum.accumulate(kept[:, ::-1], axis=1)[:, ::-1]
    inside |= (
        (inside.mean(axis=1) > 0.8)[:, None] & measured.fit.valid & (np.abs(measured.fit.delay_s) < 2e-5)
    )
    apart = spectra.mobile_power - np.abs(spectra.cross) ** 2 / spectra.reference_power
    inside &= apart.sum(axis=2) <= SPOILT * np.abs(np.median(apart.sum(axis=2), axis=1, keepdims=True))
    ours = spectra.reference
    # Bands are chosen by the instrument alone. A choice by the signal would dim the band's edges.
    image = np.abs((ours.instrument_power - ours.shared.real).mean(axis=1) @ _SMOOTH)[:, None]
    lit = (ours.instrument_power > LIT * image) & (ours.shared.real > ours.instrument_power / LIT**2)
    lit &= inside[..., None]
    signal = np.abs(ours.shared).astype(float) * lit
    # The instrument's own noise turns Y Z* and X Z* alike.
    cross = spectra.cross * (ours.shared.conj() * (lit / (signal + TINY))) * measured.unturn[..., None]
    turning_hz = mean_frequency_hz(cross.astype(complex), measured.fit.weights, window_s)
    cross = (cross * phasor(-turning_hz[:, None] * times_s)[..., None]).astype(complex)

    windows = np.maximum(inside.sum(axis=1, keepdims=True), 1)
    unshared = spectra.residual / BINS
    terms, counts, variances, misfit = _series(cross, signal, unshared, lit)
    variances *= np.maximum(unshared, misfit @ _SMOOTH)
    impairment = (ours.impairment * lit).sum(axis=1) / ((ours.power * lit).sum(axis=1) + TINY)

    usable = (measured.fit.weights > 0) & (lit.sum(axis=1) >= np.minimum(windows, counts + 1))
    share = signal.sum(axis=1) * usable
    power = (share * (np.abs(terms) ** 2).sum(axis=1)).sum(axis=1) / (share.sum(axis=1) + TINY) + TINY
    terms /= np.sqrt(power)[:, None, None]
    variances = variances / power[:, None] + MISMATCH**2 + (LASTING * impairment) ** 2 / counts
    variances[~usable] = np.inf

    amplitude, spread_s2, noise_s2, curvature_s2 = _moments(terms, counts, 1 / variances, measured.bands_hz)
    square, span_s = (amplitude**2).mean(axis=1) + TINY, count * window_s
    fading_rate_hz2 = (np.diff(amplitude) ** 2).mean(axis=1) / square * (POINTS / span_s / (2 * np.pi)) ** 2
    after_s = float(times_s.mean())
    columns = (
        guess.delays_s + guess.rate * after_s,
        guess.carriers_hz + turning_hz,
        spread_s2 * (FLATTENED**2 if measured.bits == 2 else 1),
        noise_s2,
        curvature_s2,
        *_reference_tilt(ours.power, measured.bands_hz),
        np.sqrt(power) * amplitude.mean(axis=1),
        amplitude.var(axis=1) / square,
        fading_rate_hz2,
    )
    return [
        Snapshots(
            terms[row, : counts[row, 0]],
            variances[row],
            measured.bands_hz,
            guess.at_s + after_s,
            span_s,
            *values,
        )
        for row, values in enumerate(np.transpose(columns).tolist())
    ]
