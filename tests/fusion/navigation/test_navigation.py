"""The road filter, on made-up streets and made-up FM fixes whose error lasts."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from msgspec.structs import replace as changed

from fmfix.files.scenario import town
from fmfix.simulator.sensors import simulated_reports, simulated_speeds
from fmfix.simulator.streets import made_up_streets, on_roads
from fusion.events import Tick, WheelSpeed
from fusion.fix import Ellipse, Fix, StationReport, iso_time, withheld
from fusion.navigation.navigation import Navigation
from fusion.navigation.roads import LONGEST_EDGE_M, lat_lon, place_m, road_map
from fusion.site import Ground, Place
from fusion.spoofing.monitor import GpsMonitor
from hardware.sim.route import Route

SECONDS, SIGMA_M = 150, 20.0
START = town(moving=False).mobile
GROUND = Ground(Place(START.lat + 0.05, START.lon), 0.0)
WAYS = made_up_streets(START.lat, START.lon, 1)
ROADS = road_map(WAYS, GROUND)
SCENE = on_roads(town(moving=False), ROADS, SECONDS, "streets")
ROUTE = Route(SCENE.mobile)


def true_m(at_s):
    return place_m(GROUND, *ROUTE.place(at_s))


@cache
def fm_fixes():
    rng, error_m, fixes = np.random.default_rng(0), 25 - 15j, []
    for at_s in range(1, SECONDS):
        velocity_m_s = complex(*ROUTE.velocity_m_s(at_s))
        kept = np.exp(-(abs(velocity_m_s) + 1) / 400)
        error_m = kept * error_m + SIGMA_M * np.sqrt(1 - kept**2) * complex(*rng.normal(size=2))
        velocity_m_s += complex(*rng.normal(size=2))
        lat, lon = lat_lon(GROUND, true_m(at_s) + error_m)
        fix = Fix(
            status="ok",
            mobile="mobile",
            time=iso_time(SCENE.start_unix_s + at_s),
            elapsed_s=at_s,
            lat=lat,
            lon=lon,
            height_m=10.0,
            radius95_m=2.45 * SIGMA_M,
            ellipse=Ellipse.of(SIGMA_M**2 * np.eye(2)),
            velocity_east_m_s=velocity_m_s.real,
            velocity_north_m_s=velocity_m_s.imag,
            velocity95_m_s=2.5,
            speed_m_s=abs(velocity_m_s),
            speed95_m_s=2.0,
            checked=True,
            coasting_s=0.0,
            stations=(StationReport(name="A", used=True),),
        )
        fixes.append(fix)
    return fixes


def dark(from_s, to_s):
    return [withheld(fix, "a tunnel") if from_s <= fix.elapsed_s < to_s else fix for fix in fm_fixes()]


def speeds(factor=1.0, until_s=SECONDS):
    return [changed(s, speed_m_s=factor * s.speed_m_s) for s in simulated_speeds(SCENE, until_s)]


def navigated(fixes, roads=ROADS, wheels=(), gps=None, navigation=None):
    navigation = navigation or Navigation(GpsMonitor(), roads)
    for speed in wheels:
        navigation.monitor.add_speed(speed)
    for report in simulated_reports(SCENE, SECONDS, gps) if gps else ():
        navigation.monitor.add_report(report)
    return [found for fix in fixes for found in navigation.navigated([navigation.monitor.judged(fix)])]


def errors_m(fixes):
    return np.array([abs(place_m(GROUND, fix.lat, fix.lon) - true_m(fix.elapsed_s)) for fix in fixes])


def radii(fixes):
    return errors_m(fixes) / [fix.radius95_m for fix in fixes]


def test_the_map_holds_each_piece_both_ways_and_finds_those_nearby():
    roads = road_map(made_up_streets(START.lat, START.lon, 1, block_m=900), GROUND)
    starts_m, steps_m = roads.lines_m(np.arange(len(roads.tails)))
    assert np.abs(steps_m).max() < LONGEST_EDGE_M + 0.1
    assert sorted(zip(roads.tails, roads.heads, strict=True)) == sorted(
        zip(roads.heads, roads.tails, strict=True)
    )
    near = np.flatnonzero(np.abs(starts_m + steps_m - true_m(0)) < 700)
    assert len(near) > 10 and set(near) <= set(roads.edges_near(true_m(0), 700))


def test_the_map_halves_the_error_and_the_wheels_halve_it_again_and_a_replay_repeats():
    by_map, by_both = navigated(fm_fixes()), navigated(fm_fixes(), wheels=speeds())
    medians_m = [np.median(errors_m(fixes[50:])) for fixes in (fm_fixes(), by_map, by_both)]
    assert medians_m[1] < medians_m[0] / 2 and medians_m[2] < 5
    for fixes in (by_map, by_both):
        assert np.mean(radii(fixes) < 1) > 0.9 and radii(fixes).max() < 1.5
        assert all(fix.road.name.endswith(("Street", "Avenue")) for fix in fixes[50:])
    assert [(fix.fm.lat, fix.fm.radius95_m) for fix in by_map] == [(f.lat, f.radius95_m) for f in fm_fixes()]
    assert navigated(fm_fixes()[:20]) == by_map[:20]


def test_smoothing_puts_the_first_fixes_on_their_road_too():
    live, smoothed = navigated(fm_fixes()), Navigation(GpsMonitor(), ROADS).smoothed(fm_fixes())
    assert (
        np.mean(errors_m(smoothed[:5])) < 0.6 * np.mean(errors_m(live[:5]))
        and np.mean(radii(smoothed) < 1) > 0.9
    )


def test_off_the_map_the_fix_is_fms_own_and_it_returns_to_the_roads_by_itself():
    east_m, north_m = GROUND.point_m(WAYS.lats, WAYS.lons)
    way_m = np.array([true_m(at_s) for at_s in range(40, 85)])
    is_near = np.abs((east_m + 1j * north_m)[:, None] - way_m).min(axis=1) < 150
    kept = ~is_near.reshape(len(WAYS.counts), -1).any(axis=1)
    points = np.repeat(kept, WAYS.counts)
    by_point = {name: getattr(WAYS, name)[points] for name in ("nodes", "lats", "lons")}
    by_way = {name: getattr(WAYS, name)[kept] for name in ("counts", "ids", "classes", "directions")}
    outdated = replace(WAYS, **by_point, **by_way, names=np.array(WAYS.names)[kept].tolist())
    fixes = navigated(fm_fixes(), road_map(outdated, GROUND))
    assert all(fix.road is None and fix.lat == fix.fm.lat for fix in fixes[55:80])
    assert all(fix.road for fix in fixes[-10:]) and np.mean(radii(fixes) < 1) > 0.88


def test_in_a_tunnel_it_coasts_unchecked_with_a_radius_that_holds_and_only_with_the_wheels():
    inside = navigated(dark(100, 120), wheels=speeds())[99:119]
    assert [fix.coasting_s for fix in inside] == list(range(1, 21))
    assert not any(fix.checked or fix.fm for fix in inside) and radii(inside).max() < 1
    assert inside[-1].radius95_m > inside[0].radius95_m
    assert {fix.status for fix in navigated(dark(100, 120))[99:119]} == {"no_fix"}


def test_coasting_without_a_map_ends_when_the_radius_has_grown_too_wide():
    fixes = navigated(dark(30, SECONDS), roads=None, wheels=speeds())[29:]
    coasted = [fix for fix in fixes if fix.status == "ok"]
    assert 5 < len(coasted) < 100 and fixes[-1].reason == "a tunnel" and np.mean(radii(coasted) < 1) > 0.9


def test_a_fix_that_does_not_come_is_filled_in_and_left_out_when_it_comes_late():
    navigation = Navigation(GpsMonitor(), ROADS)
    navigated(fm_fixes()[:60], wheels=speeds(), navigation=navigation)
    ticks = (Tick(at_s, 0.0, "", {"mobile": ""}) for at_s in np.arange(0, 3.0, 0.1))
    filled = [fix for tick in ticks for fix in navigation.overdue(tick, 1.0)]
    assert [(fix.elapsed_s, fix.coasting_s) for fix in filled] == [(61, 1), (62, 2)]
    assert [fix.elapsed_s for fix in navigated(fm_fixes()[60:64], navigation=navigation)] == [63, 64]


@pytest.mark.parametrize(("streaming", "due_s"), [(True, [1.3, 2.8, 4.1]), (False, [1.3, 2.3, 3.3, 4.3])])
def test_a_late_fix_holds_up_the_next_place_only_briefly_and_while_more_may_come(streaming, due_s):
    navigation, filled_s = Navigation(GpsMonitor(), ROADS), []
    navigated(fm_fixes()[:60], wheels=speeds(), navigation=navigation)
    for tenth in range(50):
        filled_s += [tenth / 10] * len(navigation.overdue(Tick(tenth / 10, 0.0, "", {"mobile": ""}), 1.0))
        if tenth == 21:
            assert navigation.navigated(fm_fixes()[60:61], streaming) == []
    assert filled_s == pytest.approx(due_s, abs=0.11)  # to within a tick


def test_a_gps_puts_it_on_the_right_road_before_the_jamming():
    fixes = navigated(fm_fixes()[:25], gps=lambda at_s, place: place if at_s < 15 else None)
    assert (
        fixes[-1].gps.state == "lost"
        and errors_m(fixes[14:20]).max() < 15 < errors_m(fm_fixes()[14:20]).max()
    )


def test_what_a_dragged_gps_has_taught_is_taken_back_when_it_turns_suspect():
    fixes = navigated(fm_fixes(), gps=lambda at_s, place: place + 4 * max(0, at_s - 70))
    first = next(k for k, fix in enumerate(fixes) if fix.gps.state == "suspect")
    without = navigated(fm_fixes())
    assert [fix.lat for fix in fixes[first:]] == [fix.lat for fix in without[first:]]
    assert fixes[first - 1].lat != without[first - 1].lat


def test_the_wheels_scale_is_learnt():
    navigation = Navigation(GpsMonitor(), ROADS)
    wheels = [
        WheelSpeed(
            utc_s=s.utc_s + 0.2, speed_m_s=1.05 * np.hypot(*ROUTE.velocity_m_s(s.utc_s - SCENE.start_unix_s))
        )
        for s in speeds()
    ]
    navigated(fm_fixes(), wheels=wheels, gps=lambda at_s, place: place, navigation=navigation)
    assert navigation.wheel_scale == pytest.approx(1.05, abs=0.015)


def test_without_a_gps_the_corners_teach_a_scale_that_is_far_from_the_usual_one():
    low, high = (navigated(fm_fixes(), wheels=speeds(factor))[-1].odometer.scale for factor in (0.93, 1.07))
    assert high / low == pytest.approx(1.07 / 0.93, rel=0.025)


@pytest.mark.parametrize(
    ("wheels", "reason"),
    [(speeds(0.62), "while the FM fix moves at"), (speeds(until_s=60), "silent")],
    ids=["miles", "silent"],
)
def test_wheels_that_contradict_fm_or_fall_silent_are_left_out_and_named(wheels, reason):
    fixes = navigated(fm_fixes(), wheels=wheels)
    assert reason in fixes[-1].odometer.reason and np.mean(radii(fixes[70:]) < 1) > 0.9


def test_a_car_whose_wheels_stand_has_no_speed_and_keeps_its_place():
    fixes = navigated(fm_fixes(), roads=None, wheels=speeds())
    standing = [
        (one, next_one) for one, next_one in pairwise(fixes) if one.speed_m_s == next_one.speed_m_s == 0
    ]
    assert len(standing) > 5 and all(one.velocity_east_m_s == 0 for one, _ in standing)
    assert np.mean([one.lat == next_one.lat for one, next_one in standing]) > 0.8


@pytest.mark.parametrize(
    ("shown", "factor", "suspect"),
    [
        (lambda at_s, place: place, 1.0, False),
        (lambda at_s, place: place, 0.62, False),
        (lambda at_s, place: ROUTE.moved_m(min(at_s, 60)), 1.0, True),
        (lambda at_s, place: ROUTE.moved_m(at_s - 0.3 * max(0, at_s - 60)), 1.0, True),
    ],
    ids=["sound", "sound, beside wheels in miles", "frozen", "dragged back"],
)
def test_without_fm_the_wheels_check_the_gps(shown, factor, suspect):
    fixes = navigated(dark(0, SECONDS), roads=None, wheels=speeds(factor), gps=shown)
    suspected_s = [fix.elapsed_s for fix in fixes if fix.gps.state == "suspect" and fix.gps.leader != "gps"]
    assert 60 < suspected_s[0] < 90 if suspect else not suspected_s
