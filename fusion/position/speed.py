"""What a measured speed says of a velocity whose direction may still be in doubt."""

import numpy as np

_HEADINGS = np.exp(2j * np.pi * np.arange(180) / 180)
_UNITS = np.column_stack([_HEADINGS.real, _HEADINGS.imag])
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(4)
# Design:
OUTLIER_CHI2 = 16.0  # four sigma: passing traffic stirs the echoes, and those of a car's own body never fade


def given_speed(
    velocity_m_s: np.ndarray, covariance: np.ndarray, speed_m_s: float, variance: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The mean and the covariance of N(v; velocity, covariance) · N(|v|; speed, variance).

    It is an assumed-density update, summed over headings. None if the two disagree.
    """
    inverse = np.linalg.inv(covariance)
    # Along each heading both factors are normal in the speed, so their product is too.
    apart_m_s = speed_m_s * _UNITS - velocity_m_s
    weighted_units = _UNITS @ inverse
    precisions = np.vecdot(weighted_units, _UNITS) + 1 / variance
    slopes = np.vecdot(weighted_units, apart_m_s)
    chi2 = np.vecdot(apart_m_s @ inverse, apart_m_s) - slopes**2 / precisions
    if chi2.min() > OUTLIER_CHI2:
        return None

    # The moments are summed by Gauss-Hermite quadrature, by heading and node.
    speeds_m_s = (speed_m_s - slopes / precisions)[:, None] + _NODES / np.sqrt(precisions)[:, None]
    heading_weights = np.exp((chi2.min() - chi2) / 2) / np.sqrt(precisions)
    weights = heading_weights[:, None] * _WEIGHTS * np.abs(speeds_m_s)
    weights /= weights.sum()
    mean = np.vecdot(weights, speeds_m_s) @ _UNITS
    square = (_UNITS.T * np.vecdot(weights, speeds_m_s**2)) @ _UNITS
    # A heading is known no better than the step between two of them.
    step_m_s = speed_m_s * 2 * np.pi / len(_UNITS)
    return mean, square - np.outer(mean, mean) + step_m_s**2 / 12 * np.eye(2)
