"""What the stages must agree on: a channel's bands, its series in time, and how fast its echoes change."""

from functools import lru_cache

import numpy as np
from numpy.polynomial.legendre import legvander

# Physics:
SHORT_RUN_S = (
    0.07  # a shorter run, as at the end of a visit to a tuning, cannot show how fast a station fades
)
COHERENCE_M = 1.5  # half a wave: after this much travel the echoes meet in other phases
# Tuned on simulations:
SCATTERERS_M = 200.0  # after this much travel the echoes come from other scatterers
OUTLIER_SIGMAS = 5.0  # a measurement that is this far from what was expected has a fault
# Design:
BANDS = 56  # of 3.2 kHz: the channel's passband
TINY = 1e-30  # keeps a division of silence by silence finite


def phasor(turns: np.ndarray) -> np.ndarray:
    """exp(j 2π turns) in single precision, several times faster than np.exp."""
    angle = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    out = np.empty(angle.shape, np.complex64)
    out.real, out.imag = np.cos(angle), np.sin(angle)
    return out


@lru_cache(maxsize=256)
def legendre(count: int, terms: int) -> np.ndarray:
    """Polynomials of unit mean square at the middles of `count` equal steps. Shape: step, term."""
    return legvander((2 * np.arange(count) + 1) / count - 1, terms - 1) * np.sqrt(2 * np.arange(terms) + 1)


def legendre_steps(terms: int) -> np.ndarray:
    """The polynomials at enough even steps through a run that its phase turns by about a radian at most."""
    return legendre(17 if terms <= 10 else 41, terms)
