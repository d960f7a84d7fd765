import numpy as np
import pytest
from msgspec.structs import replace

from fusion.server.broadcast import Broadcast
from fusion.server.peers import Peer
from receiver import wire
from receiver.block import Figures
from receiver.coding.frame import CodedStation, CodedVisit, VisitHeader

HEADER = VisitHeader(receiver="r", run=0, centre_hz=1e8, rate_hz=4e5, index=0, count=9, time_s=0.0, tuning=0)
VISIT = CodedVisit(
    HEADER,
    tuple(
        CodedStation(1e8 + 1e5 * k, 10.7e6, Figures(9.0, 9.0, False, "", 0.0, 1.0, bytes(56), k), 1.0)
        for k in range(10)
    ),
)


def car(trips_s):
    peer = Peer(wire.Hello(role="mobile", receiver="car", host_s=0.0), 0.0)
    for sent_s, trip_s in trips_s.items():
        peer.greet(wire.Hello(role="mobile", receiver="car", host_s=sent_s, echo_s=sent_s), sent_s + trip_s)
    return peer


def test_a_slow_car_gets_the_best_stations_a_stalled_one_none_and_a_quick_one_all():
    cars = {b"quick": car({9.5: 0.1}), b"slow": car({8: 0.1, 8.5: 0.6, 9: 0.7}), b"stalled": car({5: 0.1})}
    sent = {name: wire.decode(frames) for name, frames in Broadcast({}).messages(VISIT, cars, 10.0)}
    assert sent.keys() == {b"quick", b"slow"}
    assert sent[b"quick"].stations == VISIT.stations and sent[b"slow"].stations == VISIT.stations[3:]


def test_the_slowest_car_still_gets_enough_stations_for_a_fix():
    few, slow = CodedVisit(VISIT.header, VISIT.stations[:4]), car({9.5: 0.1})
    slow.share = 0.2
    ((_, frames),) = Broadcast({}).messages(few, {b"slow": slow}, 10.0)
    assert wire.decode(frames).stations == few.stations


@pytest.mark.parametrize("kbps", [285, 800])
def test_a_car_that_asks_for_a_rate_gets_no_more_and_every_mast_every_few_seconds(kbps):
    """Four tunings take turns. Each has six stations, on three of the eight masts."""
    tunings = [
        [
            replace(VISIT.stations[k], station_hz=9e7 + 1e6 * t + 1e5 * k, payload=bytes(12_000))
            for k in range(6)
        ]
        for t in range(4)
    ]
    masts = {s.station_hz: (2 * t + k % 3) % 8 for t, each in enumerate(tunings) for k, s in enumerate(each)}
    broadcast, peer, bits, came_s = Broadcast(masts), car({}), 0, {mast: [0.0] for mast in range(8)}
    for k in range(240):
        now_s = k / 4
        hello = wire.Hello(role="mobile", receiver="car", host_s=now_s, echo_s=now_s, downlink_kbps=kbps)
        peer.greet(hello, now_s)
        for _, frames in broadcast.messages(CodedVisit(HEADER, tuple(tunings[k % 4])), {b"": peer}, now_s):
            bits += 8 * sum(map(len, frames))
            for station in wire.decode(frames).stations:
                came_s[masts[station.station_hz]].append(now_s)
    assert 0.75 * kbps < bits / 60e3 < kbps
    assert max(np.diff([*times_s, 60]).max() for times_s in came_s.values()) < 8
