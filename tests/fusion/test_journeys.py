"""What any day on the road brings: traffic, streets, speed, boosters and tunnels.

With few stations and many.
"""

import numpy as np
import pytest
from msgspec.structs import replace

from fmfix.files.scenario import site_of
from fmfix.playback.replaying import fixes_of
from fmfix.simulator.pair import capture_of
from fusion.engine import Engine, Settings
from hardware.sim.scenario import Booster, Tunnel, Vehicle
from receiver.bandpass import Bandpass
from receiver.frontend import merged_batches
from testbed.outings import outing
from testbed.scenes import ring, route, walls, with_mobile, with_station
from testbed.scoring import run, velocity_error_m_s

FEW_AND_MANY = pytest.mark.parametrize("per_mast", [1, 3], ids=["few stations", "many"])


def journey(per_mast, ground, speed_m_s, seconds, masts=6, **more):
    scene = outing(21, ground, "stand", per_mast=per_mast, masts=masts, tunings=1, seconds=seconds)
    return replace(with_mobile(scene, route=route((0, speed_m_s, 40)), drops=()), **more)


def sound(fixes, least):
    good = [fix for fix in fixes if fix.status == "ok"]
    assert len(good) >= least, [fix.reason for fix in fixes]
    assert all(fix.error_m < 1.5 * fix.radius95_m for fix in good), [(f.error_m, f.radius95_m) for f in good]
    return good


@FEW_AND_MANY
def test_lorries_do_not_shrink_the_radius_of_a_parked_mobile(per_mast):
    lorries = tuple(Vehicle(at_s=at_s, heading_deg=70 + 60 * at_s, amplitude=0.2) for at_s in (1.0, 4.0))
    quiet = journey(per_mast, "houses", 0, 6)
    last = sound(run(replace(quiet, vehicle=lorries)), 5)[-1]
    assert last.radius95_m > 0.8 * run(replace(quiet, seconds=3))[-1].radius95_m
    assert last.speed_m_s < last.speed95_m_s


@FEW_AND_MANY
def test_a_lorry_at_the_reference_is_no_swap(per_mast):
    sound(run(journey(per_mast, "houses", 0, 4, vehicle=(Vehicle(at_s=2, beside="reference"),))), 4)


def test_a_swap_is_withdrawn_when_its_evidence_has_ended():
    scene = journey(1, "houses", 0, 10)
    scene = with_mobile(scene, route=route((0, 6, 40), (0.9, 6, 40), (1.7, 0, 40)))
    sources, site = [capture_of(scene, role) for role in ("mobile", "reference")], site_of(scene)
    fixes = list(fixes_of(Engine(site, Settings()), merged_batches(site.stations_hz, *sources, Bandpass())))
    assert "swapped" in fixes[2].reason and all(station.tdoa_ns for station in fixes[-1].stations)


@FEW_AND_MANY
def test_a_weak_mast_that_alone_gives_a_direction_does_not_shrink_the_radius(per_mast):
    towers = ring().station
    east = [replace(towers[2 + k % 3], name=f"{k}", frequency_mhz=94 + 0.4 * k) for k in range(3 * per_mast)]
    scene = ring(3, range_floor_m=20)
    others = run(replace(scene, station=tuple(east)))[-1]
    weak = replace(towers[0], snr_db=4.0)
    last = sound(run(replace(scene, station=(*east, weak))), 1)[-1]
    assert not last.checked and last.radius95_m > 0.8 * others.radius95_m


def test_a_strong_mast_that_has_a_rival_and_alone_gives_a_direction_does_not_shrink_the_radius():
    scene = ring(2, range_floor_m=20)
    lone, east = scene.station[0], scene.station[2:5]
    rival = replace(
        scene.station[1], frequency_mhz=lone.frequency_mhz, snr_db=lone.snr_db - 6.5, listed=False
    )
    others = run(replace(scene, station=east))[-1]
    last = sound(run(replace(scene, station=(*east, lone, rival))), 1)[-1]
    assert last.stations[3].used and last.radius95_m > 0.8 * others.radius95_m


def test_shallow_fading_beside_a_strong_direct_ray_is_not_taken_for_a_stop():
    scene = ring(3, reflector=walls(np.random.default_rng(0), "ABCDEF"), range_floor_m=5)
    fixes = sound(run(with_mobile(scene, route=route((0, 12, 108)))), 3)
    assert all(abs(fix.speed_m_s - 12) < fix.speed95_m_s for fix in fixes)


