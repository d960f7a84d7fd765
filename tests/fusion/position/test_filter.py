import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.special import chdtri

from fusion.position.filter import MOVED, VELOCITY, State, given_speed
from fusion.position.raim import chi2_limit


def test_a_range_grows_by_the_velocity_along_its_gradient():
    state = State(0.0, np.array([3.0]), np.array([0]))
    state.toward[0, :2], state.x[VELOCITY] = (0.6, 0.8), (10, 5)
    state.predict(2.0, 0.0)
    assert (*state.x[MOVED], *state.x[state.range]) == pytest.approx((20, 10, 20))


def at_a_known_scale(velocity_m_s, covariance, speed_m_s, variance):
    found = given_speed(np.append(velocity_m_s, 1), block_diag(covariance, 1e-12), speed_m_s, variance)
    return found and (found[0][:2], found[1][:2, :2])


def test_a_speed_teaches_its_scale_only_where_the_heading_is_known():
    for velocity_m_s, sigma_m_s, scale in (((20, 0), 0.1, 0.8), ((0, 0), 14, 1.0)):
        covariance = np.diag([sigma_m_s**2, sigma_m_s**2, 0.1**2])
        assert given_speed(np.array([*velocity_m_s, 1.0]), covariance, 16, 0.01)[0][2] == pytest.approx(
            scale, abs=0.01
        )


def test_a_speed_with_no_heading_leaves_a_ring():
    mean, covariance = at_a_known_scale(np.zeros(2), 1e4 * np.eye(2), 10, 0.01)
    assert mean == pytest.approx(0, abs=1e-6) and covariance == pytest.approx(50 * np.eye(2), abs=0.1)


def test_a_speed_leaves_each_possible_heading_as_likely_as_it_was():
    sigmas_m_s = np.array([1.0, 10.0])
    drawn = np.random.default_rng(0).normal((14, 0), sigmas_m_s, (20_000, 2))
    expected = 14 * drawn / np.hypot(*drawn.T)[:, None]
    mean, covariance = at_a_known_scale(np.array([14.0, 0]), np.diag(sigmas_m_s**2), 14, 1e-4)
    assert mean == pytest.approx(expected.mean(axis=0), abs=0.2)
    assert covariance[1, 1] == pytest.approx(expected[:, 1].var(), rel=0.05)


def test_a_speed_along_a_known_heading_is_a_plain_measurement():
    mean, covariance = at_a_known_scale(np.array([20.0, 0]), np.eye(2), 22, 1.0)
    assert (mean[0], covariance[0, 0]) == pytest.approx((21, 0.5), abs=0.06)
    assert at_a_known_scale(np.array([20.0, 0]), np.eye(2), 0, 1.0) is None


@pytest.mark.parametrize("freedom", [1, 3, 20])
def test_the_residual_tests_limit_is_the_quantile_of_chi_squared(freedom):
    assert chi2_limit(freedom, 1e-3) == pytest.approx(chdtri(freedom, 1e-3), rel=0.031)
