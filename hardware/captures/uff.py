"""Qt-DAB's .uff: an XML header, zeros, and then the samples."""

import math
import re
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from hardware.captures.description import PREFIXES, Description, Samples
from hardware.captures.recording import Segment
from hardware.captures.times import doubtful
from hardware.errors import InputError

CONTAINERS = {"uint8": "u1", "int8": "i1", "int16": "i2", "int24": "i4", "int32": "i4", "float32": "f4"}
USUAL_HEADER_BYTES, LONGEST_HEADER_BYTES = 5000, 1 << 16


def _hertz(element: ElementTree.Element | None) -> float | None:
    if element is None:
        return None
    return float(element.attrib["Value"]) * PREFIXES[element.get("Unit", "Hz").lower().removesuffix("hz")]


def _dated(said: Description, text: str, seconds: float) -> Description:
    # Before July 2024 Qt-DAB wrote the recording's end, and in asctime's form.
    for read, after_s in (
        (datetime.fromisoformat, 0.0),
        (lambda t: datetime.strptime(t, "%a %b %d %H:%M:%S %Y"), seconds),
    ):
        with suppress(ValueError):
            moment = read(" ".join(text.split()))
            at_s, doubt = (moment.timestamp(), None) if moment.tzinfo else doubtful(moment, local=False)
            return replace(said, start_s=at_s - after_s, doubt=doubt)
    return said


def _read(path: Path, head: bytes) -> Samples:
    end = head.index(b"</SDR>") + len(b"</SDR>")
    if b"<!ENTITY" in head[:end]:
        raise ValueError("it defines XML entities")
    root, size = ElementTree.fromstring(head[:end]), path.stat().st_size
    channels = root.findall(".//Channels")[0]
    container = channels.get("Container", "uint8").removesuffix("_t")
    order = [c.get("Value") for c in channels]
    dtype = np.dtype((">" if channels.get("Ordering") == "MSB" else "<") + CONTAINERS[container])
    value_bytes, segments, values = 3 if container == "int24" else dtype.itemsize, [], 0
    for block in root.iterfind(".//Datablock"):
        segments.append(Segment(values // 2, _hertz(block.find("Frequency")) or 0.0))
        values += int(block.get("Count", 0)) * (2 if block.get("Unit") == "Sample" else 1)

    # The samples end the file. Without a count that fits, they follow the usual padding.
    offset = size - values * value_bytes
    if not end <= offset <= len(head) or head[end:offset].strip(b"\0 \r\n"):
        padding = re.match(rb"\s*\0*", head[end:])
        offset = min(end + (padding.end() if padding else 0), max(end, USUAL_HEADER_BYTES))
    said = Description(
        None, _hertz(root.find(".//Samplerate")), segments[0].centre_hz or None if segments else None
    )
    said = _dated(
        replace(said, swap_iq=order == ["Q", "I"] or None),
        next((t.get("Value", "") for t in root.iter("Time")), ""),
        (size - offset) / value_bytes / (1 if len(order) == 1 else 2) / (said.rate_hz or math.inf),
    )
    return Samples(
        path,
        dtype,
        len(order) == 1,
        [(offset, size - offset)],
        said,
        tuple(segments),
        values * value_bytes,
        packed=value_bytes == 3,
    )


def read_uff(path: Path) -> Samples:
    with path.open("rb") as file:
        head = file.read(LONGEST_HEADER_BYTES)
    try:
        return _read(path, head)
    except (ValueError, LookupError, ElementTree.ParseError) as error:
        raise InputError(
            f"{path}: the .uff header is missing or damaged ({error}); record it again"
        ) from None
