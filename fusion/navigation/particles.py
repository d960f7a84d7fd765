"""The particles of the road filter, and how they move: along the roads, or freely beside them.

Places and headings are complex: east and north.
"""

from dataclasses import dataclass, fields

import numpy as np

from fusion.navigation.roads import RoadClass, RoadMap

OFF_ROAD = -1

# Physics:
ACCELERATION_M_S2 = 1.3  # one sigma of a car's change of speed in a second
SIDEWAYS_M_S2 = 6.0  # few drivers take a corner harder
CORNER_M, CORNER_S = 15.0, 1.2  # a car rounds a corner over this length, and what it covers in this time
ROUNDING_M = 7.0  # the radius of a car's way round a corner
LANE_M = 1.8  # its lane lies about this far to one side, which lengthens or shortens a turn
SLIP_M2_M = 0.02  # the variance of the way that a map and a wheel measure differently, for each metre
TURNING_M_S = 3.0  # below this speed a car may turn round
# Design: how likely a driver is to do something, against going straight on.
TURNING_OFF = 0.4
SERVICE_ROAD = 0.15
FORBIDDEN = 0.005  # against a one-way road. Maps have mistakes, and cyclists ignore the signs
RECKLESS = 0.002  # a corner that is far too sharp for the speed
TURNING_ROUND_PER_S = 0.005
TRIES = 16  # places on each edge, from which new particles are drawn
SWERVING_PER_S = 0.08  # a sharp turn off the roads


