"""Follow how one mobile's ranges change, from each station's readings and carrier.

The filter holds ranges and not a position. A lasting bias or a misplaced tower therefore cannot
mislead it, and leaving a station out of the fix restarts nothing.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from fusion.observation import BURST_S, Observable, PredictedRange
from fusion.position.kalman import COHERENCE_M, DOPPLER_SCALE, MOTION, RATE, VELOCITY, State, inverse_of
from fusion.position.speed import given_speed
from fusion.site import RADIO_SPEED_M_S

RESET_M = 3e3  # the sigma of a range, a clock or a phase that starts anew
OFFSET_HZ = 3e3  # of a tuning's frequency offset before it is measured

# Jerk, m²/s⁵. The filter keeps the lowest that explains the carriers, so a user sets no mode.
CALM, UNWATCHED, LIVELY, WILD = 0.003, 2.0, 30.0, 3e4
ESCALATION, RELAXATION_S = 10.0, 0.25
# Among echoes no carrier shows a manoeuvre in time. These suit a walker and a car, by the fading's speed.
WALKING, DRIVING, DRIVING_M_S = 0.1, 6.0, 10.0

SLIP_SIGMAS, SLIP_M = 5.0, 1.2  # a lost cycle is 3 m; an echo moves the phase by under 0.75 m
OUTLIER_SIGMAS, ECHO_OUTLIER_SIGMAS = 5.0, 3.0
STEP_SIGMAS, LEAST_STEP_M = 4.0, 40.0  # one lost sample is 94 m or more
MOST_OUTLIERS = 4  # in a row, after which a station's range begins anew
SIMULTANEOUS_S = 0.25
UNSEEN_M_S = 3.0  # assumed among echoes until the fading shows a speed
STALL_S = 0.003  # a larger step means a stalled host, and both may have lost much more
LONGEST_GAP_S = 30.0
SPEED_SHARE, LEAST_SPEED_M_S = 0.25, 0.3
BURST_SNAPSHOTS = 0.35  # at most, since bursts cannot tell a walker from a car


@dataclass(frozen=True, slots=True)
class Track:
    """The filter at one instant. Ranges hold an unknown offset common to all."""

    at_s: float
    ranges_m: np.ndarray
    covariance_m2: np.ndarray
    moved_m: np.ndarray  # since the track began
    moved_m2: np.ndarray
    velocity_m_s: np.ndarray
    velocity_m2_s2: np.ndarray
    rate: float  # of the mobile's clock against the reference's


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
        self._seen_m: dict[int, float] = {}  # the odometer at each station's last reading
        self._outliers: dict[int, int] = {}
        self._stepped_s = -math.inf
        self.heard_s: dict[int, float] = {}  # when each station's range was last confirmed

    @property
    def at_s(self) -> float:
        return self._state.at_s

    def aim(self, gradients: np.ndarray, bearing_errors: np.ndarray) -> None:
        """How each range changes with east and north where the mobile now is, and how well that is known."""
        self._state.toward[:, :2], self._state.bearing_errors = gradients, bearing_errors

    def forget(self, station: int) -> None:
        self.heard_s.pop(station, None)

    def at(self, at_s: float) -> Track:
        s, dt_s = self._state, at_s - self._state.at_s
        count = len(s.range)
        rows = np.zeros((count + 4, len(s.x)))
        rows[np.arange(count), s.range] = 1
        rows[:count, 3:MOTION] = np.hstack([s.toward * dt_s, s.toward * dt_s**2 / 2])
        for axis in range(2):
            rows[count + axis, axis:MOTION:3] = 1, dt_s, dt_s**2 / 2
            rows[count + 2 + axis, axis:MOTION:3] = 0, 1, dt_s
        x = rows @ s.x
        p = (
            rows
            @ (s.p + max(self._jerk, UNWATCHED * (not s.among_echoes.any())) * s.process_noise(dt_s))
            @ rows.T
        )
        moved = slice(count, count + 2)
        return Track(
            at_s,
            x[:count],
            p[:count, :count],
            x[moved],
            p[moved, moved],
            x[-2:],
            p[-2:, -2:],
            float(s.x[RATE]) / RADIO_SPEED_M_S,
        )

    def update(self, observables: Sequence[Observable]) -> list[PredictedRange | None]:
        """Take in up to a second of readings, and say where each belongs in the light of them all."""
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

    def _model(self, group: list[Observable]) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[Observable]]:
        """Design, misses and variances: all ranges, then the phases, then the Dopplers."""
        s = self._state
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
        offset = s.offset[self._slot(group[0].tuning)]
        design[n:, offset] = np.concatenate([waves_m[n:m] * dt_s[n:m, 0], waves_m[m:]])
        scaled = s.among_echoes[stations[m:]]
        toward[m:, :2] *= np.array([motion.scale for _, motion in moving])[:, None]
        true_m_s = (toward[m:, :2] * (s.x[VELOCITY] + dt_s[m:] * s.x[6:8])).sum(axis=1)
        toward[m:, :2] *= np.where(scaled, s.x[DOPPLER_SCALE], 1.0)[:, None]
        design[m:, 3:MOTION] = np.hstack([toward[m:], toward[m:] * dt_s[m:]])
        misses = values - design @ s.x
        design[m:, DOPPLER_SCALE] = true_m_s * scaled
        return design, misses, variances, [r for r, _, _ in locked]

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
                # Among echoes the first reading defines the point of the profile that is tracked.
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
        # Passing traffic stirs the echoes of a receiver that stands, but brings no fresh ones.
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
        # With fewer than three sites at once, some manoeuvres would pass unseen.
        return CALM if len({self._masts[r.station] for r in locked}) >= 3 else UNWATCHED

    def _correct(self, group: list[Observable], process_noise: np.ndarray, dt_s: float) -> set[int]:
        """Update by the group. Returns the rows whose range was wild."""
        s = self._state
        design, misses, variances, locked = self._model(group)
        n, m = len(group), len(group) + len(locked)
        limits = np.full(len(misses), ECHO_OUTLIER_SIGMAS if group[0].among_echoes else OUTLIER_SIGMAS)

        def new_arc(row: int, change_m: float) -> None:
            index = s.phase[locked[row - n].station]
            s.reset(index, s.x[index] + change_m, RESET_M)
            misses[row] -= change_m

        for row, r in enumerate(locked, n):
            if r.motion and r.motion.phase and self._arcs.get(r.station) != r.motion.phase.arc:
                self._arcs[r.station], s.slots[r.station] = r.motion.phase.arc, self._slot(r.tuning)
                new_arc(row, float(misses[row]))

        self._jerk = max(self._least_jerk(group, locked), self._jerk * math.exp(-abs(dt_s) / RELAXATION_S))
        projected_noise, outliers, stepped = design @ process_noise @ design.T, set(), False
        for _ in range(12):
            inverse = inverse_of(design @ s.p @ design.T + self._jerk * projected_noise + np.diag(variances))
            weighted = inverse @ misses
            alone = 1 / inverse.diagonal()  # each row's variance, given all the others
            sigmas, offs = np.abs(weighted) * np.sqrt(alone), weighted * alone
            worst = int(sigmas.argmax())
            shared = 1 / inverse[:n, :n].sum()
            step_m = float(weighted[:n].sum() * shared)
            step_sigmas = abs(step_m) / math.sqrt(abs(shared))
            if (
                not stepped
                and abs(step_m) > LEAST_STEP_M
                and step_sigmas > max(STEP_SIGMAS, 0.99 * sigmas[:n].max())
            ):
                # A loss of samples too small to be seen among the echoes' own jumps.
                self._step_clock(0.0, 2 * step_m, group[0].at_s + SIMULTANEOUS_S / 2)
                stepped = True
                for row in range(n, m):
                    new_arc(row, 0.0)
            elif n <= worst < m and sigmas[worst] > SLIP_SIGMAS and abs(offs[worst]) > SLIP_M:
                new_arc(worst, float(offs[worst]))
            elif (worst < n or not locked) and sigmas[worst] > limits[worst]:
                variances[worst] += offs[worst] ** 2 / 2
                outliers |= {worst} if worst < n and sigmas[worst] > OUTLIER_SIGMAS else set()
            elif locked and self._jerk < WILD and _strained(misses[n:], weighted[n:], inverse[n:, n:]):
                self._jerk = max(self._jerk * ESCALATION, 0.1)
            else:
                break
        else:
            inverse = inverse_of(design @ s.p @ design.T + self._jerk * projected_noise + np.diag(variances))
        s.p += self._jerk * process_noise
        s.update(design, misses, variances, inverse)
        return outliers


def _groups(observables: Sequence[Observable]) -> Iterator[list[Observable]]:
    """Readings to take in at once. A station has one phase state, so its carrier may come only once."""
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


def _strained(misses: np.ndarray, weighted: np.ndarray, inverse: np.ndarray) -> bool:
    """Whether the carriers miss by more than chance would have it once in a few hundred steps."""
    return float(weighted @ np.linalg.solve(inverse, weighted)) > len(misses) + 4 * math.sqrt(2 * len(misses))
