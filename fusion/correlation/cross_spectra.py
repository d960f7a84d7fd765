"""Cross-spectra of short windows of two real IF streams, with the two clocks made to agree."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fusion.channel import BANDS, TINY, phasor
from fusion.correlation.interference import constant_modulus_instrument, m2m4_carrier_share
from receiver import fft

# Physics:
WINDOW_S = 0.005  # an echo's phase and a clock's error barely change in this time
TAPER = 0.02  # of the window at each end: enough to keep the real signal's image out
# Design:
BINS = 16  # FFT bins in each band; coherence is measured over them
NOISE_WINDOWS = 6  # so many windows of a run are enough to give each band's noise within a tenth


@dataclass(frozen=True, slots=True)
class Layout:
    """How a window's FFT is cut into bands."""

    size: int
    rate_hz: float
    first_bin: int  # negative where the IF is mirrored
    taper: np.ndarray
    narrow_taper: np.ndarray  # the same, at the rate of the bins that are kept
    from_centre: np.ndarray  # each sample's place
    bands_hz: np.ndarray  # from the station's centre
    within_hz: np.ndarray  # from a band's centre
    stretch: np.ndarray  # j 2π f of each bin, in cycles per sample

    @property
    def window_s(self) -> float:
        return self.size / self.rate_hz


@dataclass(frozen=True, slots=True)
class ReferenceSpectra:
    """The reference's side of the work, which every mobile can use. Shape: station, window, bin."""

    conjugate: np.ndarray  # Z*, of the instrument that stands in for the signal X
    plain: np.ndarray  # X*, of the windows in which the noise is measured
    per_stretch: np.ndarray | None  # the change of Z* when time is stretched, to first order
    power: np.ndarray  # |X|², by band like the next two
    instrument_power: np.ndarray  # |Z|²
    shared: np.ndarray  # X Z*
    unturn: np.ndarray  # multiply by it to take out the phase of X Z*
    carrier_share: np.ndarray  # by station

    @property
    def impairment(self) -> np.ndarray:
        """The power of the noise and the interference."""
        return self.power - self.shared.real


@dataclass(frozen=True, slots=True)
class CrossSpectra:
    """Sums over each band. Shape: station, window, band."""

    cross: np.ndarray  # Y Z*, less the phase of X Z*
    reference: ReferenceSpectra
    mobile_power: np.ndarray
    residual: np.ndarray  # station, band: the power of Y − H X, which is the noise of both

    @property
    def reference_power(self) -> np.ndarray:
        return self.reference.instrument_power


@lru_cache(maxsize=16)
def layout_for(rate_hz: float, alias_hz: float) -> Layout:
    size = fft.next_fast_len(round(WINDOW_S * rate_hz), real=True)
    bin_hz = rate_hz / size
    centre = round(alias_hz / bin_hz)
    bins = np.arange(BANDS * BINS) - BANDS * BINS // 2
    edge = round(TAPER * size)
    taper = np.ones(size, np.float32)
    taper[:edge] = np.sin(np.pi / 2 * (np.arange(edge) + 0.5) / edge) ** 2
    taper[-edge:] = taper[:edge][::-1]
    return Layout(
        size,
        rate_hz,
        centre + int(bins[0]),
        taper,
        np.interp(np.arange(len(bins)) * size / len(bins), np.arange(size), taper).astype(np.float32),
        np.arange(size) - size / 2,
        bins.reshape(BANDS, BINS).mean(axis=1) * bin_hz,
        (np.arange(BINS) - (BINS - 1) / 2) * bin_hz,
        (2j * np.pi * bins / size).astype(np.complex64),
    )


def _noise_windows(count: int) -> slice:
    return slice(None, None, max(1, count // NOISE_WINDOWS))


def _band_power(spectra: np.ndarray) -> np.ndarray:
    parts = spectra.view(np.float32).reshape(*spectra.shape[:2], BANDS, 2 * BINS)
    return np.einsum("swbk,swbk->swb", parts, parts)


def reference_spectra(layout: Layout, samples: np.ndarray, stretched: bool = False) -> ReferenceSpectra:
    """`samples` holds whole windows, one station to a row. `stretched`: the mobile's clock differs."""
    spectra = fft.rfft(samples.reshape(len(samples), -1, layout.size) * layout.taper)
    first, count = layout.first_bin, BANDS * BINS
    if first < 0:
        plain = np.ascontiguousarray(spectra[..., -first : -first - count : -1])
    else:
        plain = spectra[..., first : first + count].conj()
    # The spectra are kept conjugated, so it is the forward transform that leads back to time.
    signal, edge = fft.fft(plain), math.ceil(2 * TAPER * count)
    instrument = constant_modulus_instrument(signal, layout.narrow_taper)
    per_stretch = None
    if stretched:
        from_centre = (np.arange(count, dtype=np.float32) / count - 0.5) * layout.size
        per_stretch = fft.ifft(instrument * from_centre) * layout.stretch
    conjugate, by_band = fft.ifft(instrument), (*plain.shape[:2], BANDS, BINS)
    shared = np.vecdot(plain.reshape(by_band), conjugate.reshape(by_band))
    return ReferenceSpectra(
        conjugate,
        plain[:, _noise_windows(plain.shape[1])].copy(),
        per_stretch,
        _band_power(plain),
        _band_power(conjugate) + np.float32(TINY),
        shared,
        shared.conj() / (np.abs(shared) + np.float32(TINY)),
        m2m4_carrier_share(np.abs(signal[..., edge:-edge:4]) ** 2),
    )


def cross_spectra(
    layout: Layout,
    reference: ReferenceSpectra,
    samples: np.ndarray,
    starts: np.ndarray,
    late_s: np.ndarray,
    shift: np.ndarray,
    stretch: float,
) -> CrossSpectra:
    """Cross-spectra with the predicted delay and carrier offset taken out.

    Each of the mobile's windows begins at `starts` (station, window) in its row of `samples`, where
    its signal is still `late_s` behind the reference's. `shift` is each station's excess frequency
    in cycles per sample, and `stretch` is how much faster the mobile takes its samples.
    """
    windows = sliding_window_view(samples, layout.size, axis=1)[np.arange(len(samples))[:, None], starts]
    mixer = phasor(-shift[:, None] * layout.from_centre) * layout.taper
    first = layout.first_bin % layout.size
    mobile = fft.fft(windows * mixer[:, None])[..., first : first + BANDS * BINS]
    if reference.per_stretch is None:
        product = reference.conjugate * mobile
    else:
        product = (reference.per_stretch * np.float32(stretch) + reference.conjugate) * mobile
    # The rest of the delay turns each bin: once within its band, once for the band.
    within = phasor(late_s[..., None] * layout.within_hz)[..., None]
    cross = (product.reshape(*starts.shape, BANDS, BINS) @ within)[..., 0]
    # A station whose own amplitude is uneven, as a relay's is, turns Y Z* and X Z* alike.
    cross *= phasor(late_s[..., None] * layout.bands_hz) * reference.unturn
    power, some = _band_power(mobile), _noise_windows(starts.shape[1])
    plain_product = (reference.plain * mobile[:, some]).reshape(len(starts), -1, BANDS, BINS)
    plain = (plain_product @ within[:, some])[..., 0]
    residual = power[:, some] - np.abs(plain) ** 2 / (reference.power[:, some] + np.float32(TINY))
    residual = np.maximum(np.median(residual, axis=1) * BINS / (BINS - 1), 1e-7 * power.mean(axis=1))
    return CrossSpectra(cross, reference, power, residual.astype(float) + TINY)
