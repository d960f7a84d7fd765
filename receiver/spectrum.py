"""What one receiver can tell of a station by itself: its level, its carrier and its pilot."""

import numpy as np

from hardware.source import BYTE_ZERO
from receiver import fft
from receiver.bandpass import CHANNEL_HZ

PILOT_HZ = 19e3
BIN_HZ = 5e3
QUIET_SHARE = 0.1  # of a band that lies between stations, even in a city
CORE_HZ = 60e3  # a station's own power lies within this, and its neighbour's does not
SPIKE = 5.0  # times the size that nine samples in ten stay under
LOAD_SAMPLES = 4096
CARRIER_REACH_HZ = 110e3  # the channel, and a plain crystal's error


def clipped_share(iq: np.ndarray) -> float:
    """Of a dongle's bytes. Other samples have no known rails, but clipped ones pile up at their extremes."""
    if iq.dtype == np.uint8:
        return int(np.count_nonzero(iq + np.uint8(1) < 2)) / iq.size
    ends = iq.min(), iq.max()
    return (
        max(0, sum(np.count_nonzero(iq == end) for end in ends) - 2) / iq.size
        if ends[0] < 0 < ends[1]
        else 0.0
    )


def despiked(samples: np.ndarray) -> np.ndarray:
    """Without the few samples that a glitch has thrown far beyond the rest."""
    sizes = np.abs(samples)
    return np.where(sizes > SPIKE * np.quantile(sizes[::16], 0.9), 0, samples)


def converter_load(iq: np.ndarray) -> tuple[float, float]:
    """A dongle's clipped share and complex RMS, from the last of its bytes. Zeros for other samples."""
    if iq.dtype != np.uint8 or not len(last := iq[-LOAD_SAMPLES:]):
        return 0.0, 0.0
    return clipped_share(last), float(np.linalg.norm(last - np.float32(BYTE_ZERO))) / len(last) ** 0.5


def power_spectrum(samples: np.ndarray, rate_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """Offsets from the centre, rising, and the mean power at each."""
    size = min(len(samples), round(rate_hz / BIN_HZ))
    frames = (samples - samples.mean())[: len(samples) // size * size].reshape(-1, size)
    frames *= np.blackman(size).astype(np.float32)
    power = (np.abs(fft.fft(frames)) ** 2).mean(axis=0, dtype=float)
    return np.fft.fftshift(np.fft.fftfreq(size, 1 / rate_hz)), np.fft.fftshift(power) + 1e-30


def noise_power(offsets_hz: np.ndarray, power: np.ndarray) -> float:
    flat = power[np.abs(offsets_hz) < 0.85 * offsets_hz[-1]]
    return float(np.quantile(flat[flat > 1e-6 * np.median(power)], QUIET_SHARE))


def without_spurs(power: np.ndarray) -> np.ndarray:
    """A running median, so that a spur is no station."""
    return np.median([np.roll(power, k) for k in range(-3, 4)], axis=0)


def rms_bandwidth_hz(offsets_hz: np.ndarray, power: np.ndarray, offset_hz: float) -> float:
    inside = np.abs(offsets_hz - offset_hz) <= 1.4 * CORE_HZ
    own = np.maximum(power[inside] - noise_power(offsets_hz, power), 1e-30)
    return float(np.sqrt(np.cov(offsets_hz[inside], aweights=own, ddof=0)))


def level_db(offsets_hz: np.ndarray, power: np.ndarray, offset_hz: float) -> float:
    """A station's power over the noise in its channel."""
    noise = noise_power(offsets_hz, power)
    excess = (without_spurs(power)[np.abs(offsets_hz - offset_hz) <= CORE_HZ] - noise).sum()
    return float(10 * np.log10(max(excess / noise * (offsets_hz[1] - offsets_hz[0]) / CHANNEL_HZ, 0.01)))


def wide_spectrum(samples: np.ndarray) -> np.ndarray:
    """One FFT of them all, but for the few beyond a length that is quick."""
    low = max(0, len(samples).bit_length() - 4)
    return fft.fft(samples[: len(samples) >> low << low])


def discriminate(spectrum: np.ndarray, rate_hz: float, offset_hz: float) -> tuple[np.ndarray, float]:
    """A station's frequency from moment to moment, in Hz from `offset_hz`, and the rate of those values."""
    size = len(spectrum)
    bin_hz = rate_hz / size
    centre, half = round(offset_hz / bin_hz), min(size // 2, round(CARRIER_REACH_HZ / bin_hz))
    channel = fft.ifft(spectrum[(centre + np.r_[0:half, -half:0]) % size]).astype(complex)
    channel_rate_hz = 2 * half * bin_hz
    turns = np.angle(channel * np.roll(channel, 1).conj()) / (2 * np.pi)
    return turns * channel_rate_hz + centre * bin_hz - offset_hz, channel_rate_hz


def line_strength(frequency_hz: np.ndarray, rate_hz: float, line_hz: float) -> float:
    """The power of a tone in the discriminator's output, over that of its surroundings."""
    power = np.abs(fft.rfft((frequency_hz - frequency_hz.mean()) * np.hanning(len(frequency_hz)))) ** 2
    apart_hz = np.abs(np.fft.rfftfreq(len(frequency_hz), 1 / rate_hz) - line_hz)
    near = apart_hz <= 3e-4 * line_hz + rate_hz / len(frequency_hz)
    return (
        float(power[near].max() / (np.median(power[apart_hz < 0.04 * line_hz]) + 1e-30))
        if near.any()
        else 0.0
    )
