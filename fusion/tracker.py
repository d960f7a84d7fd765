"""One Kalman filter for a mobile, fed each station's delay, carrier phase and Doppler."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from scipy.linalg import lapack

from fusion.fading import Fading
from fusion.integrity import Belief
from fusion.observation import Observation
from fusion.site import RADIO_SPEED_M_S, Geometry

# The state opens with value, rate and acceleration, each for east, north and the clock, in metres.
POINT, VELOCITY, CLOCK, MOTION = slice(0, 2), slice(3, 5), 2, 9

FIRST_SIGMAS = (0, 0, 1e3, 50.0, 50.0, 1e4, 3.0, 3.0, 30.0)
RESET_M = 1e3  # the sigma of a clock or a phase that starts anew
OFFSET_HZ = 3e3  # of a tuning's frequency offset before it is measured

# Jerk, m²/s⁵. The filter keeps the lowest that explains the carriers, so a user sets no mode.
CALM, UNWATCHED, LIVELY, WILD = 0.003, 2.0, 30.0, 3e4
ESCALATION, RELAXATION_S = 10.0, 0.25
CLOCK_NOISE = (1e-3, 0.05, 0.5)  # m²/s, m²/s³, m²/s⁵: a plain crystal, generously
TUNING_NOISE_M2_S = 1e-3  # a synthesizer's own phase wander
TERRAIN_M2_M = 1e-4  # the mobile's height is held, but the ground is not level
ECHO_DISTANCE_M = 2000.0  # over which a station's bias changes

LEAST_DELAY_M, LEAST_PHASE_M, LEAST_DOPPLER_M_S = 0.02, 0.01, 0.04
ECHO_CORRELATION = 3.0  # runs over which an echo's effect on the carrier lasts
# A second transmitter on the frequency bends the cross-spectrum's phase, and pulls the carrier for long.
BENT_PHASE, BENT_DOPPLER_PER_S = 0.01, 0.03  # of the delay's misfit
SLIP_SIGMAS, SLIP_M = 5.0, 1.2  # a lost cycle is 3 m; an echo moves the phase by under 0.75 m
STRAY_SIGMAS = 5.0
RELINEARIZE_M = 300.0
SIMULTANEOUS_S = 0.125


@dataclass(frozen=True, slots=True)
class Track:
    at_s: float
    point_m: np.ndarray
    covariance_m2: np.ndarray
    velocity_m_s: np.ndarray
    velocity_sigma_m_s: float


def _chain(dt_s: float) -> tuple[np.ndarray, np.ndarray]:
    """For value, rate and acceleration: the transition, and the noise from driving each with unit density."""
    d = abs(dt_s)
    step = np.array([[1, dt_s, dt_s**2 / 2], [0, 1, dt_s], [0, 0, 1]])
    noise = np.array(
        [
            [[d, 0, 0], [0, 0, 0], [0, 0, 0]],
            [[d**3 / 3, d**2 / 2, 0], [d**2 / 2, d, 0], [0, 0, 0]],
            [[d**5 / 20, d**4 / 8, d**3 / 6], [d**4 / 8, d**3 / 3, d**2 / 2], [d**3 / 6, d**2 / 2, d]],
        ]
    )
    return step, noise


class Tracker:
    """Beyond the motion, each station has four states.

    `bias` is in its delay only. `phase` is its carrier's unknown whole cycles. `aside` is how far the
    tower stands to one side of where it is listed, which shows as the bearing to it turns. `offset`
    is a tuning's frequency offset, in as many slots as there are stations.
    """

    def __init__(
        self,
        geometry: Geometry,
        at_s: float,
        start: Belief,
        biases_m2: np.ndarray,
        scale: float,
        carrier: bool = True,
    ) -> None:
        count = len(geometry.masts)
        self._geometry, self._scale, self._carrier = geometry, scale, carrier
        self._bias, self._phase, self._aside, self._offset = (
            MOTION + k * count + np.arange(count) for k in range(4)
        )
        self._waves_m = RADIO_SPEED_M_S / np.array(geometry.site.stations_hz)
        self.at_s = at_s
        self._x = np.zeros(MOTION + 4 * count)
        self._p = np.diag(np.array([*FIRST_SIGMAS, *np.zeros(4 * count)]) ** 2)
        self._x[POINT], self._p[POINT, POINT] = start.point_m, start.covariance_m2
        self.biases_m2, self._lately_m2 = biases_m2.copy(), biases_m2.diagonal().copy()
        self._p[np.ix_(self._bias, self._bias)] = biases_m2
        self._p[self._aside, self._aside] = geometry.site.range_floor_m**2
        # Gradients are taken along a path that only the velocity moves. Were they taken at each new
        # estimate, their change would pass for a change of geometry and shrink the radius.
        self._path_m = start.point_m.copy()
        gradients = geometry.differences_m(start.point_m)[1]
        self._across = gradients[:, ::-1] * (1, -1)
        self._clock: int | None = None
        self._arcs: dict[int, int] = {}
        self._slots: dict[tuple[float, float], int] = {}
        self._slot_of: dict[int, int] = {}
        self._fading = [Fading() for _ in range(count)]
        self._jerk = UNWATCHED if carrier else LIVELY

    def at(self, at_s: float) -> Track:
        step, noise = _chain(at_s - self.at_s)
        motion = np.kron(step, np.eye(3))
        x = motion @ self._x[:MOTION]
        p = motion @ self._p[:MOTION, :MOTION] @ motion.T + np.kron(noise[2], np.eye(3)) * max(
            self._jerk, UNWATCHED
        )
        return Track(
            at_s, x[POINT], p[POINT, POINT], x[VELOCITY], math.sqrt(abs(np.trace(p[VELOCITY, VELOCITY])))
        )

    def allow_bias(self, station: int, variance_m2: float) -> None:
        """Raise a station's bias to at least this variance. It falls again only as the mobile moves on."""
        self._lately_m2[station] = variance_m2
        more_m2 = max(0.0, variance_m2 - self.biases_m2[station, station])
        self.biases_m2[station, station] += more_m2
        self._p[self._bias[station], self._bias[station]] += more_m2

    def update(self, observations: Sequence[Observation], echoes_m2: np.ndarray) -> None:
        """Take in an epoch. `echoes_m2` is what passing echoes add to each station's mean delay in it."""
        counts = np.bincount([o.station for o in observations], minlength=len(echoes_m2))
        for o in observations:
            if o.carrier:
                self._fading[o.station].add(o.carrier)
        fading = {s: self._fading[s].variances() for s in {o.station for o in observations if o.carrier}}
        for _, group in groupby(observations, lambda o: (o.at_s // SIMULTANEOUS_S, o.tuning, o.clock)):
            self._step(list(group), echoes_m2 * counts, fading)

    def _predict(self, dt_s: float) -> np.ndarray:
        """Move on, and return the noise of one unit of jerk apart from the rest."""
        step, noise = _chain(dt_s)
        size = len(self._x)
        move, added = np.eye(size), np.zeros((size, size))
        for axis in range(3):
            move[axis:MOTION:3, axis:MOTION:3] = step
        added[CLOCK:MOTION:3, CLOCK:MOTION:3] = noise.T @ CLOCK_NOISE
        jerk = np.zeros((size, size))
        jerk[0:MOTION:3, 0:MOTION:3] = jerk[1:MOTION:3, 1:MOTION:3] = noise[2]
        jerk[CLOCK:MOTION:3, CLOCK:MOTION:3] = (
            0.1 * noise[2] + 1e-3 * noise[1]
        )  # a jolt reaches the crystal too

        travel_m = math.hypot(*self._x[VELOCITY]) * abs(dt_s)
        kept = math.exp(-travel_m / ECHO_DISTANCE_M)
        move[self._bias, self._bias] = kept
        biases = slice(self._bias[0], self._bias[-1] + 1)
        np.fill_diagonal(
            self.biases_m2, kept**2 * self.biases_m2.diagonal() + (1 - kept**2) * self._lately_m2
        )
        added[biases, biases] = (1 - kept**2) * self.biases_m2
        if self._slot_of:
            stations, slots = np.array(list(self._slot_of.items())).T
            phases = self._phase[stations]
            move[phases, self._offset[slots]] = self._waves_m[stations] * dt_s
            added[phases[:, None], phases] = TUNING_NOISE_M2_S * abs(dt_s) * (slots[:, None] == slots)
            added[phases, phases] += TERRAIN_M2_M * travel_m

        before_m = self._x[POINT].copy()
        self._x = move @ self._x
        self._p = move @ self._p @ move.T + added
        self._path_m += self._x[POINT] - before_m
        self.at_s += dt_s
        if math.hypot(*(self._x[POINT] - self._path_m)) > RELINEARIZE_M:
            self._path_m = self._x[POINT].copy()
            self._arcs.clear()
        return jerk

    def _reset(self, index: int, change: float, sigma: float) -> None:
        self._x[index] += change
        self._p[index] = self._p[:, index] = 0
        self._p[index, index] = sigma**2

    def _slot(self, tuning: tuple[float, float]) -> int:
        if tuning not in self._slots:
            full = len(self._slots) == len(self._offset)
            slot = self._slots.pop(next(iter(self._slots))) if full else len(self._slots)
            self._slots[tuning] = slot
            self._reset(self._offset[slot], -self._x[self._offset[slot]], OFFSET_HZ)
        return self._slots[tuning]

    def _model(
        self, group: list[Observation], echoes_m2: np.ndarray, fading: dict[int, tuple[float, float]]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[Observation]]:
        """Design, innovations and variances: all delays, then the phases, then the Dopplers."""
        locked = [o for o in group if o.carrier and self._carrier]
        carriers = [o.carrier for o in locked if o.carrier]
        n, m = len(group), len(locked)
        stations = np.array([o.station for o in group + 2 * locked])
        dt_s = np.array([o.at_s for o in group] + 2 * [c.at_s for c in carriers])[:, None] - self.at_s
        differences_m, gradients = self._geometry.differences_m(self._path_m)
        # How the gradients turn in a second of the present motion.
        turning = self._geometry.differences_m(self._path_m + self._x[VELOCITY])[1] - gradients
        toward = np.ones((len(stations), 3))
        toward[:, :2] = self._scale * gradients[stations]

        design = np.zeros((len(stations), len(self._x)))
        rows, ranges, rates = np.arange(len(stations)), slice(0, n + m), slice(n + m, None)
        design[ranges, :MOTION] = np.hstack([toward, toward * dt_s, toward * dt_s**2 / 2])[ranges]
        design[rates, 3:MOTION] = np.hstack([toward, toward * dt_s])[rates]
        design[rates, POINT] = turning[stations[rates]]
        sideways = np.vstack([gradients[stations[ranges]], turning[stations[rates]]])
        design[rows, self._aside[stations]] = (sideways * self._across[stations]).sum(axis=1)
        design[rows[:n], self._bias[stations[:n]]] = 1
        design[rows[n : n + m], self._phase[stations[n : n + m]]] = 1
        waves_m = self._waves_m[stations[n : n + m]]
        if m:
            offset = self._offset[self._slot(group[0].tuning)]
            design[n:, offset] = np.concatenate([waves_m * dt_s[n : n + m, 0], waves_m])

        values = np.concatenate(
            [
                RADIO_SPEED_M_S * np.array([o.delay_s for o in group])
                - self._geometry.biases_m[stations[:n]],
                -waves_m * [c.phase_cycles for c in carriers],
                -waves_m * [c.frequency_hz for c in carriers],
            ]
        )
        values[ranges] -= self._scale * differences_m[stations[ranges]]
        radian_m2 = ECHO_CORRELATION * (waves_m / (2 * np.pi)) ** 2
        bends_m = RADIO_SPEED_M_S * np.array([o.misfit_s for o in locked])
        variances = np.concatenate(
            [
                [(RADIO_SPEED_M_S * o.sigma_s) ** 2 + LEAST_DELAY_M**2 + echoes_m2[o.station] for o in group],
                (waves_m * [c.phase_sigma_cycles for c in carriers]) ** 2
                + LEAST_PHASE_M**2
                + (BENT_PHASE * bends_m) ** 2
                + radian_m2 * [fading[o.station][0] for o in locked],
                (waves_m * [c.frequency_sigma_hz for c in carriers]) ** 2
                + LEAST_DOPPLER_M_S**2
                + (BENT_DOPPLER_PER_S * bends_m) ** 2
                + radian_m2 * [fading[o.station][1] for o in locked],
            ]
        )
        return design, values - design @ self._x + design[:, POINT] @ self._path_m, variances, locked

    def _step(
        self, group: list[Observation], echoes_m2: np.ndarray, fading: dict[int, tuple[float, float]]
    ) -> None:
        dt_s = sum(o.at_s for o in group) / len(group) - self.at_s
        jerk = self._predict(dt_s)
        design, misses, variances, locked = self._model(group, echoes_m2, fading)
        n, m = len(group), len(locked)

        def restart(index: int, change: float) -> None:
            self._reset(index, change, RESET_M)
            misses[:] -= change * design[:, index]

        if group[0].clock != self._clock:
            self._clock = group[0].clock
            self._arcs.clear()
            restart(CLOCK, float(misses[:n].mean()))
        for row, o in enumerate(locked, n):
            if o.carrier and self._arcs.get(o.station) != o.carrier.arc:
                self._arcs[o.station], self._slot_of[o.station] = o.carrier.arc, self._slot(o.tuning)
                restart(self._phase[o.station], float(misses[row]))

        # With fewer than three sites at once, some manoeuvres would pass unseen.
        watched = len({self._geometry.masts[o.station] for o in locked}) >= 3
        least = CALM if watched else UNWATCHED if m else LIVELY if not self._carrier else self._jerk
        self._jerk = max(least, self._jerk * math.exp(-abs(dt_s) / RELAXATION_S))
        for _ in range(12):
            p = self._p + self._jerk * jerk
            spread = design @ p
            inverse = _inverse(spread @ design.T + np.diag(variances))
            pull = inverse @ misses
            alone = 1 / inverse.diagonal()  # each row's variance, given all the others
            sigmas = np.abs(pull) * np.sqrt(alone)
            worst = int(sigmas.argmax())
            if (
                n <= worst < n + m
                and sigmas[worst] > SLIP_SIGMAS
                and abs(pull[worst] * alone[worst]) > SLIP_M
            ):
                restart(self._phase[locked[worst - n].station], float(pull[worst] * alone[worst]))
            elif worst < n and sigmas[worst] > STRAY_SIGMAS:
                variances[worst] += (pull[worst] * alone[worst]) ** 2
            elif m and self._jerk < WILD and _strained(misses[n:], pull[n:], inverse[n:, n:]):
                self._jerk = max(self._jerk * ESCALATION, 0.1)
            else:
                break
        gain = spread.T @ inverse
        self._x += gain @ misses
        # Joseph's form, since the variances span twelve orders of magnitude.
        keep = np.eye(len(p)) - gain @ design
        self._p = keep @ p @ keep.T + (gain * variances) @ gain.T


def _inverse(matrix: np.ndarray) -> np.ndarray:
    factor, failed = lapack.dpotrf(matrix)
    if failed:
        raise np.linalg.LinAlgError("the filter's covariance is no longer positive")
    root = lapack.dtrtri(factor)[0]
    return root @ root.T


def _strained(misses: np.ndarray, pull: np.ndarray, inverse: np.ndarray) -> bool:
    """Whether the carriers miss by more than chance would have it once in a few hundred steps."""
    return float(pull @ np.linalg.solve(inverse, pull)) > len(misses) + 4 * math.sqrt(2 * len(misses))
