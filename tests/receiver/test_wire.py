import msgspec
import numpy as np
import pytest

from receiver import wire
from receiver.block import Block, Header, quantize


def batch():
    streams = np.random.default_rng(0).normal(size=(2, 1001)).astype(np.float32)
    common = {
        "role": "mobile",
        "receiver": "car",
        "run": 1,
        "centre_hz": 1e8,
        "if_hz": 10.7e6,
        "rate_hz": 4e5,
        "index": 2**33,
        "count": 1001,
        "time_s": None,
        "tuning": 3,
    }
    rows = zip((99.1e6, 99.5e6), *quantize(streams), strict=True)
    return streams, [
        Block(Header(station_hz=hz, scale=float(scale), bits=8, **common), row) for hz, row, scale in rows
    ]


def test_blocks_cross_the_wire_with_only_their_quantizers_noise():
    streams, blocks = batch()
    for stream, sent, got in zip(streams, blocks, wire.decode(wire.encode(blocks)), strict=True):
        assert got.header == sent.header
        assert 20 * np.log10(stream.std() / (got.samples * got.header.scale - stream).std()) > 40


def test_a_later_version_is_refused_with_its_remedy():
    with pytest.raises(wire.WireError, match="upgrade"):
        wire.decode([msgspec.msgpack.encode({"type": "hello", "version": 3})])


def test_a_fuzzed_message_raises_only_the_wires_own_error():
    rng, refused = np.random.default_rng(7), 0
    messages = [
        batch()[1],
        wire.Hello(role="reference", receiver="home", host_s=1.0),
        wire.Goodbye(),
    ]
    for turn in range(6000):
        frames = [bytearray(frame) for frame in wire.encode(messages[turn % len(messages)])]
        frame = frames[rng.integers(len(frames)) // 2 * 2]
        at = rng.integers(len(frame))
        frame[at : at + rng.integers(4)] = rng.bytes(rng.integers(4)) * rng.choice([1, 1, 1, 600])
        try:
            wire.decode([bytes(frame) for frame in frames[: rng.integers(9)]])
        except wire.WireError:
            refused += 1
    assert 3000 < refused < 6000
