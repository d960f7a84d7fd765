"""SDRangel's .sdriq: a header of 32 bytes, then IQ in 16 bits, or in 24 bits within 32."""

import struct
import zlib
from pathlib import Path

import numpy as np

from hardware.captures.description import Description, Samples
from hardware.errors import InputError

HEADER = struct.Struct("<IQQI4xI")  # rate, centre, start, bits, and a CRC of the rest
MILLISECONDS_FROM = 1e11  # older versions count seconds


def read_sdriq(path: Path) -> Samples:
    with path.open("rb") as file:
        header = file.read(HEADER.size).ljust(HEADER.size, b"\0")
    rate_hz, centre_hz, start, bits, check = HEADER.unpack(header)
    if check != zlib.crc32(header[:-4]) or bits not in (16, 24):
        raise InputError(
            f"{path}: the .sdriq header is damaged or very old; mend it with SDRangel's rescuesdriq"
        )
    start_s = start / 1e3 if start > MILLISECONDS_FROM else start
    said = Description(None, rate_hz, centre_hz or None, start_s=start_s or None)
    extents = [(HEADER.size, path.stat().st_size - HEADER.size)]
    return Samples(path, np.dtype("<i2" if bits == 16 else "<i4"), False, extents, said)
