"""The leading edge of a channel's delay spectrum.

Nothing arrives before the direct ray. The minimum-variance (Capon) spectrum rises steeply there, far
more steeply than 1 / bandwidth, because the echoes' phases differ from one snapshot to the next.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion.covariance import DELAYS_M, Basis, SampleCovariance
from fusion.signals import TINY

# Tuned on simulations:
LOADING = 0.3  # diagonal loading, as a share of the noise; the covariance holds the noise once already
FAINTEST = 0.025  # a rise below this share of the spectrum's top is no path
EDGE_WIDTHS = 0.85  # the path lies this many widths behind the steepest point of its rise

_STEPS_M = np.gradient(DELAYS_M)


@dataclass(frozen=True, slots=True)
class Edge:
    first_m: float
    width_m: float  # over which the spectrum rises e-fold there
    least_spread_m: float  # a smaller delay spread is lost in the noise
    spectrum: np.ndarray  # over DELAYS_M


def capon_spectra(power: np.ndarray, noise: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """P = vᴴ N⁻¹ v / vᴴ (R + LOADING · N)⁻¹ v for each steering vector v.

    R is `power` and N is `noise`, both by channel, function and function. `rays` is by function and delay.
    The result is by channel and delay.
    """
    whiteners = np.linalg.inv(np.linalg.cholesky([noise, power + LOADING * noise]))
    whitened = (whiteners.reshape(-1, len(rays)) @ rays).reshape(*whiteners.shape[:-1], -1)
    noise_form, signal_form = (whitened.real**2 + whitened.imag**2).sum(axis=-2)
    return noise_form / signal_form


def least_spreads_m(noise: np.ndarray, basis: Basis) -> np.ndarray:
    """The delay spread that slopes the band as much as the noise of one snapshot does, by channel."""
    band_weights = np.vecdot(basis.functions, basis.functions @ noise).real ** -2
    mean_turns_per_m = band_weights @ basis.turns_per_m / band_weights.sum(axis=1)
    radians_per_m = 2 * np.pi * (basis.turns_per_m - mean_turns_per_m[:, None])
    levers = band_weights * radians_per_m / np.vecdot(band_weights, radians_per_m**2)[:, None]
    slopes = levers @ basis.functions
    return np.einsum("ci,cij,cj->c", slopes, noise, slopes.conj()).real ** 0.5


def find_edges(samples: Sequence[SampleCovariance], basis: Basis) -> list[Edge]:
    """The first steep rise in the logarithm of each sample's spectrum."""
    if not samples:
        return []
    power = np.array([sample.power / sample.weight for sample in samples])
    noise = np.array([sample.noise / sample.weight for sample in samples])
    spectra = capon_spectra(power, noise, basis.grid)
    rises = np.gradient(np.log(spectra), axis=1) / _STEPS_M

    # The two delays at each end lack a neighbour whose rise is known well.
    before, rise, after = rises[:, 1:-3], rises[:, 2:-2], rises[:, 3:-1]
    is_path = (rise > before) & (rise >= after)
    is_path &= spectra[:, 3:-1] > FAINTEST * spectra.max(axis=1, keepdims=True)
    columns = np.where(is_path.any(axis=1), is_path.argmax(axis=1), rise.argmax(axis=1))

    # A parabola through three rises finds the steepest point between two delays of the grid.
    rows = np.arange(len(samples))
    before, top, after = before[rows, columns], rise[rows, columns], after[rows, columns]
    between = np.clip((after - before) / (2 * (2 * top - before - after) + TINY), -1, 1)
    widths_m = 1 / np.maximum(top, 1e-3)
    firsts_m = DELAYS_M[columns + 2] + between * _STEPS_M[columns + 2] + EDGE_WIDTHS * widths_m
    figures = zip(firsts_m.tolist(), widths_m.tolist(), least_spreads_m(noise, basis).tolist(), strict=True)
    return [Edge(*figure, spectrum) for figure, spectrum in zip(figures, spectra, strict=True)]
