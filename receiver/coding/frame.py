"""One visit of the reference to a tuning, coded, and its form on the wire and in files."""

import zlib
from dataclasses import dataclass
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from receiver.block import (
    MAX_SAMPLES,
    MAX_STATIONS,
    VERSION,
    Batch,
    Count,
    Figures,
    Header,
    Hertz,
    Name,
    Time,
)

ANS_CODEC, CODEC = 1, 2  # the first is only read
MOST_SAMPLES = 1 << 23  # of all stations together; it bounds the time that one frame can cost

Level = Annotated[int, Meta(ge=-64, le=64)]
Positive = Annotated[float, Meta(ge=0, le=1e18)]


class DamagedFrame(ValueError):
    """A coded frame that cannot be used. It costs only itself."""


class VisitHeader(Struct, frozen=True, kw_only=True, tag="coded"):
    """What all stations of a visit share. The fields that a block's header has too mean the same."""

    version: int = VERSION
    codec: int = CODEC
    receiver: Name
    run: Count
    centre_hz: Hertz
    rate_hz: Hertz
    index: Count
    count: Annotated[int, Meta(ge=1, le=MAX_SAMPLES)]
    time_s: Time | None
    tuning: Count
    lost: Count = 0
    crc: int = 0  # of the body that follows


class CodedStation(Struct, frozen=True, array_like=True):
    station_hz: Hertz
    if_hz: Hertz
    figures: Figures
    amplitude: Positive = 0.0  # the mean. It is zero for a station of no use, which has only its figures
    radians_per_sample: Annotated[float, Meta(ge=-4, le=4)] = 0.0  # the mean turn of the phase
    step: Annotated[float, Meta(ge=0, le=1e3)] = 0.0  # to which the coefficients were rounded
    least_level: Level = 0  # a group of coefficients below this level was not sent
    payload: bytes = b""


@dataclass(frozen=True, slots=True)
class CodedVisit:
    header: VisitHeader
    stations: tuple[CodedStation, ...]

    @property
    def seconds(self) -> float:
        return self.header.count / self.header.rate_hz


_STATIONS = msgspec.msgpack.Decoder(
    Annotated[tuple[CodedStation, ...], Meta(min_length=1, max_length=MAX_STATIONS)]
)


def frames_of(visit: CodedVisit) -> list[bytes]:
    body = msgspec.msgpack.encode(visit.stations)
    return [msgspec.msgpack.encode(msgspec.structs.replace(visit.header, crc=zlib.crc32(body))), body]


def visit_of(header: VisitHeader, body: bytes) -> CodedVisit:
    """Checks all that can be checked without decoding a sample."""
    if header.codec not in (ANS_CODEC, CODEC):
        raise DamagedFrame(f"the reference is coded by the unknown codec {header.codec}; upgrade fmfix")
    if zlib.crc32(body) != header.crc:
        raise DamagedFrame("a coded frame fails its checksum")
    try:
        stations = _STATIONS.decode(body)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise DamagedFrame(f"a coded frame is malformed ({str(error)[:100]})") from None
    if len(stations) * header.count > MOST_SAMPLES:
        raise DamagedFrame(f"a coded frame claims more than the limit of {MOST_SAMPLES} samples")
    if len({station.station_hz for station in stations}) < len(stations):
        raise DamagedFrame("a coded frame holds a station twice")
    return CodedVisit(header, stations)


Signal = Batch | CodedVisit  # a stretch of one receiver, as it is or coded


def header_of(signal: Signal) -> Header | VisitHeader:
    return signal.header if isinstance(signal, CodedVisit) else signal[0].header


def end_time_s(signal: Signal) -> float:
    """On the blocks' clock. An undated signal counts from zero."""
    header = header_of(signal)
    start_s = header.index / header.rate_hz if header.time_s is None else header.time_s
    return start_s + header.count / header.rate_hz