@FEW_AND_MANY
@pytest.mark.parametrize("masts", [4, 5, 6])
def test_a_misplaced_mast_leaves_no_checked_fix_beyond_two_radii(per_mast, masts):
    scene = journey(per_mast, "open", 12, 3, masts)
    first, sound_fixes = scene.station[0], sound(run(scene), 3)
    assert sound_fixes[-1].checked or masts < 6
    # Most of a misplacement cancels between the receivers. Only the larger one stands out from the echoes.
    for off_m in ((1200.0, 1600.0), (12e3, 16e3)):
        for number, tower in enumerate(scene.station):
            if (tower.lat, tower.lon) == (first.lat, first.lon):
                scene = with_station(scene, number, listed_off_m=off_m)
        fixes = run(scene)
        assert len(fixes) == 3
        for fix in fixes:
            if fix.status == "ok":
                assert fix.error_m < 2 * fix.radius95_m or not fix.checked
            else:
                assert "the stations disagree" in fix.reason
    assert masts == 4 or (fixes[-1].status == "ok" and not fixes[-1].stations[0].used)


def test_six_masts_all_round_check_a_fix_and_three_cannot():
    scene = ring(1, range_floor_m=20)
    assert run(scene)[-1].checked
    assert not run(replace(scene, station=scene.station[::2]))[-1].checked


@FEW_AND_MANY
def test_a_booster_on_one_of_three_masts_gives_a_reason_and_no_fix(per_mast):
    scene = journey(per_mast, "houses", 12, 3, masts=3)
    names = tuple(t.name for t in scene.station if t.lat == scene.station[0].lat)
    booster = Booster(stations=names, east_m=2000, north_m=500, late_us=25, level_db=6)
    fixes = run(replace(scene, booster=(booster,)))
    assert [fix.status for fix in fixes] == ["no_fix"] * 3
    assert "booster" in fixes[-1].stations[0].reason


@FEW_AND_MANY
@pytest.mark.parametrize("aerial_m", [(640, -480), (10, 0)], ids=["a leap", "a freeze"])
def test_a_relay_in_a_tunnel_is_named_and_the_fixes_come_back_after_it(per_mast, aerial_m):
    fixes = run(journey(per_mast, "houses", 20, 9, tunnel=(Tunnel(from_s=3, to_s=6, aerial_m=aerial_m),)))
    sound(fixes, 5)
    assert all("relay" in fix.reason for fix in fixes[4:6]) and fixes[-1].status == "ok"


@pytest.mark.parametrize(("ground", "speed_m_s"), [("town", 5), ("open", 9)])
def test_a_relay_that_is_entered_slowly_gives_no_fix_although_its_aerial_is_near(ground, speed_m_s):
    fixes = run(journey(1, ground, speed_m_s, 6, tunnel=(Tunnel(from_s=3, to_s=99, aerial_m=(30, 0)),)))
    sound(fixes[:3], 2)
    assert all(fix.status == "no_fix" and "relay" in fix.reason for fix in fixes[4:])


def test_a_leap_without_any_echoes_is_withheld_for_as_long_as_it_lasts():
    scene = with_mobile(ring(9, range_floor_m=10), route=route((0, 20, 40)))
    fixes = run(replace(scene, tunnel=(Tunnel(from_s=3.2, to_s=99, aerial_m=(640, -480)),)))
    assert all(fix.error_m < 100 for fix in sound(fixes[:3], 3))
    assert all(fix.status == "no_fix" for fix in fixes[4:]) and "no vehicle could reach" in fixes[-1].reason


def assert_motion_holds(scene, fixes, speed_m_s):
    assert np.mean([abs(fix.speed_m_s - speed_m_s) < fix.speed95_m_s for fix in fixes]) >= 0.75
    assert np.mean([velocity_error_m_s(scene, fix) < (fix.velocity95_m_s or 0) for fix in fixes]) >= 0.75
    assert np.median([fix.speed_m_s for fix in fixes]) == pytest.approx(speed_m_s, rel=0.2)


@FEW_AND_MANY
def test_the_velocity_holds_at_70_m_s(per_mast):
    scene = journey(per_mast, "houses", 70, 6)
    assert_motion_holds(scene, sound(run(scene), 6)[2:], 70)


def test_a_speed_beyond_what_can_be_followed_is_said():
    fixes = run(journey(1, "houses", 110, 5))
    sound(fixes, 0)
    assert "too fast" in fixes[-1].reason


@FEW_AND_MANY
def test_a_street_gives_a_velocity_and_a_radius_to_suit_it(per_mast):
    scene = journey(per_mast, "street", 12, 8)
    good = sound(run(scene), 8)
    assert_motion_holds(scene, good[4:], 12)
    assert good[-1].radius95_m < 50


def test_the_velocity_comes_back_after_a_second_of_samples_is_lost():
    scene = with_mobile(journey(1, "open", 12, 8), drops=((2.4, 2_000_000),))
    last = sound(run(scene), 5)[-1]
    assert last.course[0] == pytest.approx(12, abs=last.velocity95_m_s)


@FEW_AND_MANY
def test_one_recording_given_as_both_receivers_gives_a_reason_and_no_fix(per_mast):
    scene = journey(per_mast, "open", 0, 2)
    sources, site = [capture_of(scene, "reference") for _ in range(2)], site_of(scene)
    fixes = list(fixes_of(Engine(site, Settings()), merged_batches(site.stations_hz, *sources, Bandpass())))
    assert fixes and all("very same samples" in fix.reason for fix in fixes)
