"""The whole chain on simulated air."""

from dataclasses import replace as changed

import numpy as np
import pytest
from msgspec.structs import replace

from fmfix.files.scenario import site_of, town
from fmfix.playback.replaying import fixes_of
from fmfix.simulator.pair import capture_of, truth_of
from fusion.correlation.correlator import Timing
from fusion.engine import Engine, Settings
from fusion.position.locator import Start, Tracking
from fusion.ranging.ranger import Ranger
from hardware.sim.route import Route
from receiver.bandpass import Bandpass
from receiver.frontend import merged_batches
from testbed import scenes
from testbed.faults import FAULTS, random_scene
from testbed.scenes import ring, route, with_mobile, with_station
from testbed.scoring import batches_of, epochs_of, run, scored


def right(fixes, least, within_m):
    good = [fix for fix in fixes if fix.status == "ok"]
    assert len(good) >= least, [fix.reason for fix in fixes]
    assert all(fix.error_m < min(within_m, 2.5 * fix.radius95_m) for fix in good), [
        (f.error_m, f.radius95_m) for f in good
    ]
    return good


# One scene of each fault. Then: dead air heard first, a station at a second tuning's edge,
# and a rival transmitter that pulls a carrier.
@pytest.mark.parametrize("seed", [*range(len(FAULTS)), 15, 26, 1345])
def test_each_fault_leaves_the_fixes_right(seed):
    fault, scene = random_scene(seed)
    right(run(replace(scene, seconds=4)), 3, 150 if fault == "reflectors" else 50)


def test_a_dropped_sample_does_not_move_the_fix():
    right(run(with_mobile(replace(town(False), seconds=3), drops=((1.4, 1),))), 3, 1.5)


def test_a_fix_keeps_its_date_though_the_last_blocks_before_a_stall_are_stamped_late():
    scene = replace(town(True), seconds=6)
    scene = replace(scene, reference=replace(scene.reference, drops=((2.45, 1_200_000),)))
    sources = [capture_of(scene, role) for role in ("reference", "mobile")]
    chunks = sources[0].chunks()
    sources[0].chunks = lambda: (
        changed(c, time_s=c.time_s + 0.5 * (c.index > 2.3 * scene.rate_hz)) for c in chunks
    )
    site, truth = site_of(scene), truth_of(scene, 10)
    blocks = merged_batches(site.stations_hz, *sources, Bandpass())
    good = right([truth.scored(fix) for fix in fixes_of(Engine(site, Settings()), blocks)], 3, 3)
    assert any(2.3 < fix.elapsed_s <= 3 for fix in good)


