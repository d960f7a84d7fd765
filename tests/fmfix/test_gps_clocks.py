import pytest

from fmfix.sensors.clock import ClockOffset


def waits_s(stamps_s, arrivals_s):
    clock = ClockOffset()
    return [
        clock.add(5000 + stamp_s, arrived_s) for stamp_s, arrived_s in zip(stamps_s, arrivals_s, strict=True)
    ]


def test_reports_that_waited_through_a_stall_keep_their_own_times():
    arrivals_s = [0, 1, *[14] * 13, 15, 16]
    assert waits_s(range(17), arrivals_s) == pytest.approx([0, 0, *range(12, -1, -1), 0, 0], abs=0.02)


def test_a_clock_that_stays_behind_after_a_silence_has_been_set_back():
    assert waits_s([0, 1, 20, 21, 22, 23], [0, 1, 32, 33, 34, 35]) == pytest.approx(
        [0, 0, 12, 12, 0, 0], abs=0.04
    )
