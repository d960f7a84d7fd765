"""Bring an epoch's observations to one instant, through a model of the two clocks.

Stations are heard at different moments, and 1 ppm over 100 ms is 30 m. One regression holds the
clocks' rate and drift, a step for each loss of samples, each tuning's frequency offset, and each
station's range with its own rate and acceleration.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion.observation import Observation
from fusion.site import RADIO_SPEED_M_S

SPEED_M_S = 40.0  # priors, 1 sigma: a fast car,
ACCELERATION_M_S2 = 4.0  # braking or turning,
DRIFT_M_S2 = 30.0  # and a crystal that warms by 0.1 ppm a second
LOOSE = 1e6
LEAST_SIGMA_M = 0.02
LEAST_DOPPLER_M_S = 0.3  # what a change of acceleration within the epoch leaves unmodelled
SWING_S = 0.4  # an echo that moves a delay by v in a second has it about this times v from its mean
SLOW_SWING_S = 1.0  # the same, for one that moves it in a straight line for a whole epoch
STRAIGHT = 0.6  # of the scatter, explained by that line


@dataclass(frozen=True, slots=True)
class Ranges:
    """Each station's delay in metres at one instant, with an unknown offset common to all."""

    at_s: float
    stations: np.ndarray
    ranges_m: np.ndarray
    covariance_m2: np.ndarray
    echo_m2: np.ndarray  # the variance that passing echoes add; not in the covariance
    slow_m2: np.ndarray  # likewise, of echoes that change too slowly to average out
    rate: float  # of the mobile's clock against the reference's


def comparable(observations: Sequence[Observation]) -> list[Observation]:
    """The largest set of observations whose clocks are tied together by stations heard on both."""
    groups: list[tuple[set[int], set[int]]] = []
    for clock in dict.fromkeys(o.clock for o in observations):
        clocks, stations = {clock}, {o.station for o in observations if o.clock == clock}
        for group in [g for g in groups if g[1] & stations]:
            groups.remove(group)
            clocks, stations = clocks | group[0], stations | group[1]
        groups.append((clocks, stations))
    clocks = max(reversed(groups), key=lambda group: len(group[1]))[0]
    return [o for o in observations if o.clock in clocks]


def _indicators(labels: Sequence[object]) -> np.ndarray:
    """One column for each distinct label, in order of first appearance."""
    columns = {label: k for k, label in enumerate(dict.fromkeys(labels))}
    return np.eye(len(columns))[[columns[label] for label in labels]]


def _echoes(
    times_s: np.ndarray, misses_m: np.ndarray, variances_m2: np.ndarray, which: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Per station: the scatter beyond the noise, what it leaves in the mean, and what a slow echo may add."""
    count = which.sum(axis=0)
    from_s = times_s - which @ (times_s @ which / count)
    misses_m = misses_m - which @ (misses_m @ which / count)
    spread = from_s**2 @ which + 1e-3
    slope2 = ((from_s * misses_m) @ which / spread) ** 2 - 9 * (from_s**2 * variances_m2) @ which / spread**2
    chance = 1 + 4 * np.sqrt(2 / np.maximum(count - 1, 1))
    scatter = np.maximum(
        0, (misses_m**2 - (which @ chance) * variances_m2) @ which / np.maximum(count - 1, 1)
    )
    slope2 = np.maximum(slope2, 0) * (scatter > 0)
    straight = slope2 * spread > STRAIGHT * (misses_m**2 @ which)
    return scatter, scatter / count + SWING_S**2 * slope2, SLOW_SWING_S**2 * slope2 * straight


def epoch_ranges(observations: Sequence[Observation], stations_hz: Sequence[float], at_s: float) -> Ranges:
    """`observations` must be comparable."""
    stations = np.array(list(dict.fromkeys(o.station for o in observations)))
    which = _indicators([o.station for o in observations])
    steps = _indicators([o.clock for o in observations])[:, :-1]
    t = np.array([o.at_s - at_s for o in observations])[:, None]
    delays_m = RADIO_SPEED_M_S * np.array([o.delay_s - observations[-1].delay_s for o in observations])
    noise_m2 = np.array([(RADIO_SPEED_M_S * o.sigma_s) ** 2 + LEAST_SIGMA_M**2 for o in observations])

    rows = [k for k, o in enumerate(observations) if o.carrier]
    carriers = [o.carrier for o in observations if o.carrier]
    waves_m = np.array([RADIO_SPEED_M_S / stations_hz[observations[k].station] for k in rows])
    tunings = _indicators([o.tuning for o in observations])[rows] * waves_m[:, None]
    dopplers_m_s = -waves_m * np.array([c.frequency_hz for c in carriers])
    doppler_m2 = waves_m**2 * np.array(
        [c.frequency_sigma_hz**2 + (c.level_per_s / np.pi) ** 2 for c in carriers]
    )

    count, nothing = len(stations), np.zeros((len(t), tunings.shape[1]))
    delay_rows = np.hstack([which, t, t**2 / 2, which * t, which * t**2 / 2, steps, nothing])
    doppler_rows = np.hstack([0 * which, t**0, t, which, which * t, 0 * steps])[rows]
    design = np.vstack([delay_rows, np.hstack([doppler_rows, tunings])])
    values = np.concatenate([delays_m, dopplers_m_s])
    sigmas = [np.inf] * count + [LOOSE, DRIFT_M_S2] + [SPEED_M_S] * count + [ACCELERATION_M_S2] * count
    prior = np.array(sigmas + [np.inf] * steps.shape[1] + [LOOSE] * tunings.shape[1]) ** -2.0

    scatter_m2 = np.zeros(count)
    for _ in range(4):
        weighted = design.T / np.concatenate(
            [noise_m2 + which @ scatter_m2, doppler_m2 + LEAST_DOPPLER_M_S**2]
        )
        covariance = np.linalg.inv(weighted @ design + np.diag(prior))
        solution = covariance @ (weighted @ values)
        solution += covariance @ (
            weighted @ (values - design @ solution) - prior * solution
        )  # the inverse's rounding
        scatter_m2, echo_m2, slow_m2 = _echoes(t[:, 0], delays_m - delay_rows @ solution, noise_m2, which)
        if not scatter_m2.any():
            break
    return Ranges(
        at_s,
        stations,
        solution[:count],
        covariance[:count, :count],
        echo_m2,
        slow_m2,
        float(solution[count]) / RADIO_SPEED_M_S,
    )
