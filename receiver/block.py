"""A block: one station's real IF samples, and when they were taken."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta, Struct

VERSION = 1
MAX_STATIONS, MAX_TUNINGS = 64, 16
MAX_SAMPLES = 1 << 18
OVERLOADED = 0.01  # of the samples clipped; their splatter is then some 25 dB down

Role = Literal["reference", "mobile"]
ROLES: tuple[Role, Role] = ("reference", "mobile")
Name = Annotated[str, Meta(min_length=1, max_length=64)]
Count = Annotated[int, Meta(ge=0, le=2**48)]
Hertz = Annotated[float, Meta(ge=1e4, le=1e10)]
Time = Annotated[float, Meta(ge=-1e10, le=1e10)]


class Header(Struct, frozen=True, kw_only=True, tag="block"):
    version: int = VERSION
    role: Role
    receiver: Name
    run: Count  # new whenever the sample count starts again
    station_hz: Hertz
    centre_hz: Hertz
    if_hz: Hertz
    rate_hz: Hertz
    index: Count  # of the first sample, at rate_hz
    count: Annotated[int, Meta(ge=1, le=MAX_SAMPLES)]
    time_s: Time | None  # of the first sample: the host's clock on the wire, UTC in the engine
    tuning: Count
    scale: Annotated[float, Meta(ge=0, le=1e15)]
    bits: Literal[2, 4, 8]  # of each sample. Receivers send 8, and some stored logs hold fewer
    lost: Count = 0  # of the source's samples, since the run began
    clipped: Annotated[float, Meta(ge=0, le=1)] = 0.0  # the share of the source's samples at the rails
    total_rms: Annotated[float, Meta(ge=0, le=1e18)] = 0.0  # of the whole tuning, where it has eight bits


Cause = Literal["", "too weak", "a rival", "a neighbour", "overload"]


class Figures(Struct, frozen=True, array_like=True):
    """What the reference measured of one station's visit before it coded it."""

    snr: Annotated[float, Meta(gt=0, le=1e9)]
    sir: Annotated[float, Meta(gt=0, le=1e9)]
    adjacent: bool  # most of the interference lies at the channel's edges
    cause: Cause  # why it is of no use, if it is not
    slope_s: Annotated[float, Meta(ge=-1e3, le=1e3)]  # that its own echoes give the band
    slope_s2: Annotated[float, Meta(gt=0, le=1)]  # the variance of that slope
    impairment: Annotated[
        bytes, Meta(min_length=56, max_length=56)
    ]  # one byte for each of the engine's bands
    worth: Annotated[float, Meta(ge=0, le=1e18)]  # for ranging: its SNR times its bandwidth squared


@dataclass(frozen=True, slots=True)
class Block:
    header: Header
    samples: np.ndarray  # int8; below 8 bits, the odd numbers around zero
    figures: Figures | None = None  # only where the samples were coded


Batch = list[Block]  # the stations of one stretch of one tuning


def quantize(streams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Samples of eight bits, and the scale of each row."""
    scale = np.maximum(np.maximum(streams.max(axis=1), -streams.min(axis=1)), np.float32(1e-30)) / 127
    scaled = streams * (1 / scale)[:, None]
    return np.rint(scaled, out=scaled).astype(np.int8), scale
