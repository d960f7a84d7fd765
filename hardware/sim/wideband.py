"""Put narrow signals, each through its own changing channel, into one wide stream by FFT."""

import numpy as np
from ducc0 import fft

MARGIN = 64  # narrow samples on each side of a piece, which the filters' tails spoil
TAPS = np.arange(-8, 24)
FLAT, EDGE = 0.36, 0.49  # of the narrow rate: the band that passes whole, and its end


def unit(turns: np.ndarray) -> np.ndarray:
    angle = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    out = np.empty(angle.shape, np.complex64)
    out.real, out.imag = np.cos(angle), np.sin(angle)
    return out


def channel_taps(delays: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """Over TAPS, for rays whose delays are given in narrow samples."""
    apart = (TAPS - delays[:, None]).astype(np.float32)
    return amplitudes.astype(np.complex64) @ (np.sinc(apart) * np.exp(-0.1 * apart**2))


class Wideband:
    """One piece. Narrow signals hold `size` samples, and begin MARGIN samples before it."""

    def __init__(self, count: int, stride: int) -> None:
        self._count, self._stride = count, stride
        self.size = fft.good_size(-(-count // stride) + 2 * MARGIN)
        self._spectrum = np.zeros(self.size * stride, np.complex64)
        self._along = np.arange(self.size) / self.size
        fall = np.clip((EDGE - np.abs(np.fft.fftfreq(self.size))) / (EDGE - FLAT), 0, 1)
        self._passband = (stride * np.sin(np.pi / 2 * fall) ** 2).astype(np.float32)

    def add(self, turns: np.ndarray, cycles: float, amplitude: float, taps: np.ndarray | None) -> None:
        """A signal by its phase, with a carrier that turns `cycles` times over the narrow samples.

        `taps` holds the channel at the first and at the last of them.
        """
        centre = round(cycles)
        signal = unit(turns + (cycles - centre) * self._along)
        if taps is None:
            spectrum = fft.c2c(signal)
        else:
            rise = self._along.astype(np.float32)
            parts = np.zeros((4, self.size), np.complex64)
            parts[0], parts[1], parts[2:, TAPS] = signal * (1 - rise), signal * rise, taps
            early, late, before, after = fft.c2c(parts, axes=[1], out=parts)
            spectrum = early * before + late * after
        spectrum *= np.float32(amplitude) * self._passband
        positive = (self.size + 1) // 2
        self._add_bins(centre, spectrum[:positive])
        self._add_bins(centre + positive - self.size, spectrum[positive:])

    def _add_bins(self, first: int, values: np.ndarray) -> None:
        """Those that run past the end of the wide spectrum go on at its start."""
        first %= len(self._spectrum)
        before_end, beyond = values[: len(self._spectrum) - first], values[len(self._spectrum) - first :]
        self._spectrum[first : first + len(before_end)] += before_end
        self._spectrum[: len(beyond)] += beyond

    def samples(self) -> np.ndarray:
        """Real and imaginary parts, as two rows."""
        first = MARGIN * self._stride
        wide = fft.c2c(self._spectrum, forward=False, inorm=2)[first : first + self._count]
        return np.array([wide.real, wide.imag])
