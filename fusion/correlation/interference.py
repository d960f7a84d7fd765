"""What one receiver's signal shows of its own noise and interference, because FM has a constant envelope.

Neighbours, rivals and intermodulation reach both receivers, so coherence cannot tell them from the station.
"""

import numpy as np

from fusion.channel import TINY
from fusion.measurement import Reception

# Physics:
# A station at full deviation has some 98 % of its power within this of its carrier,
OWN_HZ = 55e3
FLAT_HZ = 84e3  # and the channel's filter is flat to here.
PASSBAND = 179.2 / 200  # the share of the channel that is measured; an SNR refers to all of it


def constant_modulus_instrument(signal: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """z = 2 A x / |x| − x, which holds the strongest station and only an image of the rest.

    For x = s + i, z ≈ s − s² i* / A², and that does not correlate with i at either receiver.
    `signal` is x times `taper`, with time last, and A is its mean amplitude.
    """
    amplitude = np.abs(signal)
    twice_mean = 2 * amplitude.sum(axis=-1, keepdims=True) / taper.sum()
    amplitude += np.float32(TINY)
    gain = twice_mean * taper
    gain /= amplitude
    gain -= 1
    return signal * gain


def m2m4_carrier_share(power: np.ndarray) -> np.ndarray:
    """The M2M4 estimator of the constant envelope's share of the power: √(2 − M4 / M2²).

    `power` is |x|², by station, window and sample. The result is by station.
    """
    second = power.mean(axis=-1, keepdims=True) + np.float32(TINY)
    return np.sqrt(np.maximum(1 - ((power / second - 1) ** 2).mean(axis=(1, 2), dtype=float), 1e-4))


def noise_floor(power: np.ndarray, bands_hz: np.ndarray) -> np.ndarray:
    """The noise in one band. A neighbour fills one edge and a rival the middle, so the quieter edge shows it.

    The last axis of `power` is the bands.
    """
    upper = np.flatnonzero((bands_hz > OWN_HZ) & (bands_hz < FLAT_HZ))
    edges = np.sort(power[..., [upper, len(bands_hz) - 1 - upper]])
    return np.maximum(edges[..., len(upper) // 2].min(axis=-1), 0.0)


def reception(carrier_share: float, impairment: np.ndarray, bands_hz: np.ndarray) -> Reception:
    """Split what is not the station into flat noise and interference.

    `impairment` is |X|² − Re(X Z*) by band, which has the spectrum of the two together.
    """
    rest = max(1 - carrier_share, 1e-7)
    spectrum = impairment * rest / max(float(impairment.sum()), TINY)
    floor = float(noise_floor(spectrum, bands_hz))
    noise = min(floor * len(bands_hz), rest)
    at_edges = float(np.maximum(spectrum - floor, 0)[np.abs(bands_hz) > OWN_HZ].sum())
    return Reception(
        snr=PASSBAND * carrier_share / max(noise, 1e-6),
        sir=carrier_share / max(rest - noise, 1e-6),
        adjacent=at_edges > (rest - noise) / 2,
    )


def amplitude_slope(power: np.ndarray, bands_hz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """d ln|H| / dω of the way to this receiver, and its variance. `power` is by station, window and band.

    A window's power follows its mean frequency only where the channel slopes, as an echo makes it.
    """
    if (count := power.shape[1]) < 8:
        return np.zeros(len(power)), np.full(len(power), np.inf)
    total, first, second = (power @ np.vander(2 * np.pi * bands_hz, 3, True)).transpose(2, 0, 1) + TINY
    level, mean, square = (
        x - x.mean(axis=1, keepdims=True) for x in (np.log(total) / 2, first / total, second / total)
    )

    def without(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return x - y * (np.vecdot(x, y) / (np.vecdot(y, y) + TINY))[:, None]

    # A loud passage loses power at the channel filter's edges, whatever the slope.
    level, mean = without(level, square), without(mean, square)
    lever, rest = np.vecdot(mean, mean) + TINY, without(level, mean)
    return np.vecdot(level, mean) / lever, np.vecdot(rest, rest) / (count - 3) / lever + TINY
