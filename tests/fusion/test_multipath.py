"""Single outings among simulated echoes. One trip is one draw, so test_coverage.py judges the accuracy."""

import numpy as np
import pytest
from msgspec.structs import replace

from fusion.engine import Settings
from fusion.position.locator import Start, Tracking
from testbed.outings import outing
from testbed.scenes import route, with_mobile, with_station
from testbed.scoring import run


def settled(scene, within_m):
    fixes = run(scene)
    good = [fix for fix in fixes if fix.status == "ok"]
    assert len(good) >= len(fixes) - 1, [fix.reason for fix in fixes]
    assert all(fix.error_m < 1.5 * fix.radius95_m for fix in good), [(f.error_m, f.radius95_m) for f in good]
    assert np.median([fix.error_m for fix in good[len(good) // 2 :]]) < within_m
    return good


@pytest.mark.parametrize(("ground", "within_m"), [("houses", 70), ("town", 100), ("hills", 70)])
def test_a_drive_finds_the_first_path_through_fades_and_lost_samples(ground, within_m):
    scene = with_mobile(outing(7, ground, "drive", masts=6, tunings=1, seconds=10), drops=((6.3, 777),))
    good = settled(scene, within_m)
    # Driving narrows the radius, so it must end well below that of the same mobile standing, loss or no loss.
    standing = run(replace(with_mobile(scene, route=(), drops=()), seconds=2))[-1]
    assert max(fix.radius95_m for fix in good[5:]) < 0.8 * standing.radius95_m
    assert all(station.echo_spread_m > 30 for station in good[-1].stations if station.used)


def test_a_car_that_stops_keeps_what_it_learned_while_driving():
    scene = outing(8, "houses", "drive", masts=6, tunings=1, seconds=12)
    good = settled(with_mobile(scene, route=route((0, 20, 60), (6, 20, 60), (9, 0, 60))), 70)
    assert good[-1].radius95_m < 1.2 * good[8].radius95_m


def test_a_known_start_does_not_keep_the_radius_small_where_the_heading_cannot_be_seen():
    scene = outing(315, "town", "drive", tunings=3, seconds=7)
    start = Start(scene.mobile.lat, scene.mobile.lon)
    fixes = run(scene, Settings(tracking=Tracking(start=start)))
    assert max(fix.error_m / fix.radius95_m for fix in fixes) < 2


def test_stations_on_one_mast_are_pooled_and_one_that_is_elsewhere_is_named():
    scene = outing(9, "open", "stand", per_mast=5, masts=5, seconds=4)
    last = settled(with_station(scene, 0, delay_bias_m=3000.0), 60)[-1]
    assert len({station.mast for station in last.stations}) == 5
    assert not last.stations[0].used and " m off the other" in last.stations[0].reason
    assert sum(station.used for station in last.stations) > 20


def test_one_wide_capture_holds_the_whole_band():
    scene = outing(9, "none", "stand", per_mast=4, masts=6, tunings=8, seconds=0.6)
    (fix,) = [fix for fix in run(replace(scene, rate_hz=20e6, range_floor_m=15)) if fix.status == "ok"]
    assert sum(station.used for station in fix.stations) == 24 and fix.error_m < 40
