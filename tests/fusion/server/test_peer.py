"""A receiver's clock, as the server sees it through round trips."""

import pytest

from fusion.server.peers import Peer
from receiver.wire import Hello


def round_trip(peer, sent_s, out_s, back_s, host_ahead_s):
    hello = Hello(role="mobile", receiver="car", host_s=sent_s + out_s + host_ahead_s, echo_s=sent_s)
    peer.greet(hello, sent_s + out_s + back_s)


@pytest.fixture
def peer():
    return Peer(Hello(role="mobile", receiver="car", host_s=0.0), 0.0)


def test_the_quickest_round_trip_gives_the_offset(peer):
    for sent_s, back_s in enumerate((0.3, 0.01, 0.5)):
        round_trip(peer, sent_s, 0.01, back_s, host_ahead_s=3600)
    assert peer.offset_s == pytest.approx(-3600, abs=1e-6)


def test_a_step_of_the_hosts_clock_is_followed_at_once_and_a_small_change_is_left_alone(peer):
    for sent_s in range(10):
        round_trip(peer, sent_s, 0.02, 0.02, host_ahead_s=5)
    round_trip(peer, 10, 0.01, 0.02, host_ahead_s=5)
    assert peer.offset_s == pytest.approx(-5)
    round_trip(peer, 11, 0.05, 0.05, host_ahead_s=7)
    assert peer.offset_s == pytest.approx(-7)


def test_an_echo_from_the_future_is_ignored(peer):
    round_trip(peer, 10, -1, -1, host_ahead_s=0)
    assert peer.offset_s is None
