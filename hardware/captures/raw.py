"""Captures with no metadata: raw samples, and NumPy's .npy."""

import tokenize
from pathlib import Path

import numpy as np

from hardware.captures.arrays import is_real
from hardware.captures.channels import MOST_CHANNELS
from hardware.captures.description import RAW_FORMS, Samples
from hardware.errors import InputError, option
from hardware.source import BYTE_ZERO

BYTE_SPREAD = (
    58  # mean distance from BYTE_ZERO: under this in cu8, and 64 or more in some byte of other types
)


def read_npy(path: Path) -> Samples:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, tokenize.TokenError) as error:
        raise InputError(f"{path}: not a whole array of samples ({error}); save it again") from None
    if array.ndim == 2 and array.dtype.kind == "c" and 1 < (count := min(array.shape)) <= MOST_CHANNELS:
        # In the file the channels come in turn, or else one after the other.
        if (array.shape[1] == count) == array.flags.c_contiguous:
            return Samples(path, array.real.dtype, False, [(array.offset, array.nbytes)], channels=count)
        size = array.nbytes // count
        runs = [(array.offset + k * size, size) for k in range(count)]
        return Samples(path, array.real.dtype, False, runs, channels=count, in_turn=False)
    return Samples(path, array.real.dtype, is_real(path, array), [(array.offset, array.nbytes)])


def _looks_like_bytes(path: Path) -> bool:
    size = path.stat().st_size
    values = np.fromfile(path, np.uint8, 1 << 18, offset=size // 16 * 8)
    lanes = values[: len(values) // 4 * 4].reshape(-1, 4)
    return len(lanes) < 256 or bool(np.abs(lanes - BYTE_ZERO).mean(axis=0).max() < BYTE_SPREAD)


def read_raw(path: Path, form: str | None) -> Samples:
    if form is None and not _looks_like_bytes(path):
        raise InputError(
            f"{path}: its bytes are not rtl_sdr's cu8; give {option('iq-format')} cs8, cs16 or cf32"
        )
    form = form or "cu8"
    return Samples(path, np.dtype(RAW_FORMS[form[1:]]), form[0] == "r", [(0, path.stat().st_size)])
