"""How the runs of one moment depend on the filter's state."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion.observable import Run
from fusion.position.kalman import ACCELERATIONS, RATES, VELOCITY, State

# Tuned on simulations:
STRAY_SHARE = 0.35  # of the speed: the error of a Doppler shift whose first path has no direct ray


@dataclass(slots=True)
class Equations:
    """One row for each range, then one for each carrier's phase, then one for each Doppler shift."""

    design: np.ndarray
    innovations: np.ndarray
    variances: np.ndarray
    stations: np.ndarray  # each row's station, by its place in the state
    ranges: slice
    phases: slice
    arcs: list[int]  # of each phase


def equations_of(state: State, runs: Sequence[Run], stations: Sequence[int], slot: int) -> Equations:
    """`stations` holds each run's place in the state, and `slot` is that of the runs' tuning."""
    range_rows, phase_rows, rate_rows, echo_strengths, arcs = [], [], [], [], []
    for run, station in zip(runs, stations, strict=True):
        range_rows.append((station, run.at_s, run.span_s, run.range_m, run.noise_m2))
        if rate := run.range_rate:
            rate_rows.append((station, rate.at_s, run.span_s, rate.rate_m_s, rate.variance_m2_s2))
            echo_strengths.append(rate.echo_strength)
            if phase := rate.phase:
                phase_rows.append((station, rate.at_s, run.span_s, phase.length_m, phase.variance_m2))
                arcs.append(phase.arc)
    numbers, times_s, spans_s, values, variances = np.array(range_rows + phase_rows + rate_rows).T
    rows, row_stations = np.arange(len(values)), numbers.astype(int)
    ranges = slice(0, len(range_rows))
    phases = slice(ranges.stop, ranges.stop + len(phase_rows))
    lengths, rates = slice(0, phases.stop), slice(phases.stop, None)
    dt_s = (times_s - state.at_s)[:, None]
    toward, waves_m = state.toward[row_stations], state.waves_m[row_stations]
    design = np.zeros((len(rows), len(state.x)))

    # A range and a phase are both means over the run, which lie off its middle when the range curves.
    design[rows[lengths], state.range[row_stations[lengths]]] = 1
    design[lengths, RATES] = (toward * dt_s)[lengths]
    design[lengths, ACCELERATIONS] = (toward * (dt_s**2 / 2 + spans_s[:, None] ** 2 / 24))[lengths]
    design[rows[ranges], state.echo[row_stations[ranges]]] = 1
    design[rows[phases], state.phase[row_stations[phases]]] = 1
    design[phases, state.offset[slot]] = (waves_m * dt_s[:, 0])[phases]

    # Echoes come from all sides, so their shifts cancel. A Doppler shift among echoes therefore shows the
    # clocks' rate in full, but only the direct ray's share of the mobile's motion.
    scattered = state.scattered[row_stations[rates]]
    shown = toward[rates].copy()
    shown[scattered, :2] *= state.direct_share
    design[rates, RATES] = shown
    design[rates, ACCELERATIONS] = shown * dt_s[rates]
    design[rates, state.offset[slot]] = waves_m[rates]

    # They never cancel quite. One error is new in each run, and one as large lasts as long as the scatterers.
    stray_m_s = np.array(echo_strengths) * _stray_m_s(state, runs[0].stir_m_s)
    variances[rates] += stray_m_s**2
    design[rows[rates], state.pull[row_stations[rates]]] = stray_m_s

    innovations = values - design @ state.x
    # The direct share multiplies the velocity, so its column is a derivative and no part of the prediction.
    design[rates, state.direct] = (toward[rates, :2] @ state.x[VELOCITY]) * scattered
    return Equations(design, innovations, variances, row_stations, ranges, phases, arcs)


def _stray_m_s(state: State, stir_m_s: float | None) -> float:
    """The error that full echoes give a Doppler shift. It goes with their amplitude and the speed."""
    if stir_m_s is None:
        stir_m_s = math.sqrt(np.trace(state.p[VELOCITY, VELOCITY]))
    speed_m_s = max(math.hypot(*state.x[VELOCITY]), stir_m_s)
    return STRAY_SHARE * math.sqrt(1 - state.direct_share) * speed_m_s
