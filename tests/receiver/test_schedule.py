import numpy as np
import pytest

from receiver.sample_clock import SampleClock
from receiver.schedule import plan_schedule, stations_of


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


@pytest.mark.parametrize("lost", [0, 120_000])
def test_the_sample_clock_tells_a_loss_from_a_stall(lost):
    clock, rng, counted = SampleClock(2.4e6), np.random.default_rng(0), 0
    for end in range(16_384, 16_384 * 1200, 16_384):
        arrived_s = (end + lost * (end > 6e6)) / 2.4e6 + rng.exponential(0.003)
        counted += clock.arrive(end, max(arrived_s, 1.9) if arrived_s > 1 else arrived_s)
    assert counted == pytest.approx(lost, abs=2400)
    assert clock.time_s(0) == pytest.approx(lost / 2.4e6, abs=1e-3)
