import numpy as np
import pymap3d
import pytest

from fusion.position.raim import Belief, FaultExclusion
from fusion.position.solver import RangeProblem, radius95_m, solve
from fusion.site import Geometry, Ground, Place, Site, Station
from hardware.sim.route import shifted
from testbed.published import experiment


@pytest.mark.parametrize("snr_db", [10, 20])
def test_the_delays_variance_is_near_the_bound(snr_db):
    variances_ns2, bound_ns2, _ = experiment(snr_db, runs=300)
    assert 0.9 < variances_ns2.mean() / bound_ns2 < 1.3


def scene(origin, towers_km, mobile_km):
    """The geometry, the mobile's point, and range differences worked out in ECEF."""
    towers = [Place(*shifted(*origin, 1e3 * east, 1e3 * north), 300.0) for east, north in towers_km]
    reference, mobile = Place(*origin, 20.0), Place(*shifted(*origin, *1e3 * np.array(mobile_km)), 50.0)
    geometry = Geometry(
        Site(reference, tuple(Station(str(k), 1e8, t) for k, t in enumerate(towers)), 50.0, 0.0)
    )

    def ranges_m(p):
        return np.array(
            [
                np.linalg.norm(
                    np.subtract(*(pymap3d.geodetic2ecef(q.lat, q.lon, q.height_m) for q in (t, p)))
                )
                for t in towers
            ]
        )

    return geometry, geometry.ground.point_m(mobile.lat, mobile.lon), ranges_m(mobile) - ranges_m(reference)


def problem(geometry, ranges_m, sigmas_m=1.0):
    return RangeProblem(geometry, np.arange(len(ranges_m)), ranges_m, np.eye(len(ranges_m)) * sigmas_m**2)


def random_scene(rng):
    count = rng.integers(4, 17)
    return scene(
        (rng.uniform(-70, 70), rng.uniform(-180, 180)),
        rng.uniform(-50, 50, (count, 2)),
        rng.uniform(-25, 25, 2),
    )


def test_the_solver_returns_the_truth_on_exact_input():
    rng = np.random.default_rng(0)
    for _ in range(150):
        geometry, point_m, ranges_m = random_scene(rng)
        best = solve(problem(geometry, ranges_m + rng.uniform(-1e6, 1e6)))[0]
        assert np.hypot(*(best.point_m - point_m)) < 0.01


def test_the_solver_attains_the_bound_with_unequal_noise():
    rng, towers_km = np.random.default_rng(1), np.array([(-28, -40), (-28, 32), (44, 32), (22, -40), (5, 30)])
    geometry, point_m, ranges_m = scene((-33.9, 151.2), towers_km, (12, -15))
    sigmas_m, lines = np.array([3, 30, 10, 5, 20]), np.array((12, -15)) - towers_km
    design = np.column_stack([lines / np.hypot(*lines.T)[:, None], np.ones(5)]) / sigmas_m[:, None]
    solutions = [solve(problem(geometry, rng.normal(ranges_m, sigmas_m), sigmas_m))[0] for _ in range(600)]
    errors_m = np.array([np.hypot(*(s.point_m - point_m)) for s in solutions])
    assert np.mean(errors_m**2) == pytest.approx(np.trace(np.linalg.inv(design.T @ design)[:2, :2]), rel=0.12)


@pytest.mark.parametrize("ratio", [0.0, 0.3, 0.5, 0.7, 1.0])
def test_the_radius_holds_95_percent_of_any_ellipse(ratio):
    draws = np.random.default_rng(0).normal(size=(400_000, 2)) * (1, ratio)
    assert np.mean(np.hypot(*draws.T) < radius95_m(np.diag([1, ratio**2]))) == pytest.approx(0.95, abs=0.002)


def test_north_far_from_the_reference_is_still_north():
    ground = Ground(Place(60.0, 10.0), 0.0)
    step_m = ground.point_m(60.001, 11.0) - ground.point_m(60.0, 11.0)
    assert (ground.to_local_axes(11.0) @ step_m)[0] == pytest.approx(0, abs=0.02)


def verdict(towers_km, mobile_km, faults_m=0, near_m=None):
    geometry, point_m, ranges_m = scene((45.0, 7.0), towers_km, mobile_km)
    belief = None if near_m is None else Belief(point_m + near_m, 1e6 * np.eye(2))
    return FaultExclusion(problem(geometry, ranges_m + faults_m), belief).verdict(), point_m


SQUARE_KM = [(-30, -30), (-25, 30), (30, 35), (30, -20)]


def test_four_sites_notice_a_liar_and_five_name_it():
    assert "cannot show which" in verdict(SQUARE_KM, (3, 4), np.array([0, 500, 0, 0]))[0].reason
    five, point_m = verdict([*SQUARE_KM, (0, -45)], (3, 4), np.array([0, 500, 0, 0, 0]))
    assert five.used.tolist() == [True, False, True, True, True]
    assert five.solution.point_m == pytest.approx(point_m, abs=0.01)


def test_two_positions_that_fit_equally_give_a_reason_unless_the_start_decides():
    towers_km, behind_km = [(0, 0), (30, 0), (0, 30)], (-4, -3)
    assert "two positions" in verdict(towers_km, behind_km)[0].reason
    decided, point_m = verdict(towers_km, behind_km, near_m=200)
    assert decided.solution.point_m == pytest.approx(point_m, abs=0.05)


def test_towers_in_a_line_give_no_fix():
    assert verdict([(-40, 0), (-10, 0), (15, 0), (40, 0)], (3, 12))[0].solution is None
