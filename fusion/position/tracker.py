"""Follow how one mobile's ranges change, by a Kalman filter on the runs of its observables.

The filter holds ranges and not a position. A lasting bias or a misplaced tower therefore cannot
mislead it, and leaving a station out of the fix restarts nothing.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from statistics import fmean, median

import numpy as np

from fusion.channel import COHERENCE_M, RADIO_SPEED_M_S, SHORT_RUN_S, is_stall
from fusion.observable import LINE_OF_SIGHT, Placement, Run
from fusion.position import filter
from fusion.position.filter import (
    ACCELERATIONS,
    CLOCK_DRIFT,
    CLOCK_RATE,
    RATES,
    RESET_M,
    VELOCITY,
    Correction,
    Lagged,
    equations_of,
    given_speed,
)
from fusion.position.track import Doppler, Track, least_speed_m_s
from fusion.site import LEAST_MASTS

# Physics:
OFFSET_SIGMA_HZ = 3e3  # of a tuning's frequency offset, before it is measured
SIMULTANEOUS_S = 0.25  # the runs of one visit to a tuning are taken in at once
# Tuned on simulations:
# The jerk, in m²/s⁵, is the lowest that explains the carriers, so a user sets no mode. These are its floors.
CALM_JERK = 0.003  # where three masts' carriers would show any manoeuvre
UNWATCHED_JERK = 2.0  # where fewer carriers are locked, or none, as among echoes; it suits a car
RELAXATION_S = 0.25  # a jerk that was raised for a manoeuvre falls back over this time
LAG_TURNS = 3.3  # the track takes about this many of a mast's turns to learn of a corner from the ranges
# Design:
USUAL_TURN_S = 2.0  # from one run of a station to its next. The filter's own errors allow for this much
LONGEST_TURN_S = 6.0
LAG_MEMORY_S = 12.0  # the delay profiles keep the track's lag for about this long
MOST_OUTLIERS = 4  # after so many outliers in a row, a station's range begins anew
LONGEST_GAP_S = 30.0


class Tracker:
    def __init__(
        self, stations_hz: Sequence[float], masts: np.ndarray, at_s: float, rate: float, rate_sigma: float
    ) -> None:
        """`rate` is a first guess of the mobile's clock rate against the reference's."""
        self._rows = {station_hz: row for row, station_hz in enumerate(stations_hz)}
        self._masts = masts
        self._state = filter.State(at_s, RADIO_SPEED_M_S / np.array(stations_hz), masts)
        self._state.reset(CLOCK_RATE, RADIO_SPEED_M_S * rate, RADIO_SPEED_M_S * rate_sigma)
        self._jerk = UNWATCHED_JERK
        self._clock: int | None = None
        self._stepped_s = -math.inf  # when the clocks' offset last stepped
        self._stalled_s = -math.inf
        self._began_s = at_s
        self._slots: dict[tuple[float, float], int] = {}  # each tuning's place among the state's offsets
        self._arcs: dict[int, int] = {}  # by row
        self._outliers: dict[float, int] = {}  # how many outliers each station has given in a row
        self._lag_m = 0.0
        self._odometer_m = 0.0  # the travel that the echoes have seen
        self._odometer_at_run_m: dict[float, float] = {}  # its reading at each station's last run
        self.propagation = LINE_OF_SIGHT  # of the latest runs
        self.heard_s: dict[float, float] = {}  # when each station's range was last confirmed

    @property
    def at_s(self) -> float:
        return self._state.at_s

    def forget(self, station_hz: float) -> None:
        self.heard_s.pop(station_hz, None)

    def _track_design(self, at_s: float) -> np.ndarray:
        """The matrix that gives a Track's mean at this time from the state."""
        state, dt_s = self._state, at_s - self._state.at_s
        count = len(state.range)
        design = np.zeros((count + 4, len(state.x)))
        design[np.arange(count), state.range] = 1
        design[:count, RATES] = state.toward * dt_s
        design[:count, ACCELERATIONS] = state.toward * dt_s**2 / 2
        for axis in range(2):
            design[count + axis, axis:9:3] = 1, dt_s, dt_s**2 / 2
            design[count + 2 + axis, axis:9:3] = 0, 1, dt_s
        return design

    def at(self, at_s: float, stations_hz: Sequence[float]) -> Track:
        state, design = self._state, self._track_design(at_s)
        jerk = max(self._jerk, UNWATCHED_JERK)  # no carrier watches the time since the last run
        return Track(
            at_s=at_s,
            stations_hz=stations_hz,
            propagation=self.propagation,
            diffuse=state.diffuse_share,
            fading_scale=float(state.x[state.fading_scale]),
            clock_rate=float(state.x[CLOCK_RATE]) / RADIO_SPEED_M_S,
            steady_since_s=self._stepped_s,
            stalled_s=self._stalled_s,
            lag_m=self._lag_m,
            mean=design @ state.x,
            covariance=design @ (state.p + jerk * state.jerk_noise(at_s - state.at_s)) @ design.T,
        )

    def hold(self, track: Track) -> None:
        """Let the latest track go on learning from later runs, until `release` gives it."""
        state = self._state
        state.lagged = state.lagged or Lagged(len(track.mean), len(state.x))
        state.lagged.push(track.mean, track.covariance, self._track_design(track.at_s) @ state.p)

    def release(self, track: Track) -> Track:
        """The oldest track that is held, smoothed."""
        assert self._state.lagged is not None
        return track.smoothed(*self._state.lagged.pop())

    def doppler(self, run: Run) -> Doppler | None:
        """A run's shift as measured, less what the two crystals and the tuning add."""
        state = self._state
        if run.range_rate is None or run.tuning not in self._slots:
            return None
        rate, wave_m, offset = (
            run.range_rate,
            RADIO_SPEED_M_S / run.station_hz,
            state.offset[self._slots[run.tuning]],
        )
        clock_m_s = state.x[CLOCK_RATE] + state.x[CLOCK_DRIFT] * (rate.at_s - state.at_s)
        shares = np.array([1.0, wave_m])
        variance_m2_s2 = (
            rate.variance_m2_s2
            + shares @ state.p[np.ix_([CLOCK_RATE, offset], [CLOCK_RATE, offset])] @ shares
        )
        variance_m2_s2 += filter.doppler_echoes_m2_s2(state, run)
        return Doppler(
            float((clock_m_s - rate.rate_m_s) / wave_m + state.x[offset]),
            math.sqrt(abs(variance_m2_s2)) / wave_m,
        )

    def update(
        self, runs: Sequence[Run], gradients: np.ndarray, bearing_errors: np.ndarray
    ) -> dict[Run, Placement]:
        """Take in up to a second of runs, and say where each belongs in the light of them all.

        `gradients` is how each range changes with east and north, within `bearing_errors` radians.
        """
        self._state.toward[:, :2] = gradients
        self._state.bearing_errors = bearing_errors
        runs = sorted(runs, key=lambda run: (run.middle_s, self._rows[run.station_hz]))
        self.propagation = max((run.propagation for run in runs), key=lambda kind: kind.scattered)
        placements: dict[Run, Placement] = {}
        for group in _simultaneous(runs):
            placements |= self._step(group)
        # The later runs improve the places of the earlier ones, but not across a loss of samples.
        for run, placement in placements.items():
            if run.at_s > self._stepped_s:
                placements[run] = replace(placement, range_m=self._range_m(run))
        return placements

    def _range_m(self, run: Run) -> float:
        state, row = self._state, self._rows[run.station_hz]
        dt_s = run.at_s - state.at_s
        change_m = state.x[RATES] * dt_s + state.x[ACCELERATIONS] * (dt_s**2 / 2)
        return float(state.x[state.range[row]] + state.toward[row] @ change_m)

    def _step(self, group: list[Run]) -> dict[Run, Placement]:
        dt_s = fmean(run.at_s for run in group) - self._state.at_s
        stir_m_s, speed_m_s = self._stir_and_travel_m_s(group[0])
        self._odometer_m += speed_m_s * abs(dt_s)
        self._state.predict(dt_s, stir_m_s * abs(dt_s))
        self._begin_ranges(group)
        self._note_lag(group, abs(dt_s))
        self._note_steadiness(group)
        outliers = self._correct(group, dt_s)
        self._add_speed(group)

        placements, unheard_m = {}, speed_m_s * self._overdue_s(group)
        for run in group:
            since_m = self._odometer_m - self._odometer_at_run_m.get(run.station_hz, -math.inf)
            self._odometer_at_run_m[run.station_hz] = self._odometer_m
            # Each half wave of travel brings a new snapshot, but the way between two runs brings at most one.
            independent = min(since_m / COHERENCE_M, speed_m_s * run.span_s / COHERENCE_M + 1)
            if run in outliers:
                self._outliers[run.station_hz] += 1
                if self._outliers[run.station_hz] >= MOST_OUTLIERS:
                    self.forget(run.station_hz)
            else:
                self._outliers[run.station_hz] = 0
                self.heard_s[run.station_hz] = run.at_s
                placements[run] = Placement(self._range_m(run), independent, unheard_m)
        return placements

    def _stir_and_travel_m_s(self, run: Run) -> tuple[float, float]:
        """How fast the echoes change, and how fast the mobile is proven to travel."""
        velocity_m_s, covariance = self._state.x[VELOCITY], self._state.p[VELOCITY, VELOCITY]
        fastest_m_s = math.hypot(*velocity_m_s) + 2 * math.sqrt(abs(np.trace(covariance)))
        travel_m_s = max(run.speed.speed_m_s if run.speed else 0.0, least_speed_m_s(velocity_m_s, covariance))
        stir_m_s = run.stir_m_s
        if stir_m_s is None:
            stir_m_s = fastest_m_s if run.propagation.scattered else 0.0
        return min(stir_m_s, fastest_m_s), min(travel_m_s, stir_m_s, fastest_m_s)

    def _note_steadiness(self, group: list[Run]) -> None:
        """A mean over the last hundred Doppler shifts or so, in which the steadier ones count for more."""
        for rate in (run.range_rate for run in group if run.range_rate and run.propagation.scattered):
            self._state.steadiness += 0.01 * rate.steadiness * (rate.steadiness - self._state.steadiness)

    def _overdue_s(self, group: list[Run]) -> float:
        """How much later than usual this visit comes. One station that has missed a turn does not count."""
        turn_s = min(run.at_s - self.heard_s[run.station_hz] for run in group)
        return max(0.0, min(turn_s, LONGEST_TURN_S) - USUAL_TURN_S)

    def _note_lag(self, group: list[Run], dt_s: float) -> None:
        """Without a direct ray only the ranges show a corner, so a thin stream's track falls behind."""
        state, stir_m_s = self._state, group[0].stir_m_s
        # While the mobile stands, the profiles stay as they are. A single long gap is the filter's to bridge.
        if not (stir_m_s and group[0].propagation.scattered) or dt_s > LONGEST_TURN_S:
            return
        unknown_m_s = min(math.sqrt(np.trace(state.p[VELOCITY, VELOCITY])), stir_m_s) * state.diffuse_share
        lag_m = LAG_TURNS * self._overdue_s(group) * unknown_m_s
        self._lag_m += (lag_m - self._lag_m) * (1 - math.exp(-dt_s / LAG_MEMORY_S))

    def _rough_innovation_m(self, run: Run) -> float:
        state = self._state
        predicted_m = state.x[state.range[self._rows[run.station_hz]]] + state.x[CLOCK_RATE] * (
            run.at_s - state.at_s
        )
        return float(run.range_m - predicted_m)

    def _begin_ranges(self, group: list[Run]) -> None:
        """Start the clock and the ranges that these runs cannot continue."""
        state = self._state
        for run in group:
            if run.anew:
                self.forget(run.station_hz)
        if group[0].clock != self._clock:
            self._clock = group[0].clock
            self._follow_clock_step(group)
        for run in group:
            row = self._rows[run.station_hz]
            state.echo_m2[row], state.scattered[row] = run.echo_m2, run.propagation.scattered
            if run.station_hz in self.heard_s:
                continue
            state.reset(state.range[row], state.x[state.range[row]] + self._rough_innovation_m(run), RESET_M)
            # Among echoes the first run defines the point of the profile that is tracked, so it has no error.
            state.reset(state.echo[row], 0.0, 0.0 if run.propagation.scattered else math.sqrt(run.echo_m2))
            self._arcs.pop(row, None)
            self._odometer_at_run_m.pop(run.station_hz, None)
            self._outliers[run.station_hz] = 0
            self.heard_s[run.station_hz] = run.at_s

    def _follow_clock_step(self, group: list[Run]) -> None:
        state = self._state
        steps_m = [self._rough_innovation_m(run) for run in group if run.station_hz in self.heard_s]
        if not steps_m:
            self.heard_s.clear()
            return
        step_m = median(steps_m)
        state.x[state.range] += step_m
        state.p[state.range[:, None], state.range] += RESET_M**2
        self._arcs.clear()
        self._stepped_s = group[0].at_s - SIMULTANEOUS_S / 2
        if is_stall(step_s := step_m / RADIO_SPEED_M_S):
            # What the reference lost is missing from the count of time, and the mobile moved meanwhile.
            self._stalled_s = group[0].at_s
            state.blur(min(max(step_s, 1.0), LONGEST_GAP_S))
            self.heard_s = dict.fromkeys(self.heard_s, -math.inf)

    def _slot(self, tuning: tuple[float, float]) -> int:
        """When all are taken, a new tuning gets the slot of the oldest."""
        if tuning not in self._slots:
            full = len(self._slots) == len(self._state.offset)
            slot = self._slots.pop(next(iter(self._slots))) if full else len(self._slots)
            self._slots[tuning] = slot
            self._state.reset(self._state.offset[slot], 0.0, OFFSET_SIGMA_HZ)
        return self._slots[tuning]

    def _correct(self, group: list[Run], dt_s: float) -> set[Run]:
        """Update the state by these runs. Returns the outliers among them."""
        slot = self._slot(group[0].tuning)
        rows = [self._rows[run.station_hz] for run in group]
        self._state.slots[rows] = slot
        equations = equations_of(self._state, group, rows, slot)
        locked_rows = equations.stations[equations.phases].tolist()
        relaxed_jerk = self._jerk * math.exp(-abs(dt_s) / RELAXATION_S)
        jerk = max(self._least_jerk(locked_rows), relaxed_jerk)
        correction = Correction(self._state, equations, jerk, group[0].propagation.reweighted_sigmas)
        for equation, (row, arc) in enumerate(
            zip(locked_rows, equations.arcs, strict=True), equations.phases.start
        ):
            if self._arcs.get(row) != arc:
                self._arcs[row] = arc
                correction.begin_arc(equation, float(equations.innovations[equation]))

        correction.apply(dt_s, may_step=self._stepped_s <= group[0].at_s)
        self._jerk = correction.jerk
        if correction.step_m:
            self._follow_hidden_step(correction.step_m, group[0].at_s)
        return {group[row] for row in correction.outliers}

    def _follow_hidden_step(self, step_m: float, at_s: float) -> None:
        """A wrong rate of the clocks looks like such a step too, once in each round of the tunings.

        If every round's error were put down to lost samples, the rate would never be put right.
        """
        steady_s = max(SIMULTANEOUS_S, at_s - max(self._stepped_s, self._began_s))
        unheard_s = np.array([at_s - self.heard_s.get(station_hz, at_s) for station_hz in self._rows])
        self._state.doubt_clock_rate(step_m / steady_s, np.minimum(unheard_s, steady_s))
        self._arcs.clear()
        self._stepped_s = at_s + SIMULTANEOUS_S / 2

    def _least_jerk(self, locked_rows: list[int]) -> float:
        return CALM_JERK if len(set(self._masts[locked_rows])) >= LEAST_MASTS else UNWATCHED_JERK

    def _add_speed(self, group: list[Run]) -> None:
        """The rate of fading gives the speed, even where no direct ray shows its Doppler shift."""
        state, speed = self._state, group[0].speed
        if speed is None or not all(run.propagation.scattered and run.span_s > SHORT_RUN_S for run in group):
            return
        if len(set(self._masts[state.scattered])) < LEAST_MASTS:
            return
        part = np.r_[VELOCITY, state.fading_scale]
        if revised := given_speed(
            state.x[part], state.p[part[:, None], part], speed.speed_m_s, speed.sigma_m_s**2
        ):
            state.revise(part, *revised)


def _simultaneous(runs: Sequence[Run]) -> Iterator[list[Run]]:
    """Groups of runs to take in at once. A station has one phase state, so a group holds its carrier once."""
    for _, together in groupby(runs, lambda run: (run.at_s // SIMULTANEOUS_S, run.tuning, run.clock)):
        group: list[Run] = []
        locked_hz: set[float] = set()
        for run in together:
            if run.range_rate and run.range_rate.phase:
                if run.station_hz in locked_hz:
                    yield group
                    group, locked_hz = [], set()
                locked_hz.add(run.station_hz)
            group.append(run)
        yield group
