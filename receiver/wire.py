"""What receivers and the server say to each other: MessagePack headers and raw sample frames."""

from collections.abc import Sequence
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta, Struct

from receiver.block import MAX_STATIONS, VERSION, Batch, Block, Header, Hertz, Name, Role, Time
from receiver.coding.frame import CodedVisit, DamagedFrame, VisitHeader, frames_of, visit_of

PROTOCOL = 2  # the version of Hello and Plan. The other messages have that of the blocks, which files hold
MAX_FRAME_BYTES = 1 << 19
MAX_HEADER_BYTES = 2048
MOST_CODED_KBPS = 10_000.0  # at which a visit still fits one frame

Frequencies = Annotated[tuple[Hertz, ...], Meta(min_length=1, max_length=MAX_STATIONS)]
Remark = Annotated[str, Meta(max_length=400)]


class WireError(ValueError):
    """A message that is not what fmfix sends."""


class Hello(Struct, frozen=True, kw_only=True, tag="hello"):
    """A receiver's greeting, and its answer to every Plan."""

    version: int = PROTOCOL
    role: Role
    receiver: Name
    host_s: Time
    echo_s: Time | None = None  # the sent_s of the Plan that it answers
    recorded: bool = False  # its blocks carry a file's times, not its host's
    start_s: Time | None = None  # of that file
    trouble: Remark = ""  # why it sends nothing
    driver: Remark = ""  # its dongle's library and chip
    session: int = 0  # the same on each connection that one process makes
    setting_id: int | None = None  # a mobile that wants its fixes gives the CRC of the setting that it has
    computes: bool = False  # a mobile that computes its fixes from the coded reference, and sends no samples
    downlink_kbps: Annotated[float, Meta(ge=0, le=1e9)] | None = None  # the most that such a mobile wants now
    skew_s: Time | None = None  # how much later such a mobile stamps a moment than the reference does
    visiting: bool = False  # a mobile that only asks for the setting and the clock
    uplink_kbps: Annotated[float, Meta(gt=0)] | None = None  # the most that a reference may send
    shift_s: Time = 0.0  # by which a reference's hops are shifted now


class Plan(Struct, frozen=True, kw_only=True, tag="plan"):
    """What to listen to and when. Each one also times a round trip."""

    version: int = PROTOCOL
    stations_hz: Frequencies
    centres_hz: Frequencies
    dwell_s: Annotated[float, Meta(ge=0.05, le=10)]
    if_hz: Hertz
    rate_hz: Hertz
    sent_s: Time
    shift_s: Time = 0.0  # add to the receiver's times to get the reference's
    play: bool = False  # both receivers are there
    play_from_s: Time | None = None  # the earlier start of two recordings
    # To a reference:
    wants_blocks: bool = True
    code_kbps: Annotated[float, Meta(ge=0, le=MOST_CODED_KBPS)] = 0.0  # it is to send its signal coded, too
    masts: Annotated[tuple[int, ...], Meta(max_length=MAX_STATIONS)] = ()  # a number for each station's
    # To a mobile:
    reference: Remark | None = None  # the reference's trouble, or None if it is not connected
    clock_s: Time = 0.0  # add it to the receiver's clock to get that of the blocks' times
    utc_lead_s: Time = 0.0  # and add this as well to get UTC


class Goodbye(Struct, frozen=True, kw_only=True, tag="goodbye"):
    version: int = VERSION


class Refusal(Struct, frozen=True, kw_only=True, tag="refusal"):
    version: int = VERSION
    reason: Remark


class Note(Struct, frozen=True, kw_only=True, tag="note"):
    """Between a server and a mobile. Its body is deflated JSON, and travels in a frame of its own."""

    version: int = VERSION
    kind: str  # "fix", or "setting": what its map needs
    host_s: Time = 0.0  # when it was sent, by the mobile's own clock
    body: bytes = b""


Head = Header | VisitHeader | Hello | Plan | Goodbye | Refusal | Note
Message = Hello | Plan | Goodbye | Refusal | Note | Batch | CodedVisit


class _Versioned(Struct):
    version: int


_HEADS = msgspec.msgpack.Decoder(Head)
_VERSIONS = msgspec.msgpack.Decoder(_Versioned)


def _unpack(header: Header, frame: bytes) -> np.ndarray:
    if len(frame) == header.count:
        return np.frombuffer(frame, np.int8)
    if len(frame) != -(-header.count * header.bits // 8):
        raise WireError(f"{len(frame)} bytes are not {header.count} samples of {header.bits} bits")
    # A stored log may hold several samples in each byte, lowest bits first.
    highest = (1 << header.bits) - 1
    codes = np.frombuffer(frame, np.uint8)[:, None] >> np.arange(0, 8, header.bits) & highest
    return (2 * codes - highest).astype(np.int8).ravel()[: header.count]


def encode(message: Message) -> list[bytes]:
    if isinstance(message, CodedVisit):
        return frames_of(message)
    if isinstance(message, Note):
        return [msgspec.msgpack.encode(msgspec.structs.replace(message, body=b"")), message.body]
    if not isinstance(message, list):
        return [msgspec.msgpack.encode(message)]
    pairs = ((msgspec.msgpack.encode(b.header), b.samples.tobytes()) for b in message)
    return [frame for pair in pairs for frame in pair]


def _head(frame: bytes) -> Head:
    if len(frame) > MAX_HEADER_BYTES:
        raise WireError(f"a header of {len(frame)} bytes is over the limit of {MAX_HEADER_BYTES}")
    try:
        version = _VERSIONS.decode(frame).version
        head = _HEADS.decode(frame) if version in (VERSION, PROTOCOL) else None
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise WireError(f"not an fmfix message ({str(error)[:100]})") from None
    if head is None or version != (PROTOCOL if isinstance(head, Hello | Plan) else VERSION):
        raise WireError("the receiver and the server run different releases of fmfix; upgrade the older one")
    return head


def _stretch(h: Header) -> tuple[object, ...]:
    return h.role, h.receiver, h.run, h.centre_hz, h.rate_hz, h.index, h.count, h.tuning


def decode(frames: Sequence[bytes]) -> Message:
    """Raises WireError, and nothing else, whatever the frames hold."""
    if not 1 <= len(frames) <= 2 * MAX_STATIONS:
        raise WireError(f"a message of {len(frames)} frames; the limit is {2 * MAX_STATIONS}")
    heads = [_head(frame) for frame in frames[::2]]
    if len(frames) == 1 and not isinstance(heads[0], Header | VisitHeader):
        return heads[0]
    if len(frames) == 2 and isinstance(heads[0], Note):
        return msgspec.structs.replace(heads[0], body=frames[1])
    if len(frames) == 2 and isinstance(heads[0], VisitHeader):
        if len(frames[1]) > MAX_FRAME_BYTES:
            raise WireError(f"a coded frame of {len(frames[1])} bytes is over the limit of {MAX_FRAME_BYTES}")
        try:
            return visit_of(heads[0], frames[1])
        except DamagedFrame as error:
            raise WireError(str(error)) from None
    headers = [head for head in heads if isinstance(head, Header)]
    if 2 * len(headers) != len(frames):
        raise WireError("headers and sample frames do not alternate")
    if len({_stretch(h) for h in headers}) > 1 or len({h.station_hz for h in headers}) < len(headers):
        raise WireError("the blocks of one message must be different stations over the same samples")
    return [Block(h, _unpack(h, frame)) for h, frame in zip(headers, frames[1::2], strict=True)]
