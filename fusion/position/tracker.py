"""Follow how one mobile's ranges change, from each station's observables and carrier.

The filter holds ranges and not a position. A lasting bias or a misplaced tower therefore cannot
mislead it, and leaving a station out of the fix restarts nothing.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from fusion.observation import BURST_S, Observable, PredictedRange
from fusion.position.kalman import COHERENCE_M, MOTION, RATE, RESET_M, VELOCITY, State, inverse_of
from fusion.position.lagged import Lagged
from fusion.position.measurement_model import Rows, measurement_rows
from fusion.position.speed import given_speed
from fusion.site import RADIO_SPEED_M_S

# Physics:
OFFSET_HZ = 3e3  # of a tuning's frequency offset before it is measured
SLIP_M = 1.2  # a lost cycle is 3 m; an echo moves the phase by under 0.75 m
SIMULTANEOUS_S = 0.25
STALL_S = 0.003  # a larger step means a stalled host, and both may have lost much more
# Fitted by benchmarks/fit.py:
# Jerk, m²/s⁵. The filter keeps the lowest that explains the carriers, so a user sets no mode.
CALM, UNWATCHED, LIVELY, WILD = 0.003, 2.0, 30.0, 3e4
ESCALATION, RELAXATION_S = 10.0, 0.25
# Among echoes no carrier shows a manoeuvre in time. These suit a walker and a car, by the fading's speed.
WALKING, DRIVING, DRIVING_M_S = 0.1, 6.0, 10.0
OUTLIER_SIGMAS, ECHO_OUTLIER_SIGMAS = 5.0, 3.0
STEP_SIGMAS, LEAST_STEP_M = 4.0, 40.0  # one lost sample is 94 m or more
UNSEEN_M_S = 3.0  # assumed among echoes until the fading shows a speed
SPEED_SHARE, LEAST_SPEED_M_S = 0.25, 0.3
BURST_SNAPSHOTS = 0.35  # at most, since bursts cannot tell a walker from a car
# Design:
MOST_OUTLIERS = 4  # in a row, after which a station's range begins anew
LONGEST_GAP_S = 30.0


@dataclass(frozen=True, slots=True)
class Track:
    """The filter at one instant. Ranges hold an unknown offset common to all."""

    at_s: float
    stations: Sequence[int]  # those that it holds
    among_echoes: bool
    ranges_m: np.ndarray
    covariance_m2: np.ndarray
    moved_m: np.ndarray  # since the track began
    moved_m2: np.ndarray
    velocity_m_s: np.ndarray
    velocity_m2_s2: np.ndarray
    rate: float  # of the mobile's clock against the reference's
    steady_s: float  # the clocks' offset has had no step since


class Tracker:
    def __init__(
        self, stations_hz: Sequence[float], masts: np.ndarray, at_s: float, rate: float, rate_sigma: float
    ) -> None:
        self._state = state = State(at_s, RADIO_SPEED_M_S / np.array(stations_hz))
        state.reset(RATE, RADIO_SPEED_M_S * rate, RADIO_SPEED_M_S * rate_sigma)
        self._masts = masts
        self._clock: int | None = None
        self._arcs: dict[int, int] = {}
        self._slots: dict[tuple[float, float], int] = {}
        self._jerk = UNWATCHED
        self._odometer_m = 0.0  # as the echoes have seen it
        self._seen_m: dict[int, float] = {}  # the odometer at each station's last observable
        self._outliers: dict[int, int] = {}
        self._stepped_s = -math.inf
        self.among_echoes = False
        self.heard_s: dict[int, float] = {}  # when each station's range was last confirmed

    @property
    def at_s(self) -> float:
        return self._state.at_s

    def forget(self, station: int) -> None:
        self.heard_s.pop(station, None)

    def _predicted(self, at_s: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ranges, the way moved and the velocity: their values, their covariance, and their rows."""
        s, dt_s = self._state, at_s - self._state.at_s
        count = len(s.range)
        rows = np.zeros((count + 4, len(s.x)))
        rows[np.arange(count), s.range] = 1
        rows[:count, 3:MOTION] = np.hstack([s.toward * dt_s, s.toward * dt_s**2 / 2])
        for axis in range(2):
            rows[count + axis, axis:MOTION:3] = 1, dt_s, dt_s**2 / 2
            rows[count + 2 + axis, axis:MOTION:3] = 0, 1, dt_s
        jerk = max(self._jerk, UNWATCHED * (not s.among_echoes.any()))
        return rows @ s.x, rows @ (s.p + jerk * s.process_noise(dt_s)) @ rows.T, rows

    def at(self, at_s: float, stations: Sequence[int]) -> Track:
        x, p, _ = self._predicted(at_s)
        rate = float(self._state.x[RATE]) / RADIO_SPEED_M_S
        return Track(at_s, stations, self.among_echoes, rate=rate, steady_s=self._stepped_s, **_parts(x, p))

    def hold(self, at_s: float) -> None:
        """Let the track at this instant go on learning, until `release` gives it."""
        s, (x, p, rows) = self._state, self._predicted(at_s)
        s.lagged = s.lagged or Lagged(len(x), len(s.x))
        s.lagged.push(x, p, rows @ s.p)

    def release(self, track: Track) -> Track:
        """The oldest track that is held, smoothed."""
        assert self._state.lagged is not None
        return replace(track, **_parts(*self._state.lagged.pop()))

    def doppler_hz(self, observable: Observable) -> float | None:
        """As measured, less what the two crystals and the tuning add."""
        s, wave_m = self._state, self._state.waves_m[observable.station]
        if observable.motion is None or observable.tuning not in self._slots:
            return None
        offset_hz = s.x[s.offset[self._slots[observable.tuning]]]
        clock_m_s = s.x[RATE] + s.x[RATE + 3] * (observable.motion.at_s - s.at_s)
        return float((clock_m_s - observable.motion.rate_m_s) / wave_m + offset_hz)

    def update(
        self, observables: Sequence[Observable], gradients: np.ndarray, bearing_errors: np.ndarray
    ) -> list[PredictedRange | None]:
        """Take in up to a second of observables, and say where each belongs in the light of them all.

        `gradients` is how each range changes with east and north, within `bearing_errors` radians.
        """
        self._state.toward[:, :2], self._state.bearing_errors = gradients, bearing_errors
        self.among_echoes = any(r.among_echoes for r in observables)
        first: list[PredictedRange | None] = []
        for group in _groups(observables):
            first += self._step(group)
        # Looking back is better, but not across a loss of samples.
        return [
            PredictedRange(self._range_m(r), placed.independent)
            if placed and r.at_s > self._stepped_s
            else placed
            for r, placed in zip(observables, first, strict=True)
        ]

    def _range_m(self, observable: Observable) -> float:
        s, dt_s = self._state, observable.at_s - self._state.at_s
        return float(
            s.x[s.range[observable.station]]
            + s.toward[observable.station] @ (s.x[3:6] * dt_s + s.x[6:9] * dt_s**2 / 2)
        )

    def _slot(self, tuning: tuple[float, float]) -> int:
        if tuning not in self._slots:
            full = len(self._slots) == len(self._state.offset)
            slot = self._slots.pop(next(iter(self._slots))) if full else len(self._slots)
            self._slots[tuning] = slot
            self._state.reset(self._state.offset[slot], 0.0, OFFSET_HZ)
        return self._slots[tuning]

    def _begin(self, group: list[Observable]) -> None:
        """Start the ranges and the clock that the group cannot continue."""
        s = self._state
        for r in group:
            if r.anew:
                self.forget(r.station)

        def miss_m(r: Observable) -> float:
            return float(r.delay.range_m - s.x[s.range[r.station]] - s.x[RATE] * (r.at_s - s.at_s))

        if group[0].clock != self._clock:
            self._clock = group[0].clock
            if known := [miss_m(r) for r in group if r.station in self.heard_s]:
                step_m = float(np.median(known))
                self._step_clock(step_m, RESET_M, group[0].at_s - SIMULTANEOUS_S / 2)
                # What the reference loses is missing from the count of time, and the mobile moved meanwhile.
                if abs(gap_s := step_m / RADIO_SPEED_M_S) > STALL_S:
                    s.blur(min(max(gap_s, 1.0), LONGEST_GAP_S))
                    self.heard_s = dict.fromkeys(self.heard_s, -math.inf)
            else:
                self.heard_s.clear()
        for r in group:
            s.fading_m2[r.station], s.among_echoes[r.station] = r.delay.fading_m2, r.among_echoes
            if r.station not in self.heard_s:
                s.reset(s.range[r.station], s.x[s.range[r.station]] + miss_m(r), RESET_M)
                # Among echoes the first observable defines the point of the profile that is tracked.
                s.reset(s.fade[r.station], 0.0, math.sqrt(r.delay.fading_m2) * (not r.among_echoes))
                self._arcs.pop(r.station, None)
                self._seen_m.pop(r.station, None)
                self.heard_s[r.station], self._outliers[r.station] = r.at_s, 0

    def _step_clock(self, step_m: float, sigma_m: float, at_s: float) -> None:
        s = self._state
        s.x[s.range] += step_m
        s.p[s.range[:, None], s.range] += sigma_m**2
        self._arcs.clear()
        self._stepped_s = at_s

    def _step(self, group: list[Observable]) -> list[PredictedRange | None]:
        s = self._state
        dt_s = sum(r.at_s for r in group) / len(group) - s.at_s
        # Passing traffic stirs the echoes of a receiver that stands, but brings no new ones.
        fastest_m_s = math.hypot(*s.x[VELOCITY]) + 2 * math.sqrt(abs(np.trace(s.p[VELOCITY, VELOCITY])))
        fading_m_s = group[0].fading_m_s
        speed_m_s = min(fastest_m_s, UNSEEN_M_S * group[0].among_echoes if fading_m_s is None else fading_m_s)
        self._odometer_m += speed_m_s * abs(dt_s)
        s.predict(dt_s, speed_m_s * abs(dt_s))
        process_noise = s.process_noise(dt_s)
        self._begin(group)
        outliers = self._correct(group, process_noise, dt_s)
        if (
            fading_m_s is not None
            and all(r.among_echoes and r.span_s > BURST_S for r in group)
            and len(set(self._masts[s.among_echoes].tolist())) >= 3
        ):
            self._take_speed(fading_m_s)

        predictions: list[PredictedRange | None] = []
        for row, r in enumerate(group):
            self._outliers[r.station] = (self._outliers[r.station] + 1) * (row in outliers)
            if row not in outliers:
                self.heard_s[r.station] = r.at_s
            elif self._outliers[r.station] >= MOST_OUTLIERS:
                self.forget(r.station)
            since_m = self._odometer_m - self._seen_m.get(r.station, -math.inf)
            self._seen_m[r.station] = self._odometer_m
            independent = (
                min(
                    since_m,
                    speed_m_s * r.span_s + COHERENCE_M * (1 if r.span_s > BURST_S else BURST_SNAPSHOTS),
                )
                / COHERENCE_M
            )
            predictions.append(None if row in outliers else PredictedRange(self._range_m(r), independent))
        return predictions

    def _take_speed(self, fading_m_s: float) -> None:
        """The rate of fading gives the speed, even where no direct ray shows its Doppler shift."""
        s = self._state
        # Sized by the expected speed, or the readings that chance to be low would count for more.
        expected_m2_s2 = s.x[VELOCITY] @ s.x[VELOCITY] + np.trace(s.p[VELOCITY, VELOCITY])
        variance = SPEED_SHARE**2 * min(expected_m2_s2, 4 * fading_m_s**2) + LEAST_SPEED_M_S**2
        if found := given_speed(s.x[VELOCITY], s.p[VELOCITY, VELOCITY], fading_m_s, variance):
            s.revise(VELOCITY, *found)

    def _least_jerk(self, group: list[Observable], locked: list[Observable]) -> float:
        if not locked:
            lively = min(
                1.0, max(group[0].fading_m_s or 0.0, math.hypot(*self._state.x[VELOCITY])) / DRIVING_M_S
            )
            return WALKING + DRIVING * lively if group[0].among_echoes else LIVELY
        # With fewer than three masts at once, some manoeuvres would pass unseen.
        return CALM if len({self._masts[r.station] for r in locked}) >= 3 else UNWATCHED

    def _correct(self, group: list[Observable], noise: np.ndarray, dt_s: float) -> set[int]:
        """Update by the group. `noise` is the process noise of unit jerk. Returns the outliers' rows."""
        s, rows = self._state, measurement_rows(self._state, group, self._slot(group[0].tuning))
        for row, r in enumerate(rows.locked, len(group)):
            if r.motion and r.motion.phase and self._arcs.get(r.station) != r.motion.phase.arc:
                self._arcs[r.station], s.slots[r.station] = r.motion.phase.arc, self._slot(r.tuning)
                rows.new_arc(s, row, float(rows.misses[row]))
        self._jerk = max(
            self._least_jerk(group, rows.locked), self._jerk * math.exp(-abs(dt_s) / RELAXATION_S)
        )
        projected = rows.design @ noise @ rows.design.T
        for tries_left in reversed(range(13)):
            inverse = inverse_of(
                rows.design @ s.p @ rows.design.T + self._jerk * projected + np.diag(rows.variances)
            )
            if not (tries_left and self._mend(group, rows, inverse)):
                break
        s.p += self._jerk * noise
        s.update(rows.design, rows.misses, rows.variances, inverse)
        return rows.outliers

    def _mend(self, group: list[Observable], rows: Rows, inverse: np.ndarray) -> bool:
        """Baarda's w-test: allow for the one fault that best explains the misses, if there is one."""
        n, m, weighted = len(group), len(group) + len(rows.locked), inverse @ rows.misses
        sigmas, offs = np.abs(weighted) / np.sqrt(inverse.diagonal()), weighted / inverse.diagonal()
        worst, common = int(sigmas.argmax()), abs(inverse[:n, :n].sum())
        step_m = float(weighted[:n].sum() / common)
        plain_step = abs(step_m) * math.sqrt(common) > max(STEP_SIGMAS, 0.99 * sigmas[:n].max())
        if plain_step and abs(step_m) > LEAST_STEP_M and self._stepped_s <= group[0].at_s:
            # A loss of samples too small to be seen among the echoes' own jumps.
            self._step_clock(0.0, 2 * step_m, group[0].at_s + SIMULTANEOUS_S / 2)
            for row in range(n, m):
                rows.new_arc(self._state, row, 0.0)
        elif n <= worst < m and sigmas[worst] > OUTLIER_SIGMAS and abs(offs[worst]) > SLIP_M:
            rows.new_arc(self._state, worst, float(offs[worst]))
        elif (worst < n or not rows.locked) and sigmas[worst] > (
            ECHO_OUTLIER_SIGMAS if group[0].among_echoes else OUTLIER_SIGMAS
        ):
            rows.variances[worst] += offs[worst] ** 2 / 2
            rows.outliers |= {worst} if worst < n and sigmas[worst] > OUTLIER_SIGMAS else set()
        elif rows.locked and self._jerk < WILD and _strained(weighted[n:], inverse[n:, n:]):
            self._jerk = max(self._jerk * ESCALATION, 0.1)
        else:
            return False
        return True


def _parts(x: np.ndarray, p: np.ndarray) -> dict[str, Any]:
    return {
        "ranges_m": x[:-4],
        "covariance_m2": p[:-4, :-4],
        "moved_m": x[-4:-2],
        "moved_m2": p[-4:-2, -4:-2],
        "velocity_m_s": x[-2:],
        "velocity_m2_s2": p[-2:, -2:],
    }


def _groups(observables: Sequence[Observable]) -> Iterator[list[Observable]]:
    """Observables to take in at once. A station has one phase state, so its carrier may come only once."""
    for _, together in groupby(observables, lambda r: (r.at_s // SIMULTANEOUS_S, r.tuning, r.clock)):
        group, locked = list[Observable](), set[int]()
        for r in together:
            if r.motion and r.motion.phase:
                if r.station in locked:
                    yield group
                    group, locked = [], set()
                locked.add(r.station)
            group.append(r)
        yield group


def _strained(weighted: np.ndarray, inverse: np.ndarray) -> bool:
    """Whether the carriers miss by more than chance would have it once in a few hundred steps."""
    return float(weighted @ np.linalg.solve(inverse, weighted)) > len(weighted) + 4 * math.sqrt(
        2 * len(weighted)
    )
