"""Find how far a GPS log's clock is from a recording's.

Turns and stops come at the same moments in the stations' Doppler shifts and in the log. The shifts
are taken as measured, because a tracked velocity lags behind a turn by about a second.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion.channel import RADIO_SPEED_M_S
from fusion.observable import Observable
from fusion.site import Geometry, Way, velocities_m_s

# Physics:
MOST_SCALE = 1.1  # the most of the true Doppler shift that can show; echoes only pull it towards zero
LEAST_SHIFT_M_S = 0.3  # the error of a phone's velocity
# Standard:
WIDEST_OFFSET_S = 30.0  # GPS time is 18 s ahead of UTC
# Design:
STEP_S = 0.1
USUAL_OFFSET_S = 2.0  # what is assumed where the signals show nothing
VARIANCE_INFLATION = 2.0  # because the errors of successive runs are alike
WILD_SIGMAS = 3.0
MOST_SHIFTS = 20_000  # a longer drive is sampled


@dataclass(frozen=True, slots=True)
class Offset:
    """Add it to a fix's time to get the log's."""

    offset_s: float = 0.0
    sigma_s: float = USUAL_OFFSET_S


def shifts_of(observables: Sequence[Observable], zero_utc_s: float) -> np.ndarray:
    """One row for each run: its UTC time, its station's row, its frequency shift and its length."""
    rows = [
        (zero_utc_s + run.middle_s, row, run.shift_hz, run.span_s)
        for row, observable in enumerate(observables)
        for run in observable.runs
    ]
    return np.array(rows).reshape(-1, 4)


def _centred(values: np.ndarray, weights: np.ndarray, groups: tuple[np.ndarray, ...]) -> np.ndarray:
    """Less what each group shares: in an epoch the crystals' drift, in a station the tuners' offset."""
    for members in groups * 4:
        sums, totals = np.bincount(members, weights * values), np.bincount(members, weights)
        values = values - (sums / (totals + 1e-12))[members]
    return values


def find_offset(
    geometry: Geometry,
    shifts: list[np.ndarray],
    way: Way,
    usual_s: float = USUAL_OFFSET_S,
    widest_s: float = WIDEST_OFFSET_S,
) -> Offset:
    """`shifts` holds `shifts_of` each epoch."""
    offsets_s = np.arange(-widest_s, widest_s + STEP_S / 2, STEP_S)
    shifts = [rows for rows in shifts if len(rows) and np.isfinite(rows).all()]
    shifts = shifts[:: 1 + sum(map(len, shifts)) // MOST_SHIFTS]
    points_m = way(np.array([rows[0, 0] for rows in shifts]))
    if not len(logged := np.flatnonzero(np.isfinite(points_m[:, 0]))):
        return Offset(0.0, usual_s)
    points_m = points_m[logged[np.searchsorted(logged, range(len(shifts))).clip(max=len(logged) - 1)]]
    times_s, numbers, shifts_hz, spans_s = np.concatenate(shifts).T
    epochs, stations = groups = (
        np.repeat(np.arange(len(shifts)), [len(rows) for rows in shifts]),
        numbers.astype(int),
    )
    toward = np.array([geometry.differences_m(point_m)[1] for point_m in points_m])[epochs, stations]
    rates_m_s = -RADIO_SPEED_M_S * shifts_hz / np.array(geometry.site.stations_hz)[stations]
    weights = spans_s / spans_s.max()
    sizes_m_s = np.abs(_centred(rates_m_s, weights, groups))
    weights /= np.maximum(1, sizes_m_s / (WILD_SIGMAS * 1.48 * np.median(sizes_m_s) + LEAST_SHIFT_M_S)) ** 2

    def fit(offset_s: float) -> tuple[float, float]:
        """How much of the shifts the log explains, and the variance of the rest."""
        logged_m_s = (toward * velocities_m_s(way, times_s + offset_s)).sum(axis=1)
        used = weights * np.isfinite(logged_m_s)
        model, seen = (_centred(np.nan_to_num(v), used, groups) for v in (logged_m_s, rates_m_s))
        scale = np.clip(used @ (model * seen) / (used @ model**2 + 1e-9), 0, MOST_SCALE)
        rest = used @ (seen - scale * model) ** 2
        freedom = np.count_nonzero(used) - sum(np.count_nonzero(np.bincount(g, used)) for g in groups)
        return used @ seen**2 - rest, rest / max(1, freedom)

    explained, variances = np.array([fit(offset_s) for offset_s in offsets_s]).T
    variance = VARIANCE_INFLATION * (variances[explained.argmax()] + LEAST_SHIFT_M_S**2)
    # The prior has long tails, so that a plain turn can show an offset far beyond the usual.
    chances = np.exp((explained - explained.max()) / (2 * variance))
    chances /= (1 + (offsets_s / usual_s) ** 2) ** 2
    offset_s = float(np.average(offsets_s, weights=chances))
    spread_s = float(np.average((offsets_s - offset_s) ** 2, weights=chances)) ** 0.5
    return Offset(offset_s, float(np.hypot(spread_s, STEP_S)))
