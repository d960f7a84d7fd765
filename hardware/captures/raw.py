"""Samples with no metadata: an array that a program holds, a raw file, or NumPy's .npy."""

import tokenize
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from hardware.captures.description import MOST_CHANNELS, RAW_FORMS, Description, Samples
from hardware.captures.recording import Segment
from hardware.errors import InputError, option
from hardware.source import BYTE_ZERO, Chunk

BYTE_SPREAD = (
    58  # mean distance from BYTE_ZERO: under this in cu8, and 64 or more in some byte of other types
)


def is_real(name: Path, array: np.ndarray) -> bool:
    """Whether it holds real samples, and not complex ones or rows of I and Q."""
    pairs = array.ndim == 2 and array.shape[1] == 2 and array.dtype.kind != "c" and array.flags.c_contiguous
    if array.dtype.kind not in "cfiu" or not (pairs or array.size == max(array.shape, default=0)):
        raise InputError(
            f"{name}: holds {array.dtype} of shape {array.shape}; it must be one row of complex64"
        )
    return array.dtype.kind != "c" and not pairs


def array_samples(name: Path, array: np.ndarray, form: str | None, segments: tuple[Segment, ...]) -> Samples:
    """A `form` that begins with c says that a row of real numbers is I and Q in turn."""
    array = np.ascontiguousarray(array)
    real = is_real(name, array) and not (form or "").startswith("c")
    said = Description(start_s=segments[0].time_s if segments else None)
    values = array.reshape(-1).view(array.real.dtype)
    # Only the simulator gives segments.
    whole = [(0, values.nbytes)]
    return Samples(name, values.dtype, real, whole, said, segments, held=values, simulated=bool(segments))


def gathered(chunks: Iterable[Chunk]) -> tuple[np.ndarray, tuple[Segment, ...]]:
    """A source's samples, and a segment for each of its tunings."""
    parts, segments, count, tuning = [], list[Segment](), 0, None
    for chunk in chunks:
        if chunk.tuning != tuning:
            segments.append(
                Segment(count, chunk.centre_hz, chunk.time_s, 0, chunk.index, chunk.lost, chunk.gain_db)
            )
        parts.append(chunk.iq)
        count, tuning = count + len(chunk.iq), chunk.tuning
        if not chunk.settled:
            segments[-1] = replace(segments[-1], settle=count - segments[-1].start)
    return np.concatenate(parts), tuple(segments)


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
