import pytest
from msgspec.structs import replace

from fusion.server.peers import Admission
from receiver.wire import Hello

HELLO = Hello(role="mobile", receiver="car", host_s=0.0, session=7)


def after_an_outage(hello):
    """The car's clock is 100 s behind. Its answer to the ping of second 1 is held up until second 15."""
    admission = Admission(dict)
    admission.admit(b"old", b"", HELLO, 0.0).greet(replace(HELLO, echo_s=0.0, host_s=-99.9), 0.2)
    admission.drop_silent(b"old")
    peer = admission.admit(b"new", b"", hello, 15.0)
    peer.greet(replace(hello, echo_s=1.0, host_s=-98.9), 15.0)
    return peer


def test_a_late_answer_after_an_outage_does_not_move_a_cars_clock():
    assert after_an_outage(HELLO).offset_s == pytest.approx(100)


def test_a_process_that_has_started_again_gets_nothing_of_the_last_ones_clock():
    assert after_an_outage(replace(HELLO, session=8)).round_trip_s == pytest.approx(14)
