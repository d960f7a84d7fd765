"""WAV and RF64 captures. A WAV's stated size cannot be trusted, so it is checked against what follows."""

import logging
import re
import struct
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

import numpy as np

from hardware.captures.description import MOST_CHANNELS, Description, Samples
from hardware.captures.times import doubtful
from hardware.errors import InputError

log = logging.getLogger(__name__)

# By format tag and bits.
TYPES = {(1, 8): "u1", (1, 16): "<i2", (1, 24): "<i4", (1, 32): "<i4", (3, 32): "<f4", (3, 64): "<f8"}
EXTENSIBLE = 0xFFFE
UNKNOWN_SIZE = 0xFFFFFFFF
MOST_CHUNKS = 64  # in a row without samples
REPEATED = (b"data", b"kiwi")  # KiwiSDR writes these in turn


def _auxi(body: bytes) -> Description:
    """Two Windows SYSTEMTIMEs and the centre, or SDR Console's XML."""
    if body[:1] == b"<" or body[:2] == b"\xff\xfe":
        centre, seconds = (
            re.search(name + rb'="(\d{1,12}(?:\.\d+)?)"', body.replace(b"\0", b""))
            for name in (b"RadioCenterFreq", b"UTCSeconds")
        )
        return Description(
            centre_hz=float(centre[1]) if centre else None, start_s=float(seconds[1]) if seconds else None
        )
    if len(body) < 36:
        return Description()
    year, month, _, day, hour, minute, second, ms, centre_hz = struct.unpack_from("<8H16xI", body)
    start_s = doubt = None
    with suppress(ValueError):
        # SDR# and HDSDR write UTC here, and SDRangel local time.
        start_s, doubt = doubtful(datetime(year, month, day, hour, minute, second, 1000 * ms), local=False)
    return Description(centre_hz=centre_hz or None, start_s=start_s, doubt=doubt)


def _head(file: BinaryIO, at: int) -> tuple[bytes, int]:
    file.seek(at)
    name, size = struct.unpack("<4sI", file.read(8).ljust(8, b"\0"))
    return name, size


def _leads_on(file: BinaryIO, at: int, end: int) -> bool:
    """Whether chunks follow from here, up to more samples or to the end of the file."""
    for _ in range(MOST_CHUNKS):
        name, size = _head(file, at)
        if at + 8 > end or name in REPEATED:
            return at <= end + 1
        if not re.fullmatch(rb"[\w ]{4}", name):
            return False
        at += 8 + size + size % 2
    return False


def _true_size(file: BinaryIO, offset: int, stated: int, end: int) -> int:
    """A size may have wrapped at 4 GiB, or have been left short or zero by a recorder that was stopped."""
    sizes = range(stated, end - offset + 1, 1 << 32)
    return next((size for size in sizes if _leads_on(file, offset + size + size % 2, end)), end - offset)


def _chunks(path: Path) -> tuple[dict[bytes, bytes], list[tuple[int, int]], int]:
    """The opening of each other chunk, the runs of samples, and their stated size."""
    bodies: dict[bytes, bytes] = {}
    at, extents, promised, others = 12, [], 0, 0
    with path.open("rb") as file:
        end = file.seek(0, 2)
        while at + 8 <= end and others < MOST_CHUNKS:
            name, size = _head(file, at)
            others = 0 if name == b"data" else others + 1
            if name == b"data":
                if size == UNKNOWN_SIZE:
                    size = int.from_bytes(bodies.get(b"ds64", b"")[8:16], "little")
                promised, size = promised + size, _true_size(file, at + 8, size, end)
                extents.append((at + 8, size))
            elif name not in bodies:
                bodies[name] = file.read(min(size, 16_384))
            at += 8 + size + size % 2
    return bodies, extents, promised


def read_wav(path: Path) -> Samples:
    bodies, extents, promised = _chunks(path)
    form = bodies.get(b"fmt ", b"")
    if len(form) < 16 or not extents:
        raise InputError(f"{path}: the WAV header is cut off or damaged; copy or record it again")
    tag, channels, rate_hz, bits = struct.unpack_from("<HHI6xH", form)
    if tag == EXTENSIBLE:
        tag = int.from_bytes(form[24:26], "little")
    if (tag, bits) not in TYPES or not 0 < channels <= 2 * MOST_CHANNELS:
        raise InputError(
            f"{path}: {channels} channels of {bits} bits in format {tag} cannot be read; "
            "record baseband IQ as whole numbers of 8 to 32 bits, or as float"
        )
    said = Description(rate_hz=rate_hz).over(_auxi(bodies.get(b"auxi", b"")))
    real = channels % 2 == 1  # else each two are one tuner's I and Q
    samples = Samples(
        path,
        np.dtype(TYPES[tag, bits]),
        real,
        extents,
        said,
        (),
        promised,
        packed=bits == 24,
        channels=channels if real else channels // 2,
    )
    if 0 < promised < samples.size_bytes:
        log.warning(
            "%s: its header states %d bytes of samples, but it holds %d; reading them all",
            path,
            promised,
            samples.size_bytes,
        )
    return samples
