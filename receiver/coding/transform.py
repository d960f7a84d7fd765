"""A station's real IF samples as the cosine transforms of its amplitude and its phase, and back.

An FM signal's amplitude hardly changes, and its phase holds a multiplex of under 60 kHz. So most of these
coefficients are small, where the IF samples themselves are all alike in size.
"""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from receiver import fft
from receiver.bandpass import CHANNEL_HZ, alias_hz

AMPLITUDE, PHASE = 0, 1
# The lengths are part of the coded format, so they must not depend on which ones a library finds fast.
LENGTHS = sorted(2**a * 3**b * 5**c for a in range(33) for b in range(21) for c in range(15))


def _length(least: int) -> int:
    return LENGTHS[bisect_left(LENGTHS, least)]


@dataclass(frozen=True, slots=True)
class Cut:
    """Which bins of the IF samples' spectrum make the complex baseband."""

    count: int  # of IF samples
    padded: int  # the size of their FFT
    first_bin: int
    bins: int

    @classmethod
    def of(cls, count: int, rate_hz: float, if_hz: float) -> "Cut":
        padded = 2 * _length(-(-count // 2))
        bins = min(padded // 2, _length(round(padded * CHANNEL_HZ / rate_hz)))
        first_bin = round(abs(alias_hz(if_hz, rate_hz)) / rate_hz * padded - bins / 2)
        return cls(count, padded, min(max(first_bin, 0), padded // 2 - bins), bins)

    @property
    def valid(self) -> int:
        """How many of the baseband's samples lie before the padding."""
        return -(-self.count * self.bins // self.padded)


@dataclass(frozen=True, slots=True)
class Coefficients:
    """Both rows of `values` are in radians, since the amplitude is taken over its mean."""

    values: np.ndarray  # AMPLITUDE and PHASE, by frequency; the transform is orthonormal
    amplitude: float
    radians_per_sample: float


def analyse(samples: np.ndarray, cut: Cut) -> Coefficients:
    band = fft.rfft(samples.astype(np.float32), cut.padded)[cut.first_bin : cut.first_bin + cut.bins]
    baseband = fft.ifft(np.fft.ifftshift(band))[: cut.valid]
    amplitudes = np.abs(baseband)
    amplitude = float(amplitudes.mean())
    turns = np.angle(baseband[1:] * baseband[:-1].conj())
    mean_turn = float(turns.mean(dtype=float)) if len(turns) else 0.0

    # The padding repeats the last values, which costs the fewest bits.
    rows = np.zeros((2, cut.bins), np.float32)
    rows[AMPLITUDE, : cut.valid] = amplitudes / np.float32(amplitude + 1e-30) - 1
    rows[PHASE, 1 : cut.valid] = np.cumsum(turns.astype(float) - mean_turn)
    rows[PHASE] += np.angle(baseband[0])
    rows[:, cut.valid :] = rows[:, cut.valid - 1, None]
    return Coefficients(fft.dct(rows), amplitude, mean_turn)


def synthesize(coefficients: Coefficients, cut: Cut) -> np.ndarray:
    """The real IF samples, in single precision."""
    amplitudes, phases = fft.idct(coefficients.values)[:, : cut.valid]
    amplitudes += 1
    amplitudes *= coefficients.amplitude
    # The steady turning grows to thousands of cycles, which single precision cannot hold. So its whole cycles
    # are put in afterwards, by moving the spectrum as many bins.
    whole_cycles, rest_cycles = divmod(coefficients.radians_per_sample / (2 * np.pi) * cut.bins, 1)
    phases += np.arange(cut.valid, dtype=np.float32) * (2 * np.pi * rest_cycles / cut.bins)
    baseband = np.zeros(cut.bins, np.complex64)
    np.multiply(amplitudes, np.cos(phases), out=baseband.real[: cut.valid])
    np.multiply(amplitudes, np.sin(phases), out=baseband.imag[: cut.valid])
    spectrum = np.zeros(cut.padded // 2 + 1, np.complex64)
    band = np.roll(fft.fft(baseband), cut.bins // 2 + int(whole_cycles))
    spectrum[cut.first_bin : cut.first_bin + cut.bins] = band
    return fft.irfft(spectrum, cut.padded)[: cut.count]
