"""KrakenSDR's frames: a header of 1024 bytes, and then each channel's complex floats, one after the other."""

import logging
import struct
from pathlib import Path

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


def read_kraken(path: Path, channel: int | None) -> Samples:
    extents, segments, said, count, numbers = [], list[Segment](), Description(), 0, list[int]()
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
            if kind != DATA or not length or not rate_hz or at > end:
                continue
            if not numbers:
                # A frame is stamped when it is complete.
                said = Description(None, rate_hz, centre_hz, start_s=time_ms / 1e3 - length / rate_hz or None)
            if not numbers or number != numbers[-1] + 1 or centre_hz != segments[-1].centre_hz:
                index = max(count, (number - numbers[0]) * length) if numbers else 0
                segments.append(Segment(count, centre_hz, None if numbers else said.start_s, index=index))
            extents.append((start + size * check_channel(path, channel, channels), size))
            numbers.append(number)
            count += length
    if not extents:
        raise InputError(f"{path}: is a KrakenSDR file with no whole frame of 32-bit IQ; record it again")
    if at != end:
        log.warning("%s: is cut off or damaged after %d frames; using those", path, len(extents))
    return Samples(path, np.dtype("<f4"), False, extents, said, tuple(segments))
