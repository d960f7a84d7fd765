"""What a measured speed says of a velocity whose direction may still be in doubt."""

import numpy as np

# Design:
OUTLIER_CHI2 = 16.0  # four sigma: passing traffic stirs the echoes, and those of a car's own body never fade

# Gauss-Hermite quadrature: points of the plane, with the weights of a standard normal distribution.
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(10)
_POINTS = np.stack(np.meshgrid(_NODES, _NODES), axis=-1).reshape(-1, 2)
_WEIGHTS = np.outer(_NODE_WEIGHTS, _NODE_WEIGHTS).ravel() / (2 * np.pi)


def given_speed(
    velocity_m_s: np.ndarray, covariance: np.ndarray, speed_m_s: float, variance: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The velocity's mean and covariance after its length is measured, or None if the two disagree.

    Each velocity that the filter holds possible gets a Kalman update of its length, and keeps its heading.
    Bayes's rule would sharpen the heading too, because a circle cuts off the ends of a wide ellipse. But that
    ellipse only stands in for an arc, so each new speed would make the filter surer of a heading that
    nothing has shown.
    """
    velocities_m_s = velocity_m_s + _POINTS @ np.linalg.cholesky(covariance).T
    speeds_m_s = np.hypot(*velocities_m_s.T)
    expected_m_s = _WEIGHTS @ speeds_m_s
    expected_variance = _WEIGHTS @ (speeds_m_s - expected_m_s) ** 2
    if (speed_m_s - expected_m_s) ** 2 > OUTLIER_CHI2 * (expected_variance + variance):
        return None

    gain = expected_variance / (expected_variance + variance)
    updated_m_s = speeds_m_s + gain * (speed_m_s - speeds_m_s)
    headings = velocities_m_s / speeds_m_s[:, None]
    mean = (_WEIGHTS * updated_m_s) @ headings
    mean_square = (headings.T * _WEIGHTS * (updated_m_s**2 + gain**2 * variance)) @ headings
    return mean, mean_square - np.outer(mean, mean)
