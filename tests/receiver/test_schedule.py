import numpy as np
import pytest
from msgspec.structs import replace

from fmfix.files.scenario import site_of, town
from fmfix.simulator.pair import capture_of
from receiver import wire
from receiver.bandpass import Bandpass
from receiver.frontend import Assignment, batches
from receiver.sample_clock import SampleClock
from receiver.schedule import plan_schedule, stations_of
from receiver.uplink import adapted_share
from testbed.scenes import ring


@pytest.mark.parametrize(
    ("mhz", "tunings"), [([98.1, 98.9, 99.9], 1), ([100.7, 100.9, 101.1, 103.3], 2), ([88.1, 98.1, 107.9], 3)]
)
def test_stations_take_the_fewest_tunings_and_keep_off_the_dc_spike(mhz, tunings):
    centres_hz = plan_schedule([1e6 * m for m in mhz], 2.4e6).centres_hz
    nearest_hz = np.abs(1e6 * np.array(mhz)[:, None] - centres_hz).min(axis=1)
    assert len(centres_hz) == tunings
    assert nearest_hz.min() > 99e3 and nearest_hz.max() < 1.01e6


def test_a_station_at_the_edge_of_one_tuning_is_taken_from_the_other():
    centres_hz, stations_hz = (99.0e6, 100.6e6), [98.5e6, 100.1e6, 101.3e6]
    assert [stations_of(c, centres_hz, (-1.2e6, 1.2e6), stations_hz) for c in centres_hz] == [
        [98.5e6],
        [100.1e6, 101.3e6],
    ]


@pytest.mark.parametrize(
    ("scene", "kbps", "least"), [(town(False), 500, 0.75), (ring(), 500, 0.75), (ring(), 100, 0.6)]
)
def test_a_thin_uplink_is_filled_but_not_exceeded(scene, kbps, least):
    """At 100 kbit/s six stations take four turns, of which two are half empty."""
    job = Assignment("mobile", "m", site_of(scene).stations_hz, Bandpass(), uplink_kbps=kbps)
    sent = batches(capture_of(replace(scene, seconds=2), "mobile"), job)
    assert least * kbps < sum(len(frame) for batch in sent for frame in wire.encode(batch)) * 8 / 2e3 < kbps


@pytest.mark.parametrize("lost", [0, 120_000])
def test_the_sample_clock_tells_a_loss_from_a_stall(lost):
    clock, rng, counted = SampleClock(2.4e6), np.random.default_rng(0), 0
    for end in range(16_384, 16_384 * 1200, 16_384):
        arrived_s = (end + lost * (end > 6e6)) / 2.4e6 + rng.exponential(0.003)
        counted += clock.arrive(end, max(arrived_s, 1.9) if arrived_s > 1 else arrived_s)
    assert counted == pytest.approx(lost, abs=2400)
    assert clock.time_s(0) == pytest.approx(lost / 2.4e6, abs=1e-3)


def test_a_receiver_backs_off_to_what_the_path_carries():
    share, queued_s, waits_s = 1.0, 0.0, []
    for _ in range(400):
        queued_s = max(0.0, queued_s + 0.5 * (share / 0.7 - 1))  # a path that carries 70 % of the stated rate
        share = adapted_share(share, queued_s)
        waits_s.append(queued_s)
    assert 0.4 < max(waits_s) < 1
