"""A particle filter of the car's place on the roads, or beside them.

An FM fix's error lasts, so the nearest road is often the wrong one. Each particle therefore carries that
error in a small Kalman filter, and is judged by how well the fixes follow the shape of its own way. All
particles share that filter's covariance.

A few particles leave the roads in every second, and a few new ones are scattered about the fix. So the filter
finds a road that the map lacks, and finds its way back after a mistake.
"""

import math
from dataclasses import dataclass

import numpy as np

from fusion.fix import ELLIPSE_SIGMAS
from fusion.navigation.particles import OFF_ROAD, Particles, draw, move, scattered
from fusion.navigation.roads import RoadMap

# Physics:
FASTEST_M_S = 45.0
USUAL_SCALE_SIGMA = 0.03  # of a car's speed, with worn or other tyres
SCALE_WALK_2_M = 2e-8  # tyres warm up, so the variance of the wheel's scale grows by this for each metre
# Tuned on simulations:
# An FM fix's error has a part that stays for kilometres, and one that stays for a district.
ERROR_SHARES = np.array([0.15, 0.78])  # of its variance. The rest is new in every fix
ERROR_LENGTHS_M = np.array([4000.0, 220.0])
PULL_SIGMA, PULL_M = 0.08, 600.0  # its speed is off by this share, over this much travel
FEIGNED = 2.0  # how well any heading fits a velocity that is all doubt, against the best fit
LAG = 0.45  # in sigmas: a fix whose track knows no heading lags behind the car
RESTLESS_M_S = 1.0  # the error changes as with this much travel even while the car stands
LASTING_MOTION = 1.5  # widens the errors of speed and velocity, which last for some fixes
# Design:
PARTICLES = 5000
NEW_PARTICLES = 100  # of each kind, in each epoch
FIRST_CORNERS_M = 500.0  # about this much travel shows which road the car is on
LEAVING_PER_S = 0.0005
RETURNING_PER_S = 0.05
LOST_PER_S = 1e-4  # the chance that the filter has lost the car
FREEDOM = 6.0  # of Student's distribution, which forgives a fix that leaps
CELL_M = 40.0  # the particles in such a square count as one hypothesis
WIDEST_SIGMA_M = 500.0  # a vaguer fix cannot choose among the roads, and they would be too many to try


@dataclass(frozen=True, slots=True)
class FmFix:
    place_m: complex
    root_m: np.ndarray  # the symmetric square root of its covariance
    speed_m_s: float | None
    speed_sigma_m_s: float
    velocity_m_s: complex | None
    velocity_sigma_m_s: float

    @property
    def sigma_m(self) -> float:
        """Along the major axis."""
        return float(np.linalg.norm(self.root_m, 2))

    @property
    def heading_doubt(self) -> float:
        """From 0 where the heading is exact, to 1 where it is unknown."""
        return (
            min(1.0, ELLIPSE_SIGMAS * self.velocity_sigma_m_s / abs(self.velocity_m_s))
            if self.velocity_m_s
            else 1.0
        )

    def sigmas_from(self, places_m: np.ndarray) -> np.ndarray:
        """The fix's error if the car is at each of these places, in sigmas."""
        errors_m = (self.place_m - places_m).view(float).reshape(-1, 2)
        return (errors_m @ np.linalg.inv(self.root_m)).view(complex)[:, 0]


@dataclass(frozen=True, slots=True)
class GpsPlace:
    place_m: complex
    sigma_m: float


@dataclass(frozen=True, slots=True)
class Scale:
    """The wheel's speed over the true one."""

    mean: float = 1.0
    sigma: float = USUAL_SCALE_SIGMA


def _student(sigmas: np.ndarray) -> np.ndarray:
    return (1 + np.abs(sigmas) ** 2 / FREEDOM) ** -(FREEDOM / 2 + 1)


