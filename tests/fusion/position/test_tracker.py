"""The tracker, on exact runs of four stations to the east, north, west and south."""

from dataclasses import replace

import numpy as np
import pytest

from fusion.observable import AMONG_ECHOES, LINE_OF_SIGHT, RangeRate, Run, Speed
from fusion.position.tracker import Tracker

STATIONS_HZ = (98e6, 99e6, 100e6, 101e6)
GRADIENTS = np.array([(-1.0, 0), (0, -1), (1, 0), (0, 1)])
VELOCITY_M_S = np.array([12.0, -5.0])


def runs(at_s, faults_m=(0, 0, 0, 0), clock=1):
    found = []
    for station_hz, rate_m_s, fault_m in zip(STATIONS_HZ, GRADIENTS @ VELOCITY_M_S, faults_m, strict=True):
        run = Run(
            station_hz=station_hz,
            at_s=at_s,
            middle_s=at_s,
            span_s=0.25,
            clock=clock,
            tuning=(1e8, 1e8),
            range_m=5000 + rate_m_s * at_s + fault_m,
            noise_m2=1.0,
            echo_m2=0.0,
            lateness_m=0.0,
            range_rate=RangeRate(at_s, rate_m_s, 0.01, echo_strength=0.0),
            shift_hz=0.0,
            stir_m_s=None,
            speed=None,
            propagation=LINE_OF_SIGHT,
            anew=False,
        )
        found.append(run)
    return found


def update(tracker, heard):
    return tracker.update(heard, GRADIENTS, np.zeros(4))


@pytest.fixture
def tracker():
    made = Tracker(STATIONS_HZ, np.arange(4), 0.0, 0.0, 1e-6)
    for at_s in np.arange(0.125, 3, 0.25):
        update(made, runs(at_s))
    return made


def assert_on_course(track, offset_m):
    assert track.velocity_m_s == pytest.approx(VELOCITY_M_S, abs=0.1)
    assert track.ranges_m == pytest.approx(offset_m + GRADIENTS @ VELOCITY_M_S * track.at_s, abs=1)


def test_a_steady_drive_gives_its_velocity_and_ranges(tracker):
    assert_on_course(tracker.at(3.0, STATIONS_HZ), 5000)


def test_a_wild_run_gets_no_placement_and_moves_nothing(tracker):
    placements = update(tracker, runs(3.125, (0, 500, 0, 0)))
    assert {run.station_hz for run in placements} == set(STATIONS_HZ) - {99e6}
    assert_on_course(tracker.at(3.2, STATIONS_HZ), 5000)


@pytest.mark.parametrize("clock", [1, 2], ids=["unnoticed by the lock", "noticed"])
def test_a_lost_sample_moves_all_ranges_and_leaves_the_motion(tracker, clock):
    assert len(update(tracker, runs(3.125, [-125] * 4, clock))) == 4
    track = tracker.at(3.2, STATIONS_HZ)
    assert_on_course(track, 5000 - 125)
    assert track.steady_since_s >= 3


def with_shift(run, scale, **changes):
    """Its Doppler shift is this share of the true one, and its station fades."""
    rate = run.range_rate
    rate = replace(rate, rate_m_s=scale * rate.rate_m_s, echo_strength=1.0)
    return replace(run, range_rate=rate, **changes)


@pytest.mark.parametrize("direct_share", [0.2, 0.85], ids=["in town", "among houses"])
def test_the_doppler_shifts_and_the_speed_together_show_the_direct_rays_share(direct_share):
    tracker, speed_m_s = Tracker(STATIONS_HZ, np.arange(4), 0.0, 0.0, 1e-6), np.hypot(*VELOCITY_M_S)
    echoes = {
        "propagation": AMONG_ECHOES,
        "noise_m2": 900.0,
        "stir_m_s": speed_m_s,
        "speed": Speed(speed_m_s, 4.0),
    }
    for at_s in np.arange(0.125, 20, 0.25):
        update(tracker, [with_shift(heard, direct_share, **echoes) for heard in runs(at_s)])
    track = tracker.at(20.0, STATIONS_HZ)
    assert track.diffuse == pytest.approx(1 - direct_share, abs=0.2)
    assert track.velocity_m_s == pytest.approx(VELOCITY_M_S, abs=2)


def test_a_station_that_comes_by_a_wall_ahead_does_not_pull_the_track_from_the_ranges():
    tracker = Tracker(STATIONS_HZ, np.arange(4), 0.0, 0.0, 1e-6)
    for at_s in np.arange(0.125, 10, 0.25):
        heard = zip(runs(at_s), (0.5, 1, 1, 1), strict=True)
        update(tracker, [with_shift(observable, scale, noise_m2=100.0) for observable, scale in heard])
    assert tracker.at(10.0, STATIONS_HZ).ranges_m == pytest.approx(
        5000 + GRADIENTS @ VELOCITY_M_S * 10, abs=8
    )


def test_a_wrong_clock_rate_is_put_right_and_not_taken_for_a_loss_of_samples_in_every_round():
    tracker = Tracker(STATIONS_HZ, np.arange(4), 0.0, rate=1e-6, rate_sigma=1e-8)
    for visit, at_s in enumerate(np.arange(0.125, 20, 0.75)):
        tuning = visit % 2
        heard = runs(at_s)[tuning::2]
        update(
            tracker, [replace(observable, tuning=(tuning, tuning), noise_m2=400.0) for observable in heard]
        )
    track = tracker.at(20.0, STATIONS_HZ)
    assert track.clock_rate == pytest.approx(0, abs=3e-8) and track.steady_since_s < 10
