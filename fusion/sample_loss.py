"""Decide whether a receiver has lost samples. No other file has a rule for that.

A dongle drops samples without notice. Time is the count of samples, so a loss shows as one step in the
delays of all stations at once. The lock looks for a step in every run, with `common_step`. Among echoes a
step of a few samples hides in the delays' own swings, so the tracker looks again with `hidden_step_m`, which
has the benefit of its far better predictions.
"""

import math
from dataclasses import dataclass

import numpy as np

from fusion.signals import OUTLIER_SIGMAS

# Physics:
LEAST_STEP_S = 0.3e-6  # one sample at 2.4 MS/s is longer, and in a quarter second nothing moves this far
LEAST_HIDDEN_STEP_M = 40.0  # one lost sample is 94 m or more
STALL_S = 0.003  # a larger step means that a host stalled, and both receivers may have lost much more


@dataclass(frozen=True, slots=True)
class CommonStep:
    step_s: float
    sigma_s: float
    stations: np.ndarray  # true for those that show it


def jump_limits_s(sigmas_s: np.ndarray) -> np.ndarray:
    """How far each delay may lie from its prediction without having jumped."""
    return np.maximum(LEAST_STEP_S, OUTLIER_SIGMAS * sigmas_s)


def common_step(innovations_s: np.ndarray, limits_s: np.ndarray) -> CommonStep | None:
    """The jump that most of these stations share, if there is one."""
    jumped = np.abs(innovations_s) > limits_s
    if not jumped.any():
        return None
    step_s = float(np.median(innovations_s[jumped]))
    sharing = jumped & (np.abs(innovations_s - step_s) < limits_s)
    if sharing.sum() <= len(innovations_s) / 2:
        return None
    return CommonStep(step_s, float(limits_s[jumped].max()), sharing)


def hidden_step_m(weighted_innovations: np.ndarray, information: np.ndarray) -> float | None:
    """The step in all ranges, if it explains their innovations better than a fault of any one range does.

    `information` is the ranges' block of the inverse of the innovations' covariance, and
    `weighted_innovations` are the ranges' rows of that inverse times the innovations.
    """
    step_information = abs(information.sum())
    step_m = float(weighted_innovations.sum() / step_information)
    step_sigmas = abs(step_m) * math.sqrt(step_information)
    worst_single_sigmas = np.max(np.abs(weighted_innovations) / np.sqrt(information.diagonal()))
    # With one station the two explanations are the same but for rounding, and the step is preferred.
    if step_sigmas > max(OUTLIER_SIGMAS, 0.99 * worst_single_sigmas) and abs(step_m) > LEAST_HIDDEN_STEP_M:
        return step_m
    return None


def is_stall(step_s: float) -> bool:
    return abs(step_s) > STALL_S
