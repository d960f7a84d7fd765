"""Put narrow signals, each through its own changing channel, into one wide stream by FFT."""

import numpy as np
from scipy import fft

MARGIN = 64  # narrow samples on each side of a piece, which the filters' tails spoil
TAPS = np.arange(-8, 24)
FLAT, EDGE = 0.36, 0.49  # of the narrow rate: the band that passes whole, and its end


def unit(turns: np.ndarray) -> np.ndarray:
    angle = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    return np.cos(angle) + np.complex64(1j) * np.sin(angle)


def channel_taps(delays: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """Over TAPS, for rays whose delays are given in narrow samples."""
    apart = (TAPS - delays[:, None]).astype(np.float32)
    return amplitudes.astype(np.complex64) @ (np.sinc(apart) * np.exp(-0.1 * apart**2))


class Wideband:
    """One piece. Narrow signals hold `size` samples, and begin MARGIN samples before it."""

    def __init__(self, count: int, stride: int) -> None:
        self._count, self._stride = count, stride
        self.size = fft.next_fast_len(-(-count // stride) + 2 * MARGIN)
        self._spectrum = np.zeros(self.size * stride, np.complex64)
        self._bins = np.rint(fft.fftfreq(self.size) * self.size).astype(int)
        fall = np.clip((EDGE - np.abs(self._bins) / self.size) / (EDGE - FLAT), 0, 1)
        self._passband = (stride * np.sin(np.pi / 2 * fall) ** 2).astype(np.float32)

    def add(self, turns: np.ndarray, cycles: float, amplitude: float, taps: np.ndarray | None) -> None:
        """A signal by its phase, with a carrier that turns `cycles` times over the narrow samples.

        `taps` holds the channel at the first and at the last of them.
        """
        centre, along = round(cycles), np.arange(self.size) / self.size
        signal = unit(turns + (cycles - centre) * along)
        if taps is None:
            spectrum = fft.fft(signal)
        else:
            rise = along.astype(np.float32)
            parts = np.zeros((4, self.size), np.complex64)
            parts[0], parts[1], parts[2:, TAPS] = signal * (1 - rise), signal * rise, taps
            early, late, before, after = fft.fft(parts, overwrite_x=True)
            spectrum = early * before + late * after
        self._spectrum[(centre + self._bins) % len(self._spectrum)] += spectrum * (amplitude * self._passband)

    def samples(self) -> np.ndarray:
        """Real and imaginary parts, as two rows."""
        first = MARGIN * self._stride
        wide = fft.ifft(self._spectrum, overwrite_x=True)[first : first + self._count]
        return np.array([wide.real, wide.imag])
