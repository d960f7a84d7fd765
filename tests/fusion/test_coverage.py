"""The error and the radius over many short trips, at the full rate and on a thin link.

One trip is one draw, so only figures over all trips are judged. Their bounds lie a fifth from the values that
were measured. A change that crosses one must be explained, and checked with `benchmarks.trips`.
"""

import numpy as np
import pytest
from msgspec.structs import replace

from testbed.outings import OUTING_GROUNDS, outing
from testbed.scoring import run_on_links

pytestmark = pytest.mark.xdist_group("coverage")  # so that only one worker simulates the trips

TRIPS, SECONDS = 28, 5
UPLINKS_KBPS = {"full": None, "thin": 1000}
TYPICAL_ERROR_M = {"full": 22, "thin": 34}
TYPICAL_RADIUS_M = {"full": 87, "thin": 114}


def short_drive(seed):
    scene = outing(seed, OUTING_GROUNDS[seed % 4], "drive", masts=6, tunings=1, seconds=SECONDS)
    return replace(scene, rate_hz=1.2e6)  # half of a dongle's usual rate is twice as quick to simulate


@pytest.fixture(scope="module")
def fixes_by_link():
    trips = [run_on_links(short_drive(seed), UPLINKS_KBPS.values()) for seed in range(TRIPS)]
    return {link: [fix for trip in trips for fix in trip[k]] for k, link in enumerate(UPLINKS_KBPS)}


def errors_and_radii_m(fixes):
    return np.transpose([(fix.error_m, fix.radius95_m) for fix in fixes if fix.status == "ok"])


def geometric_mean(values):
    return np.exp(np.log(values).mean())


@pytest.mark.parametrize("link", UPLINKS_KBPS)
def test_nearly_every_epoch_gives_a_fix(fixes_by_link, link):
    assert sum(fix.status == "ok" for fix in fixes_by_link[link]) >= 0.9 * TRIPS * SECONDS


@pytest.mark.parametrize("link", UPLINKS_KBPS)
def test_the_radius_holds_19_fixes_in_20(fixes_by_link, link):
    errors_m, radii_m = errors_and_radii_m(fixes_by_link[link])
    assert np.mean(errors_m < radii_m) >= 0.9
    assert np.max(errors_m / radii_m) < 1.5


@pytest.mark.parametrize("link", UPLINKS_KBPS)
def test_the_typical_error_and_radius_have_not_changed_by_a_fifth(fixes_by_link, link):
    errors_m, radii_m = errors_and_radii_m(fixes_by_link[link])
    assert (geometric_mean(errors_m), geometric_mean(radii_m)) == pytest.approx(
        (TYPICAL_ERROR_M[link], TYPICAL_RADIUS_M[link]), rel=0.2
    )