@dataclass(slots=True)
class Particles:
    weights: np.ndarray
    edges: np.ndarray
    along_m: np.ndarray  # from the start of the edge
    places_m: np.ndarray
    headings: np.ndarray  # of length one
    speeds_m_s: np.ndarray
    scales: np.ndarray  # the wheel's speed over the true one
    pulls: np.ndarray  # the FM fix's speed over the true one, less one
    errors: np.ndarray  # particle, part: the parts of the FM fix's error, in sigmas
    parents: np.ndarray  # the number that each had after the last epoch, or -1 for a new one

    def __len__(self) -> int:
        return len(self.weights)

    def only(self, chosen: np.ndarray) -> "Particles":
        return Particles(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def __add__(self, other: "Particles") -> "Particles":
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return Particles(*map(np.concatenate, pairs))

    @property
    def on_road(self) -> np.ndarray:
        return self.edges != OFF_ROAD


def complex_normal(rng: np.random.Generator, count: int) -> np.ndarray:
    """With a sigma of one along each axis."""
    return rng.standard_normal(2 * count).view(complex)


def draw(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling: so many indices, each as often as its weight says."""
    sums = np.cumsum(weights)
    return np.searchsorted(sums, (np.arange(count) + rng.uniform()) / count * sums[-1])


def appeal(roads: RoadMap, edges: np.ndarray) -> np.ndarray:
    """How likely a car is to take each edge, against an ordinary street."""
    is_service = roads.classes[roads.ways[edges]] == RoadClass.SERVICE
    return np.where(is_service, SERVICE_ROAD, 1.0) * np.where(roads.forbidden[edges], FORBIDDEN, 1.0)


def move(
    particles: Particles,
    roads: RoadMap | None,
    seconds: float,
    wheel_m: float | None,
    rng: np.random.Generator,
) -> None:
    """For about a second. `wheel_m` is how far the wheels say that the car went, if they say it."""
    count = len(particles)
    if wheel_m is None:
        change_m_s = ACCELERATION_M_S2 * np.sqrt(seconds) * rng.standard_normal(count)
        speeds_m_s = np.maximum(0.0, particles.speeds_m_s + change_m_s)
        steps_m = (particles.speeds_m_s + speeds_m_s) / 2 * seconds
        particles.speeds_m_s = speeds_m_s
    else:
        steps_m = wheel_m / particles.scales
        particles.speeds_m_s = steps_m / seconds
    steps_m = np.maximum(0.0, steps_m + np.sqrt(SLIP_M2_M * steps_m) * rng.standard_normal(count))

    _move_freely(particles, np.flatnonzero(~particles.on_road), steps_m, seconds, rng)
    if roads:
        driving = np.flatnonzero(particles.on_road)
        slow = driving[(steps_m[driving] > 0) & (particles.speeds_m_s[driving] < TURNING_M_S)]
        _turn_round(particles, roads, slow[rng.uniform(size=len(slow)) < TURNING_ROUND_PER_S * seconds])
        particles.along_m[driving] += steps_m[driving]
        _follow_roads(particles, roads, driving, rng)


def _move_freely(
    particles: Particles, chosen: np.ndarray, steps_m: np.ndarray, seconds: float, rng: np.random.Generator
) -> None:
    steps_m, speeds_m_s = steps_m[chosen], particles.speeds_m_s[chosen]
    # A slow car is limited by its steering, and a fast one by its grip.
    sharpest_rad = np.minimum(steps_m / 4, SIDEWAYS_M_S2 * seconds / (speeds_m_s + 1))
    swerves = rng.uniform(size=len(chosen)) < SWERVING_PER_S * seconds
    turns_rad = sharpest_rad * np.where(swerves, 1.2, 0.2) * rng.standard_normal(len(chosen))
    wander_m = np.sqrt(SLIP_M2_M * steps_m) * complex_normal(rng, len(chosen))
    particles.places_m[chosen] += particles.headings[chosen] * steps_m * np.exp(0.5j * turns_rad) + wander_m
    particles.headings[chosen] *= np.exp(1j * turns_rad)


def _turn_round(particles: Particles, roads: RoadMap, chosen: np.ndarray) -> None:
    if len(chosen):
        edges = particles.edges[chosen]
        choices = roads.onward(edges)[0]
        backs = choices[
            np.arange(len(edges)), (roads.heads[choices] == roads.tails[edges, None]).argmax(axis=1)
        ]
        particles.edges[chosen] = backs
        particles.along_m[chosen] = np.abs(roads.lines_m(edges)[1]) - particles.along_m[chosen]
        particles.weights[chosen] *= np.where(roads.forbidden[backs], FORBIDDEN, 1.0)


def _follow_roads(particles: Particles, roads: RoadMap, chosen: np.ndarray, rng: np.random.Generator) -> None:
    """Put each at its place on its edge. One that has passed the edge's end goes on to the next ones."""
    while len(chosen):
        starts_m, steps_m = roads.lines_m(particles.edges[chosen])
        lengths_m = np.maximum(np.abs(steps_m), 0.01)  # a map may have two nodes at one place
        headings = np.where(steps_m == 0, particles.headings[chosen], np.exp(1j * np.angle(steps_m)))
        particles.headings[chosen] = headings
        particles.places_m[chosen] = starts_m + headings * particles.along_m[chosen]
        beyond = particles.along_m[chosen] > lengths_m
        chosen = chosen[beyond]
        if len(chosen):
            particles.along_m[chosen] -= lengths_m[beyond]
            _choose_edges(particles, roads, chosen, rng)


def _choose_edges(particles: Particles, roads: RoadMap, chosen: np.ndarray, rng: np.random.Generator) -> None:
    edges, rows = particles.edges[chosen], np.arange(len(chosen))
    choices, exists = roads.onward(edges)
    steps_m, speeds_m_s = roads.lines_m(choices)[1], particles.speeds_m_s[chosen, None]
    turns_rad = np.abs(np.angle(steps_m * particles.headings[chosen, None].conj()))

    # Once a car is on a service road or against a one-way road, it may well go on so.
    habits = exists * np.minimum(1.0, appeal(roads, choices) / appeal(roads, edges)[:, None])
    habits *= np.where(
        roads.ways[choices] == roads.ways[edges, None], 1.0, np.maximum(TURNING_OFF, np.cos(turns_rad))
    )
    habits *= np.where(roads.heads[choices] == roads.tails[edges, None], FORBIDDEN, 1.0)
    sideways_m_s2 = speeds_m_s**2 * turns_rad / (CORNER_M + CORNER_S * speeds_m_s)
    chances = np.cumsum(habits * (np.exp(-((sideways_m_s2 / SIDEWAYS_M_S2) ** 4)) + RECKLESS), axis=1)

    picks = (chances < rng.uniform(size=(len(chosen), 1)) * chances[:, -1:]).sum(axis=1)
    particles.edges[chosen] = choices[rows, picks]
    # A particle that comes too fast to take any of the roads was probably never here.
    particles.weights[chosen] *= np.minimum(1.0, chances[:, -1] / habits.max(axis=1))
    # A car rounds a corner, which is shorter than the map's two straight lines.
    turned_rad = np.minimum(turns_rad[rows, picks], 2.0)
    cut_m = ROUNDING_M * (2 * np.tan(turned_rad / 2) - turned_rad)
    particles.along_m[chosen] += cut_m + LANE_M * turned_rad * rng.standard_normal(len(chosen))


def scattered(
    roads: RoadMap | None, centre_m: complex, sigma_m: float, count: int, rng: np.random.Generator
) -> tuple[Particles, Particles]:
    """So many new particles about a place beside the roads, and as many on them, if there are any.

    The weights of the first add up to one. Those of the second add up to less, where roads are far away.
    """

    def particles(
        total: float, edges: np.ndarray, along_m: np.ndarray, places_m: np.ndarray, headings: np.ndarray
    ) -> Particles:
        weights, parents = np.full(count, total / count), np.full(count, -1)
        errors = np.zeros((count, 2), complex)
        return Particles(
            weights,
            edges,
            along_m,
            places_m,
            headings,
            np.zeros(count),
            np.ones(count),
            np.zeros(count),
            errors,
            parents,
        )

    places_m, headings = (
        centre_m + sigma_m * complex_normal(rng, count),
        np.exp(2j * np.pi * rng.uniform(size=count)),
    )
    beside = particles(1.0, np.full(count, OFF_ROAD), np.zeros(count), places_m, headings)
    if roads is None or not len(edges := roads.edges_near(centre_m, 4 * sigma_m)):
        return beside, beside.only(np.arange(0))

    # Along each edge the normal distribution is a normal one again, about the foot of the perpendicular.
    starts_m, steps_m = roads.lines_m(edges)
    headings, lengths_m = np.exp(1j * np.angle(steps_m)), np.abs(steps_m)
    feet_m = (centre_m - starts_m) * headings.conj()
    tries_m = feet_m.real[:, None] + sigma_m * rng.standard_normal((len(edges), TRIES))
    nearness = appeal(roads, edges) * np.exp(-0.5 * (feet_m.imag / sigma_m) ** 2)
    masses = nearness[:, None] / TRIES * ((tries_m >= 0) & (tries_m <= lengths_m[:, None]))
    if not masses.any():
        return beside, beside.only(np.arange(0))
    picks, tries = np.divmod(draw(masses.ravel(), count, rng), TRIES)
    along_m = tries_m[picks, tries]
    places_m = starts_m[picks] + headings[picks] * along_m
    return beside, particles(min(1.0, float(masses.sum())), edges[picks], along_m, places_m, headings[picks])
