import json
from dataclasses import replace

import gpxpy
import numpy as np
import pytest
from msgspec import structs

from fmfix.files.scenario import site_of
from fmfix.files.truth import distance_m
from fmfix.simulator.pair import write_pair
from fusion.calibration.biases import LegMisses
from fusion.calibration.survey import misplaced_tower
from fusion.emitter.location import BIAS_M, MOST_SIGHTINGS, Finder
from fusion.emitter.posterior import ALIKE_M, Evidence, Sighting, draw_places, straightened
from fusion.site import Find, Geometry, Place
from hardware.sim.route import shifted
from testbed.scenes import ring, route, with_mobile

GEOMETRY = Geometry(site_of(ring()))
START_M = np.array([12e3, -15e3])
STRAIGHT_M = START_M + np.outer(np.arange(30), (100, 0))
CORNER_M = np.vstack([STRAIGHT_M[:15], STRAIGHT_M[15] + np.outer(np.arange(15), (0, 100))])


def errors_m(rng, road_m, sigma_m):
    alike = np.exp(-np.linalg.norm(road_m[:, None] - road_m, axis=2) / ALIKE_M)
    return sigma_m * np.linalg.cholesky(alike + 0.01 * np.eye(len(road_m))) @ rng.normal(size=len(road_m))


def hunted(road_m, places_m, seed=0, sigma_m=25.0):
    """`places_m` is the transmitter's, or one for each sighting."""
    finder, rng = Finder(Find("X", 99e6), GEOMETRY.ground), np.random.default_rng(seed)
    ranges_m = np.linalg.norm(road_m - places_m, axis=1) - np.linalg.norm(places_m, axis=-1)
    for point_m, range_m in zip(road_m, ranges_m + 200 + errors_m(rng, road_m, sigma_m), strict=True):
        finder.add_sighting(Sighting("car", point_m, range_m, sigma_m**2))
    return finder, finder.report(road_m[-1], "")


def test_a_corner_places_a_transmitter_within_its_radius():
    place_m = START_M + np.array([900, 600])
    found = [hunted(CORNER_M, place_m, seed)[1] for seed in range(8)]
    ratios = [np.hypot(*(GEOMETRY.ground.point_m(t.lat, t.lon) - place_m)) / t.radius95_m for t in found]
    assert 0.2 < np.median(ratios) < 0.8 and max(ratios) < 1.5


def test_a_straight_road_gives_both_bearings_and_says_to_turn():
    _, found = hunted(STRAIGHT_M, START_M + np.array([1500, 700]))
    assert found.lat is None and (
        "turn north or south" in found.reason or "turn south or north" in found.reason
    )
    assert abs(found.bearing_deg - 270) == pytest.approx(26.6, abs=6) and len(found.region) == 40


def share_on_the_true_side(road_m, seed):
    """Of the likely places, when each fix is some 15 m off and the clocks' offset inherits that error."""
    rng, place_m = np.random.default_rng(seed), START_M + np.array([700, 300])
    fix_errors_m, clock_gradient = rng.normal(0, 15, road_m.shape), np.array([0.0, 0.8])
    ranges_m = np.linalg.norm(road_m - place_m, axis=1) - np.linalg.norm(place_m)
    ranges_m += fix_errors_m @ clock_gradient + errors_m(rng, road_m, 15)
    sightings = [Sighting("car", p, r, 30.0**2) for p, r in zip(road_m + fix_errors_m, ranges_m, strict=True)]
    places_m, _ = draw_places(Evidence(straightened(sightings, 20.0**2 * np.eye(2)), BIAS_M))
    return np.mean(places_m[:, 1] > START_M[1])


@pytest.mark.parametrize("seed", range(4))
def test_only_a_real_bend_chooses_the_side_of_the_road(seed):
    assert share_on_the_true_side(STRAIGHT_M, seed) == pytest.approx(0.5, abs=0.15)
    assert share_on_the_true_side(CORNER_M, seed) > 0.99


def test_a_far_transmitter_gives_a_bearing_and_no_place():
    _, found = hunted(CORNER_M, CORNER_M[-1] + np.array([15e3, 15e3]))
    assert found.lat is None and "distance" in found.reason
    assert abs(found.bearing_deg - 45) < found.bearing95_deg < 12


def test_two_transmitters_that_take_turns_get_a_reason():
    places_m = START_M + np.array([[900, 600], [-3000, 200]])[np.arange(30) // 4 % 2]
    _, found = hunted(CORNER_M, places_m)
    assert found.lat is None and "two transmitters" in found.reason


def test_the_evidence_stops_growing():
    turns = np.exp(1j * np.arange(MOST_SIGHTINGS + 5) / 10)
    finder, found = hunted(START_M + 1e3 * np.column_stack([turns.real, turns.imag]), START_M)
    assert len(finder.sightings) == MOST_SIGHTINGS and found.radius95_m < 40


@pytest.mark.parametrize("off_m", [0, 1000])
def test_only_a_tower_that_is_listed_wrongly_is_named(off_m):
    near = replace(
        GEOMETRY.site.stations[2], place=Place(*GEOMETRY.ground.lat_lon(START_M + np.array([1e3, 4e3])), 100)
    )
    geometry = Geometry(
        replace(GEOMETRY.site, stations=(*GEOMETRY.site.stations[:2], near, *GEOMETRY.site.stations[3:]))
    )
    listed_m = geometry.towers_m[2, :2]
    true_m = listed_m + np.array([off_m, 0])
    for seed in range(10):
        rng = np.random.default_rng(seed)
        misses_m = np.array([errors_m(rng, CORNER_M, 20) for _ in range(6)]).T + rng.normal(0, 60, 6)
        for sign, place_m in ((1, true_m), (-1, listed_m)):
            misses_m[:, 2] += sign * (np.linalg.norm(CORNER_M - place_m, axis=1) - np.hypot(*place_m))
        legs = [
            LegMisses(m, np.full(6, 400.0), np.zeros(6), p, np.full(6, 225.0))
            for m, p in zip(misses_m, CORNER_M, strict=True)
        ]
        tower = misplaced_tower(geometry, legs)
        assert (tower and tower.stations) == ([2] if off_m else None)
        assert not tower or np.hypot(*(tower.point_m - true_m)) < 1.5 * tower.radius95_m


def test_a_replay_finds_one_that_goes_off_the_air_and_names_one_that_is_too_weak(cli, tmp_path):
    scene = with_mobile(ring(15), route=route((0, 45, 90), (6, 45, 90), (9, 45, 0)))
    true = shifted(scene.mobile.lat, scene.mobile.lon, 220, 150)
    hidden = structs.replace(
        scene.station[4], name="<X>", lat=true[0], lon=true[1], height_m=20, find=True, off_s=(9, 11)
    )
    weak = structs.replace(scene.station[5], find=True, snr_db=-8)
    write_pair(structs.replace(scene, station=(*scene.station[:4], hidden, weak)), tmp_path)
    files = [tmp_path / name for name in ("site.toml", "reference", "mobile")]
    fix = json.loads(cli("replay", *files, "--format", "jsonl").out.splitlines()[-1])
    found, unheard = fix["transmitters"]
    assert [s["name"] for s in fix["stations"]] == list("ABCD") and "too weak at the" in unheard["reason"]
    assert distance_m((found["lat"], found["lon"]), true) < 1.5 * found["radius95_m"] < 200
    said = cli("replay", *files, "--smooth", "--truth", tmp_path / "truth.gpx", "--format", "gpx").out
    (mark,) = gpxpy.parse(said).waypoints
    assert mark.name == "<X>" and distance_m((mark.latitude, mark.longitude), true) < 60
