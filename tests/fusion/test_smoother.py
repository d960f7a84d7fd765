import numpy as np
import pytest

from fmfix.files.scenario import site_of
from fusion.engine import Settings
from fusion.position.filter import Lagged
from testbed.outings import outing
from testbed.scenes import route, with_mobile
from testbed.scoring import batches_of, live_and_smoothed, scored


def test_a_held_estimate_learns_what_a_joint_update_would_give_it():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(5, 5))
    joint, design, misses = root @ root.T, rng.normal(size=(2, 3)), rng.normal(size=2)
    lagged = Lagged(2, 3)
    lagged.push(np.zeros(2), joint[:2, :2], joint[:2, 2:])
    information = np.linalg.inv(design @ joint[2:, 2:] @ design.T + np.eye(2))
    lagged.learn(design, information @ misses, information, joint[2:, 2:])
    rows = np.hstack([np.zeros((2, 2)), design])
    after = np.linalg.inv(np.linalg.inv(joint) + rows.T @ rows)
    assert lagged.cross[0] == pytest.approx(after[:2, 2:])
    x, p = lagged.pop()
    assert x == pytest.approx((after @ rows.T @ misses)[:2]) and p == pytest.approx(after[:2, :2])


def test_a_stop_is_placed_by_the_drive_that_follows_it():
    scene = outing(7, "houses", "drive", masts=6, tunings=1, seconds=10)
    scene = with_mobile(scene, route=route((0, 0, 40), (3, 0, 40), (6, 18, 40)), drops=())
    live, smoothed = live_and_smoothed(site := site_of(scene), batches_of(scene, site, Settings()))
    smoothed = [scored(scene, fix) for fix in smoothed]
    assert [fix.elapsed_s for fix in smoothed] == [fix.elapsed_s for fix in live]
    assert smoothed[1].radius95_m < 0.6 * live[1].radius95_m
    assert all(fix.error_m < 1.5 * fix.radius95_m for fix in smoothed)
