"""The channel between the two receivers, band by band, as it changes during one run of windows.

Each window's cross-spectrum is a noisy snapshot of the channel. A few Legendre terms in time hold
all that they share. In a moving receiver each term meets the echoes in other phases.
"""

from dataclasses import dataclass

import numpy as np

from fusion.channel import BANDS, TINY, legendre, legendre_steps, phasor
from fusion.correlation.cross_spectra import BINS, ReferenceSpectra
from fusion.correlation.interference import amplitude_slope
from fusion.correlation.reception import impairment_shares
from fusion.correlation.windows import MeasuredWindows, Prediction
from fusion.measurement import Snapshots

# Physics:
USUAL_TERMS = 10  # so many Legendre terms follow a quarter of a second at up to 25 m/s
MOST_TERMS = 20  # so many follow it at up to 70 m/s, at several times the cost
WINDOWS_PER_TERM = {USUAL_TERMS: 3, MOST_TERMS: 2}  # the fewest windows that each term needs
CROWDED = 0.03  # with this share of the power in the last three terms, the channel needs more terms
MISMATCH = 1e-3  # of the amplitude in a band: no two tuners' filters are more alike than this
SPOILT = 10.0  # a window with this many times the usual noise is spoilt, since a fade adds no noise
# Tuned on simulations:
SIGNIFICANT = 2.5  # a term, or the programme in a band, counts if its power is this many times the noise
LASTING = 0.3  # this much of a band's interference is an error that does not average away

_SMOOTH = np.maximum(0, 3 - np.abs(np.subtract.outer(np.arange(BANDS), np.arange(BANDS)))).astype(float)
_SMOOTH /= _SMOOTH.sum(axis=0)


@dataclass(frozen=True, slots=True)
class Series:
    terms: np.ndarray  # station, term, band; zero beyond a station's count
    counts: np.ndarray  # station, 1
    variances: np.ndarray  # station, band: of one term


@dataclass(frozen=True, slots=True)
class Moments:
    """By station."""

    amplitude: np.ndarray  # at even steps through the run
    spread_s2: np.ndarray
    noise_s2: np.ndarray  # the noise's share, which has been taken off spread_s2


def pulse_pair_hz(cross: np.ndarray, weights: np.ndarray, window_s: float) -> np.ndarray:
    """The mean frequency, arg Σ c[n+1] c*[n] / 2πT. `cross` is by station, window and band."""
    turns = np.vecdot(weights**2, np.vecdot(cross[:, :-1].mT, cross[:, 1:].mT))
    return np.angle(turns) / (2 * np.pi * window_s)


