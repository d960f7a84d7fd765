"""How the observables of one moment depend on the filter's state."""

from dataclasses import dataclass, field

import numpy as np

from fusion.observation import Observable
from fusion.position.kalman import DOPPLER_SCALE, MOTION, RESET_M, VELOCITY, State


@dataclass(slots=True)
class Rows:
    """All ranges, then the carriers' phases, then the Doppler shifts."""

    design: np.ndarray
    misses: np.ndarray
    variances: np.ndarray
    locked: list[Observable]  # those with a phase
    outliers: set[int] = field(default_factory=set)

    def new_arc(self, state: State, row: int, change_m: float) -> None:
        """Forget the constant of this row's phase."""
        first = int(self.design[:, state.fade].sum())
        index = state.phase[self.locked[row - first].station]
        state.reset(index, state.x[index] + change_m, RESET_M)
        self.misses[row] -= change_m


def measurement_rows(s: State, group: list[Observable], slot: int) -> Rows:
    """`slot` is that of the group's tuning."""
    moving = [(r, r.motion) for r in group if r.motion]
    locked = [(r, motion, motion.phase) for r, motion in moving if motion.phase]
    n, m = len(group), len(group) + len(locked)
    rows = [(r.station, r.at_s, r.delay.range_m, r.delay.noise_m2) for r in group]
    rows += [(r.station, motion.at_s, phase.length_m, phase.variance_m2) for r, motion, phase in locked]
    rows += [(r.station, motion.at_s, motion.rate_m_s, motion.variance_m2_s2) for r, motion in moving]
    numbers, times_s, values, variances = np.array(rows).T
    stations, dt_s, index = numbers.astype(int), (times_s - s.at_s)[:, None], np.arange(len(rows))
    toward, waves_m = s.toward[stations], s.waves_m[stations]
    # A run's mean lies off its middle when the range curves.
    spans_s = np.array([r.span_s for r in group] + [r.span_s for r, _, _ in locked])[:, None]

    design = np.zeros((len(rows), len(s.x)))
    design[:m, 3:MOTION] = np.hstack(
        [toward[:m] * dt_s[:m], toward[:m] * (dt_s[:m] ** 2 / 2 + spans_s**2 / 24)]
    )
    design[index[:m], s.range[stations[:m]]] = 1
    design[index[:n], s.fade[stations[:n]]] = 1
    design[index[n:m], s.phase[stations[n:m]]] = 1
    offset = s.offset[slot]
    design[n:, offset] = np.concatenate([waves_m[n:m] * dt_s[n:m, 0], waves_m[m:]])
    scaled = s.among_echoes[stations[m:]]
    toward[m:, :2] *= np.array([motion.scale for _, motion in moving])[:, None]
    true_m_s = (toward[m:, :2] * (s.x[VELOCITY] + dt_s[m:] * s.x[6:8])).sum(axis=1)
    toward[m:, :2] *= np.where(scaled, s.x[DOPPLER_SCALE], 1.0)[:, None]
    design[m:, 3:MOTION] = np.hstack([toward[m:], toward[m:] * dt_s[m:]])
    misses = values - design @ s.x
    design[m:, DOPPLER_SCALE] = true_m_s * scaled
    return Rows(design, misses, variances, [r for r, _, _ in locked])
