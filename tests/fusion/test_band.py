"""Whole scenes with others on the air."""

from dataclasses import replace as changed

import numpy as np
import pytest
from msgspec.structs import replace

from fmfix.files.scenario import site_of
from fmfix.playback.replaying import fixes_of
from fmfix.simulator.pair import capture_of
from fusion.engine import Engine, Settings
from fusion.position.locator import Tracking
from fusion.site import Calibration, Geometry
from fusion.stages import Stages
from receiver.bandpass import Bandpass
from receiver.frontend import merged_batches
from testbed.outings import outing
from testbed.scenes import ring, route, tower, with_mobile, with_station
from testbed.scoring import epochs_of, run, velocity_error_m_s


def beside(scene, mhz, snr_db):
    return replace(scene, station=(*scene.station, tower("other", mhz, 60, 40, snr_db=snr_db, listed=False)))


def test_a_rival_15_db_down_is_measured_and_does_not_move_the_fix():
    last = run(beside(ring(2), 98.1, 15))[-1]
    assert last.stations[0].used and last.stations[0].sir_db == pytest.approx(15, abs=1.5)
    assert last.error_m < min(1.5, 1.5 * last.radius95_m)


@pytest.mark.parametrize(
    ("scene", "cause"),
    [
        (with_station(ring(1), 0, snr_db=-8), "too weak"),
        (beside(ring(1), 98.1, 29), "a rival"),
        (beside(with_station(ring(1), 0, snr_db=15), 97.94, 45), "neighbour"),
        (beside(with_station(ring(1), 0, snr_db=12), 100.1, 66), "overload"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_station_of_no_use_is_given_its_cause(scene, cause):
    station = run(scene)[-1].stations[0]
    assert not station.used and cause in station.reason


def test_a_drive_among_houses_shows_its_speed_and_its_stations_ratio_to_noise():
    scene = with_mobile(
        outing(11, "houses", "drive", masts=6, tunings=1, seconds=6), route=route((0, 15, 40)), drops=()
    )
    scene = replace(scene, station=tuple(replace(t, snr_db=30) for t in scene.station))
    scene = with_station(with_station(scene, 0, stereo=False, bandwidth_khz=9), 1, programme="speech")
    fixes = run(scene)[2:]
    assert np.median([fix.course[0] for fix in fixes]) == pytest.approx(15, rel=0.2)
    assert np.mean([velocity_error_m_s(scene, fix) < fix.velocity95_m_s for fix in fixes]) >= 0.75
    assert all(fix.error_m < 1.5 * fix.radius95_m for fix in fixes)
    assert np.median([s.snr_db for s in fixes[-1].stations if s.used]) == pytest.approx(28, abs=4)


@pytest.mark.parametrize("pace", ["drive", "walk"])
def test_swapped_dongles_give_a_reason_and_no_mirrored_fix(pace):
    scene = with_mobile(outing(12, "houses", pace, masts=5, tunings=2, seconds=2), drops=())
    sources, site = [capture_of(scene, role) for role in ("mobile", "reference")], site_of(scene)
    fixes = list(fixes_of(Engine(site, Settings()), merged_batches(site.stations_hz, *sources, Bandpass())))
    assert {fix.status for fix in fixes} == {"no_fix"} and "swapped" in fixes[-1].reason


def test_a_track_begins_anew_when_most_of_its_stations_are_void():
    """It would keep a clock rate that only they vouched for, and set the tunings kilometres apart."""
    scene = ring(3)
    first, second, third = epochs_of(scene)
    stages, off = Stages(geometry := Geometry(site_of(scene)), Tracking()), 8e-6
    for epoch in (first, second):
        epoch.measurements = [
            changed(
                m,
                delay_s=m.delay_s + off * m.at_s,
                rate=m.rate + off,
                rate_sigma=1e-9,
                carrier=None,
                snapshots=changed(m.snapshots, delay_s=m.snapshots.delay_s + off * m.snapshots.at_s),
            )
            for m in epoch.measurements
        ]
        stages.locate(epoch, Calibration.of(geometry.site))
    third.doubted = set(geometry.rows)
    third.measurements = [
        m for m in third.measurements if geometry.rows[m.station_hz] // 2 == int(3 * (m.at_s % 1))
    ]
    third.measurements = [changed(m, carrier=None) for m in third.measurements]
    outcome = stages.locate(third, Calibration.of(geometry.site))
    assert outcome.track.clock_rate == pytest.approx(third.measurements[-1].rate, abs=1e-7)
    assert np.hypot(*(outcome.point_m - geometry.ground.point_m(scene.mobile.lat, scene.mobile.lon))) < 30
