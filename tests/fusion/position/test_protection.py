import numpy as np
import pytest

from fmfix.files.scenario import site_of
from fusion.position.raim import protections
from fusion.position.solver import RangeProblem, refine
from fusion.site import Geometry
from testbed.scenes import ring


def test_each_masts_protection_is_the_fix_that_the_others_give_alone():
    geometry, point_m = Geometry(site_of(ring())), np.array([5e3, -8e3])
    sigmas_m = np.array([10, 30, 20, 15, 40, 25])
    ranges_m = np.random.default_rng(0).normal(geometry.differences_m(point_m)[0], sigmas_m)
    problem = RangeProblem(geometry, np.arange(6), ranges_m, np.diag(sigmas_m**2.0))
    solution = refine(problem, point_m)
    for protection in protections(problem, solution):
        others = refine(problem.only(np.arange(6) != protection.mast), point_m)
        assert protection.separation_m == pytest.approx(solution.point_m - others.point_m, abs=0.3)
        assert protection.covariance_m2 == pytest.approx(others.covariance_m2, rel=0.02)
