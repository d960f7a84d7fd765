"""Read the headers of WAV and RF64 captures, as SDR#, SDR++ and HDSDR write them."""

import re
import struct
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from hardware.description import Description, Samples
from hardware.errors import InputError

TYPES = {(1, 8): "u1", (1, 16): "<i2", (1, 32): "<i4", (3, 32): "<f4", (3, 64): "<f8"}  # by format tag, bits
EXTENSIBLE = 0xFFFE
UNKNOWN_SIZE = 0xFFFFFFFF
MOST_CHUNKS = 64


def _auxi(body: bytes) -> Description:
    """Two Windows SYSTEMTIMEs and the centre, or SDR Console's XML."""
    if body[:1] == b"<" or body[:2] == b"\xff\xfe":
        found = re.search(rb'RadioCenterFreq="(\d{1,12})"', body.replace(b"\0", b""))
        return Description(centre_hz=float(found[1]) if found else None)
    if len(body) < 36:
        return Description()
    year, month, _, day, hour, minute, second, ms, centre_hz = struct.unpack_from("<8H16xI", body)
    try:
        start_s = datetime(year, month, day, hour, minute, second, 1000 * ms, UTC).timestamp()
    except ValueError:
        start_s = None
    return Description(centre_hz=centre_hz or None, start_s=start_s)


def _chunks(path: Path) -> tuple[dict[bytes, bytes], int, int]:
    """The opening of each chunk, then the data's offset and stated size."""
    bodies: dict[bytes, bytes] = {}
    at, offset, promised = 12, 0, 0
    with path.open("rb") as file:
        end = file.seek(0, 2)
        while at + 8 <= end and len(bodies) < MOST_CHUNKS:
            file.seek(at)
            name, size = struct.unpack("<4sI", file.read(8))
            if name in bodies:
                break
            bodies[name] = file.read(min(size, 4096))
            if name == b"data":
                if size == UNKNOWN_SIZE:
                    size = int.from_bytes(bodies.get(b"ds64", b"")[8:16], "little")
                offset, promised = at + 8, size
                if not size:
                    break  # a recorder that was killed never wrote it
            at += 8 + size + size % 2
    return bodies, offset, promised


def read_wav(path: Path) -> Samples:
    bodies, offset, promised = _chunks(path)
    form = bodies.get(b"fmt ", b"")
    if len(form) < 16 or not offset:
        raise InputError(f"{path}: the WAV header is cut off or damaged; copy or record it again")
    tag, channels, rate_hz, bits = struct.unpack_from("<HHI6xH", form)
    if tag == EXTENSIBLE:
        tag = int.from_bytes(form[24:26], "little")
    if (tag, bits) not in TYPES or channels not in (1, 2):
        raise InputError(
            f"{path}: {channels} channels of {bits} bits in format {tag} cannot be read; "
            "record baseband IQ as 8-bit, 16-bit or float"
        )
    present = path.stat().st_size - offset
    said = Description(rate_hz=rate_hz).over(_auxi(bodies.get(b"auxi", b"")))
    size = min(promised or present, present)
    return Samples(np.dtype(TYPES[tag, bits]), channels == 1, offset, size, said, promised_bytes=promised)