class RoadFilter:
    """Its chance numbers are seeded, so the same fixes always give the same places."""

    def __init__(self, roads: RoadMap | None, scale: Scale) -> None:
        self._roads = roads
        self._rng = np.random.default_rng(0)
        self._errors_p = np.diag(ERROR_SHARES)
        self._sigma_m = math.inf  # of the last FM fix
        self._lag = 0.0  # of the FM fixes, in sigmas
        self._seconds = 1.0  # since the epoch before
        self._by_wheels = False
        self._wheel_m = 0.0  # since the start
        self._first_scale_sigma = scale.sigma
        self.scale = scale
        self.particles: Particles | None = None

    def predict(self, seconds: float, wheel_m: float | None) -> None:
        """For about a second. `wheel_m` is how far the wheels say that the car went, if they say it."""
        self._seconds, self._by_wheels = seconds, wheel_m is not None
        if (particles := self.particles) is None:
            return
        if self._roads and wheel_m != 0:
            particles = self.particles = self._with_leavers(particles)
        if wheel_m is not None:
            self._spread_scales(particles, wheel_m)
        move(particles, self._roads, seconds, wheel_m, self._rng)
        particles.weights /= particles.weights.sum()
        travel_m = (float(particles.weights @ particles.speeds_m_s) + RESTLESS_M_S) * seconds
        self._forget_errors(np.exp(-travel_m / ERROR_LENGTHS_M))
        kept = math.exp(-travel_m / PULL_M)
        particles.pulls = kept * particles.pulls + PULL_SIGMA * math.sqrt(
            1 - kept**2
        ) * self._rng.standard_normal(len(particles))

    def _spread_scales(self, particles: Particles, wheel_m: float) -> None:
        """Few particles live through the first corners, and the true scale may die out with the others.

        So the first doubt about the scale is added once more, bit by bit over the first kilometres.
        """
        before = FIRST_CORNERS_M / (FIRST_CORNERS_M + self._wheel_m)
        self._wheel_m += wheel_m
        share = before - FIRST_CORNERS_M / (FIRST_CORNERS_M + self._wheel_m)
        variance = share * self._first_scale_sigma**2 + SCALE_WALK_2_M * wheel_m
        particles.scales += math.sqrt(variance) * self._rng.standard_normal(len(particles))

    def _with_leavers(self, particles: Particles) -> Particles:
        weights = particles.weights * particles.on_road
        if not weights.any():
            return particles
        leavers = particles.only(draw(weights, NEW_PARTICLES, self._rng))
        leavers.weights[:] = LEAVING_PER_S * self._seconds * weights.sum() / NEW_PARTICLES
        leavers.edges[:] = OFF_ROAD
        return particles + leavers

    def _forget_errors(self, kept: np.ndarray) -> None:
        assert self.particles is not None
        self.particles.errors *= kept
        self._errors_p = self._errors_p * np.outer(kept, kept) + np.diag(ERROR_SHARES * (1 - kept**2))

    def correct(self, fm: FmFix | None, gps: GpsPlace | None) -> None:
        """Take in an epoch's places. Without either, the filter coasts."""
        if particles := self.particles:
            if fm:
                self._weigh_by_fm(particles, fm)
            if gps:
                particles.weights *= _student((gps.place_m - particles.places_m) / gps.sigma_m)
            particles.weights /= particles.weights.sum()
            if self._by_wheels:
                mean = float(particles.weights @ particles.scales)
                self.scale = Scale(mean, math.sqrt(particles.weights @ (particles.scales - mean) ** 2))
        if fm:
            self._sigma_m = fm.sigma_m
        if centre := gps or fm:
            new = self._new_particles(centre, fm)
            particles = particles + new if particles else new
        if particles:
            self.particles = self._resampled(particles)

    def _weigh_by_fm(self, particles: Particles, fm: FmFix) -> None:
        if (fm.speed_m_s or 0.0) > 2 * fm.speed_sigma_m_s:
            self._lag += 0.1 * (LAG * fm.heading_doubt**2 - self._lag)
        # A fix whose radius has changed rests on other measurements, so only that share of its error stays.
        self._forget_errors(np.full(2, min(fm.sigma_m / self._sigma_m, self._sigma_m / fm.sigma_m)))
        innovations = fm.sigmas_from(
            particles.places_m - self._lag * fm.sigma_m * particles.headings
        ) - particles.errors.sum(axis=1)
        variance = self._errors_p.sum() + 1 - ERROR_SHARES.sum()
        gains = self._errors_p.sum(axis=1) / variance
        particles.weights *= _student(innovations / math.sqrt(variance))
        particles.errors += np.outer(innovations, gains)
        self._errors_p -= variance * np.outer(gains, gains)

        shown_m_s = particles.speeds_m_s * (1 + particles.pulls)
        if fm.velocity_m_s is not None:
            misses_m_s = fm.velocity_m_s - shown_m_s * particles.headings
            # Echoes can feign a heading for a long time, so one that is in doubt rules no road out.
            likelihoods = _student(misses_m_s / (LASTING_MOTION * fm.velocity_sigma_m_s))
            particles.weights *= likelihoods + FEIGNED * fm.heading_doubt**4
        # The speed is news only where it comes from the fading, and not from that same velocity.
        is_news = fm.velocity_m_s is None or abs(abs(fm.velocity_m_s) - (fm.speed_m_s or 0.0)) > 0.01
        if fm.speed_m_s is not None and is_news and not self._by_wheels:
            particles.weights *= _student((fm.speed_m_s - shown_m_s) / (LASTING_MOTION * fm.speed_sigma_m_s))

    def _new_particles(self, centre: FmFix | GpsPlace, fm: FmFix | None) -> Particles:
        rng, old = self._rng, self.particles
        roads = self._roads if centre.sigma_m < WIDEST_SIGMA_M else None
        beside, on_roads = scattered(
            roads, centre.place_m, centre.sigma_m, NEW_PARTICLES if old else PARTICLES, rng
        )
        if old:
            beside.weights *= LOST_PER_S * self._seconds
            on_roads.weights *= (LOST_PER_S + RETURNING_PER_S * (old.weights @ ~old.on_road)) * self._seconds
        else:
            beside.weights *= LEAVING_PER_S / RETURNING_PER_S
        new = beside + on_roads
        new.pulls = PULL_SIGMA * rng.standard_normal(len(new))
        new.scales = self.scale.mean + self.scale.sigma * rng.standard_normal(len(new))
        if old:
            new.speeds_m_s = old.speeds_m_s[rng.permutation(draw(old.weights, len(new), rng))]
        elif fm and fm.speed_m_s is not None:
            new.speeds_m_s = np.abs(fm.speed_m_s + fm.speed_sigma_m_s * rng.standard_normal(len(new)))
        else:
            new.speeds_m_s = rng.uniform(0, FASTEST_M_S, len(new))
        if fm:
            new.errors = np.outer(fm.sigmas_from(new.places_m), ERROR_SHARES)
        if not old:
            self._errors_p = np.diag(ERROR_SHARES) - (np.outer(ERROR_SHARES, ERROR_SHARES) if fm else 0)
        return new

    def _resampled(self, particles: Particles) -> Particles:
        """Each hypothesis gets particles by the square root of its weight, so an unlikely one lives on."""
        cells = particles.places_m.real // CELL_M * 1e6 + particles.places_m.imag // CELL_M
        hypotheses = np.unique(2 * cells + particles.on_road, return_inverse=True)[1]
        roots = np.sqrt(np.bincount(hypotheses, particles.weights)[hypotheses] + 1e-200)
        chosen = draw(particles.weights / roots, PARTICLES, self._rng)
        particles = particles.only(chosen)
        particles.weights = roots[chosen] / roots[chosen].sum()
        return particles
