"""The error and the radius over many short trips. One trip is one draw, so only all together are judged."""

import numpy as np
import pytest
from msgspec.structs import replace

from testbed.outings import OUTING_GROUNDS, outing
from testbed.scoring import run

pytestmark = pytest.mark.xdist_group("coverage")  # so that only one worker simulates the trips

TRIPS, SECONDS = 28, 5


def short_drive(seed):
    scene = outing(seed, OUTING_GROUNDS[seed % 4], "drive", masts=6, tunings=1, seconds=SECONDS)
    return replace(scene, rate_hz=1.2e6)  # half of a dongle's usual rate is twice as quick to simulate


@pytest.fixture(scope="module")
def fixes():
    return [fix for seed in range(TRIPS) for fix in run(short_drive(seed)) if fix.status == "ok"]


def geometric_mean(values):
    return np.exp(np.log(list(values)).mean())


def test_nearly_every_epoch_gives_a_fix(fixes):
    assert len(fixes) >= 0.9 * TRIPS * SECONDS


def test_the_radius_holds_19_fixes_in_20(fixes):
    radii = np.array([fix.error_m / fix.radius95_m for fix in fixes])
    assert np.mean(radii < 1) >= 0.9 and radii.max() < 1.5


def test_the_first_path_gives_a_quarter_of_the_error_that_field_trials_saw_in_one_range(fixes):
    """They took the correlation's peak, and were about 100 m off. The radius may be no wider than that."""
    assert geometric_mean(fix.error_m for fix in fixes) < 25
    assert geometric_mean(fix.radius95_m for fix in fixes) < 100
