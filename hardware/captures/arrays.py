"""Samples that a program holds in an array."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from hardware.captures.description import Description, Samples
from hardware.captures.recording import Segment
from hardware.errors import InputError
from hardware.source import Chunk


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
