"""Cross-spectra of short windows of two real IF streams, with the two clocks made to agree."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

WINDOW_S = 0.005  # an echo's phase and a clock's error barely change in this time
BANDS = 56  # of 3.2 kHz: the channel's passband
BINS = 16  # to a band, over which coherence is measured
TAPER = 0.02  # of the window at each end: enough to keep the real signal's image out


@dataclass(frozen=True, slots=True)
class Layout:
    """How a window's FFT is cut into bands."""

    size: int
    rate_hz: float
    first_bin: int  # negative where the IF is mirrored
    taper: np.ndarray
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

    conjugate: np.ndarray
    per_stretch: np.ndarray  # its change when time is stretched, to first order
    power: np.ndarray  # by band


@dataclass(frozen=True, slots=True)
class CrossSpectra:
    """Sums over each band. Shape: station, window, band."""

    cross: np.ndarray
    reference_power: np.ndarray
    mobile_power: np.ndarray


def phasor(turns: np.ndarray) -> np.ndarray:
    """exp(j 2π turns) in single precision, several times faster than np.exp."""
    angle = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    out = np.empty(angle.shape, np.complex64)
    out.real, out.imag = np.cos(angle), np.sin(angle)
    return out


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
        np.arange(size) - size / 2,
        bins.reshape(BANDS, BINS).mean(axis=1) * bin_hz,
        (np.arange(BINS) - (BINS - 1) / 2) * bin_hz,
        (2j * np.pi * bins / size).astype(np.complex64),
    )


def _band_power(spectra: np.ndarray) -> np.ndarray:
    parts = spectra.view(np.float32).reshape(*spectra.shape[:2], BANDS, 2 * BINS)
    return np.einsum("swbk,swbk->swb", parts, parts)


def reference_spectra(layout: Layout, samples: np.ndarray) -> ReferenceSpectra:
    """`samples` holds whole windows, one station to a row."""
    windows = samples.reshape(len(samples), -1, layout.size)
    shapes = np.array([layout.taper, layout.taper * layout.from_centre], np.float32)
    spectra = fft.rfft(windows * shapes[:, None, None, :])
    first, count = layout.first_bin, BANDS * BINS
    if first < 0:
        plain, moment = np.ascontiguousarray(spectra[..., -first : -first - count : -1])
    else:
        plain, moment = spectra[..., first : first + count].conj()
    return ReferenceSpectra(plain, moment * layout.stretch, _band_power(plain))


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
    mobile = fft.fft(windows * mixer[:, None], overwrite_x=True)[..., first : first + BANDS * BINS]
    product = reference.per_stretch * np.float32(stretch)
    product += reference.conjugate
    product *= mobile
    # The rest of the delay turns each bin: once within its band, once for the band.
    within = phasor(late_s[..., None] * layout.within_hz)[..., None]
    cross = (product.reshape(*starts.shape, BANDS, BINS) @ within)[..., 0]
    cross *= phasor(late_s[..., None] * layout.bands_hz)
    return CrossSpectra(cross, reference.power, _band_power(mobile))
