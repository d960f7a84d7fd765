"""Minutes of driving, on channel measurements that come straight from the simulator's rays."""

import numpy as np
import pytest
from msgspec.structs import replace

from fmfix.files.scenario import site_of
from fmfix.simulator.sensors import simulated_reports
from fusion.engine import Engine, Settings
from hardware.sim.route import Route
from testbed.channels import Channels
from testbed.drives import drive
from testbed.outings import outing
from testbed.scenes import with_mobile
from testbed.scoring import epochs_of, scored
from testbed.watching import watched


def fixes_of(scene):
    engine = Engine(site_of(scene), Settings())
    return [scored(scene, engine.locate(epoch).fix) for epoch in Channels(scene).epochs()]


def test_the_rays_give_the_channel_that_the_samples_give():
    scene = outing(3, "houses", "drive", masts=5, tunings=1, seconds=3)
    scene = with_mobile(scene, drops=(), start_s=0.0, clock_error_s=0.0)
    figures = []
    for epochs in (epochs_of(scene), list(Channels(scene).epochs())):
        runs = [m.snapshots for epoch in epochs[1:] for m in epoch.measurements]
        figures.append(
            np.median([(r.fading_depth, r.fading_rate_hz2, abs(r.spread_s2) ** 0.5) for r in runs], axis=0)
        )
    assert figures[1] == pytest.approx(figures[0], rel=0.25)


@pytest.mark.parametrize("ground", ["houses", "town"])
def test_the_track_keeps_up_with_the_car_and_its_radius_holds_for_minutes(ground):
    scene = with_mobile(drive(2, 0, ground, 150), district_m=600.0)
    fixes, route = fixes_of(scene)[30:], Route(scene.mobile)
    speeds_m_s = np.array([(fix.speed_m_s, np.hypot(*route.velocity_m_s(fix.elapsed_s))) for fix in fixes])
    assert np.median(np.divide(*speeds_m_s[speeds_m_s[:, 1] > 5].T)) == pytest.approx(1, abs=0.06)
    radii = np.array([fix.error_m / fix.radius95_m for fix in fixes])
    assert np.mean(radii < 1) > 0.88 and radii.max() < 1.5 and np.median(radii) > 0.2


def test_the_radius_holds_for_a_mobile_that_stands_in_town():
    scenes = (replace(outing(seed, "town", "stand", per_mast=2, masts=7), seconds=3) for seed in range(20))
    lasts = [fixes_of(scene)[-1] for scene in scenes]
    assert sum(fix.status == "ok" and fix.error_m < fix.radius95_m for fix in lasts) >= 17


@pytest.mark.parametrize("ground", ["houses", "town"])
def test_the_radius_holds_on_a_thin_stream_and_a_sound_gps_is_never_suspect(ground):
    scene = with_mobile(drive(2, 0, ground, 150), district_m=600.0)
    fixes = list(watched(scene, Channels(scene).epochs(), simulated_reports(scene, 150)))[30:]
    radii = np.array([fix.error_m / fix.radius95_m for fix in fixes if fix.status == "ok"])
    assert {fix.gps.state for fix in fixes} <= {"agrees", "unchecked"}
    assert np.mean([fix.link.rate == "thin" for fix in fixes]) > 0.7
    assert len(radii) > 25 and np.mean(radii < 1) > 0.88


@pytest.mark.parametrize("seed", [15, 22])
def test_the_first_smoothed_fixes_in_town_hold_although_their_heading_is_wrong(seed):
    scene = replace(outing(seed, "town", "drive", per_mast=2, masts=7), seconds=26)
    engine = Engine(site_of(scene), Settings(), smooth=True)
    live = [engine.locate(epoch).fix for epoch in Channels(scene).epochs()]
    smoothed = [scored(scene, fix) for fix in engine.smoothed(live)]
    assert max(fix.error_m / fix.radius95_m for fix in smoothed[:5]) < 1.5


def test_the_radius_holds_after_a_gps_has_taught_the_biases_of_a_reference_on_a_balcony():
    scene = with_mobile(drive(3, 0, "open", 100), district_m=600.0)
    scene = replace(scene, reference=replace(scene.reference, ground="balcony"))
    fixes = list(watched(scene, Channels(scene).epochs(), simulated_reports(scene, 100), wants_all=True))[50:]
    assert np.mean([fix.error_m < fix.radius95_m for fix in fixes]) > 0.88
