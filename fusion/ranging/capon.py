"""The leading edge of a channel's delay spectrum.

Nothing arrives before the direct ray. The minimum-variance (Capon) spectrum rises steeply there, far
more steeply than 1 / bandwidth, because the echoes' phases differ from one snapshot to the next.
"""

from dataclasses import dataclass

import numpy as np

from fusion.ranging.covariance import DELAYS_M, Basis, SampleCovariance

# Fitted by benchmarks/fit.py:
LOADING = 0.3  # of the noise, which the covariance holds once already
FAINTEST = 0.025  # of the spectrum's top: a rise below this is no path
GENTLEST = 0.3  # of the steepest rise: a gentler one is no path
EDGE_WIDTHS = 0.76  # from the steepest rise to the path


@dataclass(frozen=True, slots=True)
class Edge:
    first_m: float
    width_m: float  # over which the spectrum rises e-fold there
    least_spread_m: float  # a smaller delay spread is lost in the noise
    spectrum: np.ndarray  # over DELAYS_M


def capon_spectrum(sample: SampleCovariance, rays: np.ndarray) -> np.ndarray:
    """P = vᴴ N⁻¹ v / vᴴ (R + LOADING · N)⁻¹ v for each steering vector v, which are the columns of `rays`."""
    whitened = np.linalg.inv(np.linalg.cholesky([sample.noise, sample.power + LOADING * sample.noise])) @ rays
    noise, signal = (whitened.real**2 + whitened.imag**2).sum(axis=1)
    return noise / signal


def least_spread_m(sample: SampleCovariance, basis: Basis) -> float:
    """The delay spread that slopes the band as much as the noise does."""
    shares = np.vecdot(basis.functions, basis.functions @ sample.noise).real ** -2
    radians_per_m = 2 * np.pi * (basis.turns_per_m - shares @ basis.turns_per_m / shares.sum())
    slope = shares * radians_per_m / (shares @ radians_per_m**2) @ basis.functions
    return float((slope @ sample.noise @ slope.conj()).real / sample.weight) ** 0.5


def find_edge(sample: SampleCovariance, basis: Basis) -> Edge:
    """At the first steep rise of the spectrum's logarithm."""
    spectrum, steps_m = capon_spectrum(sample, basis.grid), (DELAYS_M[2:] - DELAYS_M[:-2]) / 2
    levels = np.log(spectrum)
    rise = (levels[2:] - levels[:-2]) / (2 * steps_m)
    steep = (rise[1:-1] > rise[:-2]) & (rise[1:-1] >= rise[2:]) & (rise[1:-1] > GENTLEST * rise.max())
    found = np.flatnonzero(steep & (spectrum[3:-1] > FAINTEST * spectrum.max()))
    index = int(found[0] if len(found) else rise[1:-1].argmax())
    before, top, after = rise[index : index + 3].tolist()
    between = min(max((after - before) / (2 * (2 * top - before - after) + 1e-30), -1), 1)
    width_m = 1 / max(top, 1e-3)
    first_m = float(DELAYS_M[index + 2] + between * steps_m[index + 1]) + EDGE_WIDTHS * width_m
    return Edge(first_m, width_m, least_spread_m(sample, basis), spectrum)
