import numpy as np
import pytest

from fmfix.files.scenario import site_of
from fusion.calibration.log_clock import find_offset
from fusion.channel import RADIO_SPEED_M_S
from fusion.site import Geometry, velocities_m_s
from testbed.scenes import ring

GEOMETRY = Geometry(site_of(ring()))


def turning(times_s):
    """East at 15 m/s, and from the 15th second north."""
    return 15 * np.column_stack([np.minimum(times_s, 15), np.maximum(times_s - 15, 0)])


def straight(times_s):
    return np.outer(times_s, (15, 0))


def shifts(way, seed):
    """As among echoes: half of each shift shows, in 3 m/s of noise, on crystals that drift."""
    rng, stations = np.random.default_rng(seed), np.tile(np.arange(6), 4)
    toward, offsets_hz = GEOMETRY.differences_m(np.zeros(2))[1][stations], rng.normal(0, 100, 6)[stations]
    waves_m, epochs = RADIO_SPEED_M_S / np.array(GEOMETRY.site.stations_hz)[stations], []
    for second in range(30):
        times_s = second + np.repeat(np.arange(4), 6) / 4
        rates_m_s = 0.5 * (toward * velocities_m_s(way, times_s)).sum(axis=1) + rng.normal(2 * second, 3, 24)
        epochs.append(np.column_stack([times_s, stations, offsets_hz - rates_m_s / waves_m, [0.25] * 24]))
    return epochs


@pytest.mark.parametrize("offset_s", [-2, 0, 2, 18])
def test_one_turn_shows_the_logs_clock_without_a_lag(offset_s):
    found = [
        find_offset(GEOMETRY, shifts(turning, seed), lambda t: turning(t - offset_s)) for seed in range(4)
    ]
    assert np.mean([offset.offset_s for offset in found]) == pytest.approx(offset_s, abs=0.2)
    assert all(abs(offset.offset_s - offset_s) < 3 * offset.sigma_s < 1.5 for offset in found)


def test_a_straight_road_leaves_the_logs_clock_in_doubt():
    offset = find_offset(GEOMETRY, shifts(straight, 0), straight)
    assert (offset.offset_s, offset.sigma_s) == pytest.approx((0, 2), abs=0.2)