def legendre_fit(cross: np.ndarray, power: np.ndarray, noise: np.ndarray, terms: int = USUAL_TERMS) -> Series:
    """Weighted least squares of cross / power in time, with the terms that stand out of the noise.

    `cross` and `power` are by station, window and band. `noise` · `power` is the variance of `cross`.
    """
    count, lit = cross.shape[1], (power > 0).sum(axis=1)
    most = int(np.clip(count // WINDOWS_PER_TERM[terms], 1, terms))
    basis = legendre(count, most)
    products = (basis[:, :, None] * basis[:, None, :]).reshape(count, -1)
    normal = (power.transpose(0, 2, 1) @ products).reshape(len(cross), BANDS, most, most)
    # A band that is lit in few windows cannot tell the terms apart, so all but the mean are damped a little.
    orders = np.arange(most)
    normal[..., orders, orders] += 1e-4 * normal[..., 0, :1] * (orders > 0) + TINY
    # Forward substitution gives what each further term explains, and the inverse's rows with it.
    lower, root = np.linalg.cholesky(normal), np.zeros_like(normal)
    for k in range(most):
        root[..., k, :k] = -(lower[..., k, None, :k] @ root[..., :k, :k])[..., 0, :]
        root[..., k, k] = 1
        root[..., k, :] /= lower[..., k, k, None]
    parts = root @ (cross.transpose(0, 2, 1) @ basis)[..., None].view(float)  # real and imaginary, last
    explained = parts[..., 0] ** 2 + parts[..., 1] ** 2
    significant = (explained / noise[..., None]).sum(axis=1) > SIGNIFICANT * (lit > 0).sum(axis=1)[:, None]
    kept = np.maximum.accumulate((significant | (np.arange(most) == 0))[:, ::-1], axis=1)[:, ::-1]
    counts, root = kept.sum(axis=1, keepdims=True), root * kept[:, None, :, None]
    rest = (np.abs(cross) ** 2 / (power + TINY)).sum(axis=1) - (explained * kept[:, None]).sum(axis=2)
    noise = np.maximum(noise, rest / np.maximum(lit - counts, 1) @ _SMOOTH)
    coefficients = (root.mT @ parts).view(complex)[..., 0].mT
    return Series(coefficients, counts, noise * np.einsum("sbkj,sbkj->sb", root, root) / counts)


def _is_crowded(series: Series, band_weights: np.ndarray) -> bool:
    powers = (np.abs(series.terms) ** 2 @ band_weights[:, :, None])[:, :, 0]
    return bool(np.median(powers[:, -3:].sum(axis=1) / (powers.sum(axis=1) + TINY)) > CROWDED)


def delay_spread(series: Series, bands_hz: np.ndarray) -> Moments:
    """The mean square delay spread, 2 E[(d|H|/dω)²] / E[|H|²], as Rice's formula has it for many echoes.

    The amplitude's slope is used, because a wrong clock slopes the phase too.
    """
    weights = 1 / series.variances
    share = weights / (weights.sum(axis=1, keepdims=True) + TINY)
    omega = 2 * np.pi * (bands_hz - (share @ bands_hz)[:, None])
    lever = share * omega / ((share * omega**2).sum(axis=1, keepdims=True) + TINY)
    steps = legendre_steps(series.terms.shape[1])
    centre, slope = (steps @ series.terms @ np.stack([share, lever], axis=2)).transpose(2, 0, 1)
    amplitude = np.abs(centre)
    power = (amplitude**2).mean(axis=1) + TINY
    seen_s2 = 2 * (((slope * centre.conj()).real / (amplitude + TINY)) ** 2).mean(axis=1) / power
    noise_s2 = series.counts[:, 0] * (lever**2 / (weights + TINY)).sum(axis=1) / power
    return Moments(amplitude, seen_s2 - noise_s2, noise_s2)


def fading_rate_hz2(amplitude: np.ndarray, span_s: float) -> np.ndarray:
    """E[(dA/dt)²] / (2π)² E[A²], from amplitudes at even steps along the last axis."""
    change = (np.diff(amplitude) ** 2).mean(axis=-1) / ((amplitude**2).mean(axis=-1) + TINY)
    return change * (amplitude.shape[-1] / span_s / (2 * np.pi)) ** 2


def _unbroken(measured: MeasuredWindows, kept: np.ndarray) -> np.ndarray:
    """The windows from which snapshots are taken, by station and window.

    Those between the first and the last that agree on the delay all count, because they may be in a fade.
    Those outside may lie across a loss of samples, so they count only if they are few and show no jump.
    """
    spectra, fit = measured.spectra, measured.fit
    inside = np.maximum.accumulate(kept, axis=1) & np.maximum.accumulate(kept[:, ::-1], axis=1)[:, ::-1]
    inside |= (inside.mean(axis=1) > 0.8)[:, None] & fit.valid & (np.abs(fit.delay_s) < 2e-5)
    apart = (spectra.mobile_power - np.abs(spectra.cross) ** 2 / spectra.reference_power).sum(axis=2)
    return inside & (apart <= SPOILT * np.abs(np.sort(apart, axis=1)[:, apart.shape[1] // 2, None]))


def _lit(ours: ReferenceSpectra) -> np.ndarray:
    """Where the programme is, by station, window and band.

    The instrument decides this. The noisy signal would pick the moments when noise adds to it, and the
    channel would then seem weaker at the band's edges than it is.
    """
    image = np.abs((ours.instrument_power - ours.shared.real).mean(axis=1) @ _SMOOTH)[:, None]
    return (ours.instrument_power > SIGNIFICANT * image) & (
        SIGNIFICANT**2 * ours.shared.real > ours.instrument_power
    )


def fit_snapshots(measured: MeasuredWindows, guess: Prediction, kept: np.ndarray) -> list[Snapshots]:
    """The instrumental-variable estimate Y Z* / X Z* of each station. `kept` marks the run's own windows."""
    ours, times_s, inside = measured.spectra.reference, measured.times_s, _unbroken(measured, kept)
    window_s = float(times_s[1] - times_s[0])
    after_s = float(times_s.mean())
    lit = _lit(ours) & inside[..., None]
    signal = np.abs(ours.shared).astype(float) * lit
    cross = measured.spectra.cross * lit * measured.unturn[..., None]
    turning_hz = pulse_pair_hz(cross, measured.fit.weights, window_s)
    cross *= phasor(-turning_hz[:, None] * times_s)[..., None]
    noise = measured.spectra.residual / BINS
    found = legendre_fit(cross, signal, noise)
    if found.terms.shape[1] == USUAL_TERMS and _is_crowded(found, signal.sum(axis=1)):
        found = legendre_fit(cross, signal, noise, MOST_TERMS)

    usable = (measured.fit.weights > 0) & (
        lit.sum(axis=1) >= np.minimum(inside.sum(axis=1)[:, None], found.counts + 1)
    )
    usable &= lit.any(axis=1)
    share = signal.sum(axis=1) * usable
    band_powers = (np.abs(found.terms) ** 2).sum(axis=1)
    power = (np.vecdot(share, band_powers) / (share.sum(axis=1) + TINY))[:, None] + TINY
    if measured.figures:
        impairment = np.array([impairment_shares(figures) for figures in measured.figures])
        slope_s, slope_s2 = np.array([(figures.slope_s, figures.slope_s2) for figures in measured.figures]).T
    else:
        impairment = (ours.impairment * lit).sum(axis=1) / ((ours.power * lit).sum(axis=1) + TINY)
        slope_s, slope_s2 = amplitude_slope(ours.power, measured.bands_hz)
    variances = found.variances / power + MISMATCH**2 + (LASTING * impairment) ** 2 / found.counts
    found = Series(found.terms / np.sqrt(power)[..., None], found.counts, np.where(usable, variances, np.inf))

    moments, span_s = delay_spread(found, measured.bands_hz), len(times_s) * window_s
    flattening = 2 if measured.bits == 2 else 1  # samples of two bits halve an amplitude's changes
    columns = {
        "delay_s": guess.delays_s + guess.rate * after_s,
        "frequency_hz": guess.carriers_hz + turning_hz,
        "spread_s2": moments.spread_s2 * flattening**2,
        "noise_s2": moments.noise_s2,
        "reference_slope_s": slope_s,
        "reference_slope_s2": slope_s2,
        "level": np.sqrt(power[:, 0]) * moments.amplitude.mean(axis=1),
        "fading_depth": moments.amplitude.var(axis=1) / ((moments.amplitude**2).mean(axis=1) + TINY),
        "fading_rate_hz2": fading_rate_hz2(moments.amplitude, span_s),
    }
    return [
        Snapshots(
            found.terms[row, :count],
            found.variances[row],
            measured.bands_hz,
            guess.at_s + after_s,
            span_s,
            **{name: float(values[row]) for name, values in columns.items()},
        )
        for row, count in enumerate(found.counts[:, 0].tolist())
    ]
