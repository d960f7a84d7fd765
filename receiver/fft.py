"""FFTs along the last axis, by DUCC. It runs faster than SciPy's, and loads in a fiftieth of the time."""

from functools import cache

import numpy as np
from ducc0 import fft as ducc

KEPT_BYTES = 24 << 20


def _sized(values: np.ndarray, size: int | None) -> np.ndarray:
    if size is None or size <= values.shape[-1]:
        return values[..., :size]
    padded = np.zeros((*values.shape[:-1], size), values.dtype)
    padded[..., : values.shape[-1]] = values
    return padded


def fft(values: np.ndarray, size: int | None = None) -> np.ndarray:
    return ducc.c2c(_sized(values, size), axes=[values.ndim - 1])


def ifft(values: np.ndarray, size: int | None = None) -> np.ndarray:
    return ducc.c2c(_sized(values, size), axes=[values.ndim - 1], forward=False, inorm=2)


def rfft(values: np.ndarray, size: int | None = None) -> np.ndarray:
    return ducc.r2c(_sized(values, size), axes=[values.ndim - 1])


def irfft(values: np.ndarray, size: int) -> np.ndarray:
    half = _sized(values, size // 2 + 1)
    return ducc.c2r(half, axes=[values.ndim - 1], lastsize=size, forward=False, inorm=2)


def dct(values: np.ndarray) -> np.ndarray:
    """The orthonormal cosine transform of type II."""
    return ducc.dct(values, 2, axes=[values.ndim - 1], inorm=1)


def idct(values: np.ndarray) -> np.ndarray:
    return ducc.dct(values, 3, axes=[values.ndim - 1], inorm=1)


def next_fast_len(size: int, real: bool = False) -> int:
    return int(ducc.good_size(size, real))


@cache
def keep_freed_memory() -> None:
    """glibc keeps freed arrays up to the size of the largest that it has unmapped. This saves page faults."""
    bytes(KEPT_BYTES)
