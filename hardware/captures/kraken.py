"""KrakenSDR's frames: a header of 1024 bytes, and then each channel's complex floats, one after the other."""

import logging
import struct
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hardware.captures.description import MOST_CHANNELS, Description, Samples, check_channel
from hardware.captures.recording import Segment
from hardware.errors import InputError

log = logging.getLogger(__name__)

SYNC = struct.pack("<I", 0x2BF7B95A)
HEADER_BYTES = 1024
# The frame's type, its channels, the centre, the rate, the samples of a channel, the time in milliseconds,
# the frame's number, and the bits of a value.
HEADER = struct.Struct("<4xI20xI8xQ8xQI4xQ4xI12xI")
DATA = 0  # the other types hold its own calibration noise, or nothing
SAMPLE_BYTES = 8
SHORTEST_GAP_S = 0.2  # the stamps wander by less, and a calibration burst takes seconds


class _Frame(NamedTuple):
    centre_hz: float
    rate_hz: float
    length: int
    end_s: float  # a frame is stamped when it is complete, or later if the host is busy
    number: int


def _segments(frames: list[_Frame]) -> tuple[Segment, ...]:
    """The frames' numbers may run on through a calibration burst, but their times show what is missing."""
    lengths, rate_hz = np.array([frame.length for frame in frames]), frames[0].rate_hz
    zeros_s = np.array([frame.end_s for frame in frames]) - np.cumsum(lengths) / rate_hz
    # A stamp that was merely late is followed by others that have caught up.
    zeros_s = np.minimum.accumulate(zeros_s[::-1])[::-1]
    start_s = frames[0].end_s - frames[0].length / rate_hz if frames[0].end_s else None
    segments, count, index = [Segment(0, frames[0].centre_hz, start_s, index=0)], 0, 0
    for (before, frame), gap_s in zip(pairwise(frames), np.diff(zeros_s).tolist(), strict=True):
        missing = round(gap_s * rate_hz / frame.length) if gap_s > SHORTEST_GAP_S else 0
        missing = max(missing, frame.number - before.number - 1)
        count, index = count + before.length, index + before.length + missing * frame.length
        if missing or frame.number != before.number + 1 or frame.centre_hz != before.centre_hz:
            dated_s = frame.end_s - frame.length / rate_hz if gap_s > SHORTEST_GAP_S else None
            segments.append(Segment(count, frame.centre_hz, dated_s, index=index))
    return tuple(segments)


def read_kraken(path: Path, channel: int | None) -> Samples:
    extents, frames = [], []
    with path.open("rb") as file:
        end, at = file.seek(0, 2), 0
        while at + HEADER_BYTES <= end:
            file.seek(at)
            header = file.read(HEADER.size)
            kind, channels, centre_hz, rate_hz, length, time_ms, number, bits = HEADER.unpack(header)
            if not header.startswith(SYNC) or channels > MOST_CHANNELS or (kind == DATA and bits != 32):
                break
            start, size = at + HEADER_BYTES, length * SAMPLE_BYTES
            at = start + channels * length * bits // 4
            if kind == DATA and length and rate_hz and at <= end:
                extents.append((start + size * check_channel(path, channel, channels), size))
                frames.append(_Frame(centre_hz, rate_hz, length, time_ms / 1e3, number))
    if not extents:
        raise InputError(f"{path}: is a KrakenSDR file with no whole frame of 32-bit IQ; record it again")
    if at != end:
        log.warning("%s: is cut off or damaged after %d frames; using those", path, len(extents))
    segments = _segments(frames)
    said = Description(None, frames[0].rate_hz, frames[0].centre_hz, start_s=segments[0].time_s)
    return Samples(path, np.dtype("<f4"), False, extents, said, segments)