def test_streams_that_are_cut_into_short_runs_give_every_fix():
    scene = ring(3)
    site, sources = site_of(scene), [capture_of(scene, role) for role in ("reference", "mobile")]
    for source, cut in zip(sources, (400_000, 700_000), strict=True):
        cut_up = [changed(chunk, tuning=chunk.index // cut) for chunk in source.chunks()]
        source.chunks = cut_up.__iter__
    blocks = merged_batches(site.stations_hz, *sources, Bandpass())
    good = right([scored(scene, fix) for fix in fixes_of(Engine(site, Settings()), blocks)], 3, 1)
    assert good[-1].radius95_m < 0.3


def test_a_track_that_begins_on_one_station_is_aimed_again_once_there_is_a_position():
    scene = replace(town(True), seconds=5)
    site = site_of(scene)
    late = (b for b in batches_of(scene, site, Settings()) if b[0].header.index > 1.8 * b[0].header.rate_hz)
    first, *others = (scored(scene, fix) for fix in fixes_of(Engine(site, Settings()), late))
    assert "only 1 of the 3" in first.reason
    assert max(fix.radius95_m for fix in right(others, 3, 0.5)) < 1


def test_a_misplaced_tower_is_left_out_and_named():
    last = right(run(with_station(ring(2), 3, listed_off_m=(2400, 1800))), 2, 1)[-1]
    assert [(s.name, "off the others" in s.reason) for s in last.stations if not s.used] == [("D", True)]


def test_recordings_with_no_common_moment_give_no_fix():
    assert {fix.status for fix in run(with_mobile(ring(1.5), start_s=5, clock_error_s=-5))} == {"no_fix"}


def test_half_a_second_gives_a_fix():
    right(run(ring(0.5)), 1, 2)


def test_a_wider_search_finds_a_worse_timestamp():
    scene = with_mobile(ring(4), start_s=2.6, clock_error_s=-2.6)
    right(run(scene, Settings(Timing(search_s=3))), 1, 2)


def test_a_car_that_brakes_to_a_stop_in_a_turn_is_followed():
    scene = with_mobile(ring(5), route=route((0, 20, 0), (1, 20, 0), (4, 0, 50)))
    for fix in right(run(scene), 5, 1):
        velocity_m_s = Route(scene.mobile).velocity_m_s(fix.elapsed_s)
        assert (fix.velocity_east_m_s, fix.velocity_north_m_s) == pytest.approx(velocity_m_s, abs=0.5)


def test_a_bias_that_stays_does_not_shrink_the_radius():
    fixes = right(run(with_station(ring(4, range_floor_m=50), 0, delay_bias_m=60)), 4, 60)
    assert fixes[-1].radius95_m > 0.95 * fixes[0].radius95_m


def test_from_a_known_place_the_carrier_outdoes_biased_delays():
    scene = scenes.biased_drive(seed=0, seconds=6)
    right(run(scene, Settings(tracking=Tracking(start=Start(scene.mobile.lat, scene.mobile.lon)))), 6, 2)
    assert np.median([fix.error_m for fix in run(replace(scene, seconds=1))]) > 10


def test_a_start_in_the_wrong_place_gives_no_wrong_fix():
    scene = ring(3)
    fixes = run(scene, Settings(tracking=Tracking(start=Start(scene.mobile.lat + 0.02, scene.mobile.lon))))
    assert "--start" in fixes[0].reason
    right(fixes, 2, 2)


def test_without_tracking_epochs_are_independent():
    fixes = right(run(ring(3), Settings(tracking=Tracking(enabled=False))), 3, 1.5)
    assert fixes[-1].radius95_m == pytest.approx(fixes[0].radius95_m, rel=0.25)
    assert [s.snr_db for s in fixes[-1].stations] == pytest.approx([30] * 6, abs=1)


def test_a_short_first_run_among_reflectors_is_not_trusted_like_a_long_one():
    heard = next(iter(epochs_of(ring(0.5)))).measurements[0]
    runs = [changed(heard, windows=windows, sigma_s=s) for windows, s in ((2, 1e-9), (50, 20e-9), (49, 5e-9))]
    sigmas_m = [run.noise_m2**0.5 for run in Ranger().measure(runs)]
    assert sigmas_m == pytest.approx([30, 6, 1.5], rel=0.01)


@pytest.fixture(scope="module")
def joining_late():
    """A fast car that catches only the last 30 ms of a dwell."""
    return with_mobile(replace(town(True), seconds=2.1), start_s=0.69, route=route((0, 30, 60)))


def test_another_masts_doppler_shift_does_not_spoil_a_stations_first_run(joining_late):
    runs = [m for epoch in epochs_of(joining_late) for m in epoch.measurements]
    first, last = {m.station_hz: m for m in reversed(runs)}, {m.station_hz: m for m in runs if m.windows > 40}
    assert first[100.7e6].windows < 8
    for station in site_of(joining_late).stations_hz:
        one_window_s = [m.sigma_s * m.windows**0.5 for m in (first[station], last[station])]
        assert one_window_s[0] == pytest.approx(one_window_s[1], rel=0.7)


def test_a_short_first_run_does_not_widen_the_radius_for_good(joining_late):
    last = run(joining_late)[-1]
    assert last.error_m < 1 and last.radius95_m < 1


def test_a_walker_among_slow_echoes_is_not_held_to_a_first_wrong_position():
    rng = np.random.default_rng(3)
    scene = ring(7, seed=3, reflector=scenes.walls(rng, "ABCDEF"), range_floor_m=5)
    last = run(with_mobile(scene, route=route((0, 1.4, rng.uniform(0, 360)))))[-1]
    assert last.error_m < min(20, last.radius95_m)
