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
    points = speed_m_s * _UNITS
    inverse = np.linalg.inv(covariance)
    misses, toward = points - velocity_m_s, _UNITS @ inverse
    # Along each heading both factors are normal.
    precisions, slopes = (toward * _UNITS).sum(axis=1) + 1 / variance, (toward * misses).sum(axis=1)
    chi2 = ((misses @ inverse) * misses).sum(axis=1) - slopes**2 / precisions
    if chi2.min() > OUTLIER_CHI2:
        return None
    speeds_m_s = (speed_m_s - slopes / precisions)[:, None] + _NODES / np.sqrt(precisions)[:, None]
    weights = (np.exp((chi2.min() - chi2) / 2) / np.sqrt(precisions))[:, None] * _WEIGHTS * np.abs(speeds_m_s)
    weights /= weights.sum()
    mean = (weights * speeds_m_s).sum(axis=1) @ _UNITS
    square = (_UNITS.T * (weights * speeds_m_s**2).sum(axis=1)) @ _UNITS
    # A heading is known no better than the step between two of them.
    return mean, square - np.outer(mean, mean) + (speed_m_s * 2 * np.pi / len(_UNITS)) ** 2 / 12 * np.eye(2)
