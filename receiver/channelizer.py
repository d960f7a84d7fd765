"""One overlap-save FFT of the wide stream serves every station.

Each station's bins go to where its IF would alias, and a short inverse FFT gives the real
bandpass samples. Frames stand on the absolute sample count, so neither phase nor timing
depends on how the input is cut.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hardware.source import BYTE_ZERO
from receiver import fft
from receiver.bandpass import CHANNEL_HZ, Bandpass, alias_hz
from receiver.fft import keep_freed_memory

PASS_HZ = 86e3  # flat to here, and REJECTION_DB down at the channel's edge
REJECTION_DB = 70.0  # a neighbour 30 dB stronger ends 40 dB down
FRAME_S = 0.0025  # the overlap costs an eighth, but frames twice as long overflow the cache and cost double
LANES = 4  # frames that the FFT does at once; an odd one out costs as much
LARGEST_RATIO = 8192  # odd rates are met to about 60 ppm; a block states its exact rate


@lru_cache(maxsize=8)
def channel_taps(rate_hz: float) -> np.ndarray:
    """The channel's low-pass filter, by Kaiser's formulas."""
    stop_hz = CHANNEL_HZ / 2
    half = math.ceil((REJECTION_DB - 8) / (2.285 * 2 * np.pi * (stop_hz - PASS_HZ) / rate_hz) / 2)
    taps = np.sinc(min(1.0, (PASS_HZ + stop_hz) / rate_hz) * np.arange(-half, half + 1))
    taps *= np.kaiser(2 * half + 1, 0.1102 * (REJECTION_DB - 8.7))
    return taps / taps.sum()


@lru_cache(maxsize=8)
def _response(rate_hz: float, size: int) -> np.ndarray:
    taps = channel_taps(rate_hz)
    centred = np.roll(np.pad(taps, (0, size - len(taps))), -(len(taps) // 2)).astype(complex)
    return fft.fft(centred).real.astype(np.float32)


class Channelizer:
    """Turns an unbroken run of samples, starting at `index`, into one real stream per station."""

    def __init__(self, rate_hz: float, offsets_hz: Sequence[float], band: Bandpass, index: int) -> None:
        keep_freed_memory()
        ratio = Fraction(band.rate_hz / rate_hz).limit_denominator(LARGEST_RATIO)
        self._up, self._down = up, down = ratio.numerator, ratio.denominator
        self.rate_hz = rate_hz * up / down
        self._reach = len(channel_taps(rate_hz)) // 2
        self._skip = math.ceil(self._reach * ratio)  # outputs that a frame's wrap-around spoils
        overlap = math.ceil(2 * self._skip / up)
        units = 2 ** max(1, round(math.log2(max(FRAME_S * rate_hz / down, 4 * overlap))))
        self._size, self._size_out = units * down, units * up
        self._hop, self._hop_out = (units - overlap) * down, (units - overlap) * up

        bin_hz = rate_hz / self._size
        self._alias_bin = round(alias_hz(band.if_hz, band.rate_hz) / band.rate_hz * self._size_out)
        self._bins = [round(offset_hz / bin_hz) for offset_hz in offsets_hz]
        room = min(abs(self._alias_bin), self._size_out // 2 - abs(self._alias_bin))
        self._half = min(int(CHANNEL_HZ / 2 / bin_hz), room, self._size // 2 - 1)
        # A mirrored zone is made upright half a band away, and turned over by a sign on every other sample.
        mirrored = self._alias_bin < 0
        self._centre = self._alias_bin + mirrored * self._size_out // 2
        self._signs = (1 - 2 * mirrored * (np.arange(self._skip, self._skip + self._hop_out) % 2)).astype(
            np.float32
        )
        around, gain = np.arange(-self._half, self._half + 1), np.zeros(self._size_out // 2 + 1, np.float32)
        gain[self._centre + around] = _response(rate_hz, self._size)[around] * (up / down / 2)
        self._gain = np.repeat(gain, 2)  # for real and imaginary parts
        zone_hz = round(band.if_hz / band.rate_hz) * self.rate_hz
        # A station between two bins lands beside the nominal IF.
        self.ifs_hz = [
            zone_hz + offset_hz + (self._alias_bin - k) * bin_hz
            for offset_hz, k in zip(offsets_hz, self._bins, strict=True)
        ]

        self._next_out = -(-(index + self._reach) * up // down)
        self._frame = index // self._hop
        self._held = np.zeros((index - self._frame * self._hop, 2), np.float32)

    def push(self, parts: Sequence[np.ndarray], last: bool = False) -> tuple[int, np.ndarray]:
        """The index of the first output sample, and (stations, n) float32."""
        filled = len(self._held) + sum(len(part) for part in parts)
        frames = max(0, (filled - self._size) // self._hop + 1) // LANES * LANES
        if last:
            frames = max(0, -(-(filled - 2 * self._reach) // self._hop))
        buffer = np.empty((max(filled, (frames - 1) * self._hop + self._size), 2), np.float32)
        at = 0
        for part in (self._held, *parts):
            zero = np.float32(BYTE_ZERO if part.dtype == np.uint8 else 0)
            np.subtract(part, zero, out=buffer[at : at + len(part)])
            at += len(part)
        buffer[filled:] = 0

        first = self._frame * self._hop_out + self._skip
        whole = (self._frame * self._hop + filled - 1 - self._reach) * self._up // self._down + 1
        out = self._transform(buffer.view(np.complex64)[:, 0], frames)
        out = out[:, max(0, self._next_out - first) : max(0, whole - first)]
        index = max(first, self._next_out)
        self._next_out = index + out.shape[1]
        self._frame += frames
        self._held = buffer[frames * self._hop : filled].copy()
        return index, out

    def _transform(self, samples: np.ndarray, frames: int) -> np.ndarray:
        if not frames:
            return np.zeros((len(self._bins), 0), np.float32)
        size, half = self._size, self._half
        wide = fft.fft(sliding_window_view(samples, size)[:: self._hop][:frames])
        starts = (self._frame * self._hop % size + self._hop * np.arange(frames)) % size
        turns = (self._alias_bin - np.array(self._bins))[:, None, None] * starts[:, None] % size / size
        phases = np.exp(2j * np.pi * turns).astype(np.complex64)
        narrow = np.zeros((len(self._bins), frames, self._size_out // 2 + 1), np.complex64)
        for bins, k, phase in zip(narrow, self._bins, phases, strict=True):
            # Bins beyond the recorded band stay zero; the rest may lie on both sides of the FFT's seam.
            first, stop, moved = max(k - half, -size // 2), min(k + half + 1, size // 2), self._centre - k
            for low, high in ((first, min(stop, 0)), (max(first, 0), stop)):
                if low < high:
                    np.multiply(
                        wide[:, low % size : low % size + high - low],
                        phase,
                        out=bins[:, low + moved : high + moved],
                    )
        narrow.view(np.float32)[...] *= self._gain
        streams = (
            fft.irfft(narrow, self._size_out)[..., self._skip : self._skip + self._hop_out] * self._signs
        )
        return streams.reshape(len(self._bins), -1)
