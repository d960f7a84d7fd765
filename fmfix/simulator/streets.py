"""Made-up streets, and a seeded drive on any road map."""

import numpy as np
import pymap3d
from msgspec.structs import replace

from fusion.navigation.roads import RoadClass, RoadMap, Ways, lat_lon, place_m
from hardware.errors import InputError
from hardware.sim.scenario import Scenario, Waypoint

LINES = 41  # of the made-up grid, each way
MAIN_EVERY = 4
POINTS = 4  # in the side of a block, so that it can bend
MISSING = 0.2  # of the sides of blocks, on streets that are no main road
TREES = ("Alder", "Birch", "Cedar", "Elm", "Fir", "Hazel", "Larch", "Maple", "Oak", "Pine", "Rowan", "Yew")
COMPOUNDS = ("", "wood", "field", "brook")

SPEEDS_M_S = {RoadClass.MOTORWAY: 30.0, RoadClass.MAIN: 17.0, RoadClass.STREET: 10.0, RoadClass.SERVICE: 5.0}
APPEAL = {RoadClass.MOTORWAY: 3.0, RoadClass.MAIN: 3.0, RoadClass.STREET: 1.0, RoadClass.SERVICE: 0.02}
STRAIGHT_ON = 4.0  # times as likely as a turn
LANE_M = 1.8  # to the right of the road's middle
CORNER_M = 15  # a car rounds a corner over this length
SIDEWAYS_M_S2, BRAKING_M_S2, ACCELERATION_M_S2 = 2.5, 2.0, 1.5
STOPS = 0.12  # the share of junctions at which the car waits
WAITS_S = (3.0, 25.0)
STEP_S = 0.5
LONGEST_S = 3600.0  # after this the car goes straight on, since a scenario's file must hold the route
DISTRICT_M = 600.0


def made_up_streets(lat: float, lon: float, seed: int, block_m: float = 140.0) -> Ways:
    """A bent grid about this place, with blocks of unlike sizes, gaps, main roads and one-way streets."""
    rng = np.random.default_rng([seed, 40])
    steps = np.arange((LINES - 1) * POINTS + 1) / POINTS
    lines_m = np.cumsum(block_m * rng.uniform(0.5, 1.5, (2, LINES)), axis=1)
    across_m, up_m = (np.interp(steps, np.arange(LINES), m - m[LINES // 2]) for m in lines_m)
    grid_m = across_m + 1j * up_m[:, None]
    for wave_m in block_m * rng.uniform(8, 25, 4):
        along_m = (grid_m * np.exp(2j * np.pi * rng.uniform())).real
        bend_m = wave_m / 40 * np.exp(2j * np.pi * rng.uniform())
        grid_m = grid_m + bend_m * np.sin(2 * np.pi * along_m / wave_m)
    grid_m = grid_m.ravel() * np.exp(2j * np.pi * rng.uniform())
    numbers = np.arange(len(grid_m)).reshape(len(steps), -1)

    sides, names, classes, directions = [], [], [], []
    for rows, ending in ((numbers, "Street"), (numbers.T, "Avenue")):
        for line in range(LINES):
            is_main = line % MAIN_EVERY == 0
            direction = 0 if is_main else rng.choice([0, 0, 0, 0, 1, -1])
            for block in range(LINES - 1):
                if is_main or rng.uniform() > MISSING:
                    sides.append(rows[line * POINTS, block * POINTS : (block + 1) * POINTS + 1])
                    names.append(f"{TREES[line % len(TREES)]}{COMPOUNDS[line // len(TREES)]} {ending}")
                    classes.append(RoadClass.MAIN if is_main else RoadClass.STREET)
                    directions.append(direction)
    nodes = np.concatenate(sides)
    lats, lons, _ = pymap3d.enu2geodetic(grid_m[nodes].real, grid_m[nodes].imag, 0 * nodes, lat, lon, 0.0)
    return Ways(
        nodes=nodes + 1,
        lats=lats,
        lons=lons,
        counts=np.full(len(sides), POINTS + 1),
        ids=np.arange(len(sides)) + 1,
        names=names,
        classes=np.array(classes, np.uint8),
        directions=np.array(directions, np.int8),
    )


def _appeal(roads: RoadMap, edges: np.ndarray) -> np.ndarray:
    by_class = np.array(list(APPEAL.values()))[roads.classes[roads.ways[edges]]]
    return by_class * np.where(roads.forbidden[edges], 1e-9, 1.0)


def _wander(roads: RoadMap, first: int, length_m: float, rng: np.random.Generator) -> np.ndarray:
    """The edges of a way that seldom comes back, and that backs out of a dead end before it is driven."""
    edges, seen, dead_ends, so_far_m = [first], {first}, set[int](), 0.0
    while so_far_m < length_m:
        last = np.array(edges[-1:])
        choices = roads.onward(last)[0][0]
        step_m, steps_m = roads.lines_m(last)[1][0], roads.lines_m(choices)[1]
        turns = np.abs(np.angle(steps_m * step_m.conjugate()))
        open_on = (turns < 2.3) & ~roads.forbidden[choices] & ~np.isin(choices, list(dead_ends))
        if not open_on.any() and len(edges) > 1:
            dead_ends.add(edges.pop())
            so_far_m -= abs(step_m)
            continue
        if not open_on.any():
            return np.zeros(0, int)
        weights = open_on * _appeal(roads, choices) * np.where(turns < 0.5, STRAIGHT_ON, 1.0)
        weights *= [0.05 if edge in seen else 1.0 for edge in choices.tolist()]
        chosen = rng.choice(len(choices), p=weights / weights.sum())
        edges.append(int(choices[chosen]))
        seen.add(edges[-1])
        so_far_m += abs(steps_m[chosen])
    return np.array(edges)


def _speeds_m_s(limits_m_s: np.ndarray) -> np.ndarray:
    """At each metre, the highest speed that keeps these limits and that a car can reach and brake from."""
    metres = np.arange(len(limits_m_s))
    gained, lost = 2 * ACCELERATION_M_S2 * metres, 2 * BRAKING_M_S2 * metres
    squares = np.minimum.accumulate(limits_m_s**2 - gained) + gained
    return np.sqrt(np.minimum.accumulate((squares + lost)[::-1])[::-1] - lost + 1e-6)


def drive_on(
    roads: RoadMap, lat: float, lon: float, seconds: float, rng: np.random.Generator, pace: float = 1.0
) -> tuple[tuple[float, float], tuple[Waypoint, ...]] | None:
    """The start and the route of a drive from near this place, or None if no road leads on from there.

    `pace` scales the speeds that are usual on each class of road.
    """
    near_m = place_m(roads.ground, lat, lon)
    starts = roads.edges_near(near_m, 5e3)
    starts = starts[np.argsort((np.abs(roads.lines_m(starts)[0] - near_m) + 10) / _appeal(roads, starts))]
    length_m = 200 + seconds * pace * SPEEDS_M_S[RoadClass.MOTORWAY]
    tries = (_wander(roads, first, length_m, rng) for first in starts[:50].tolist())
    if (edges := next((way for way in tries if len(way)), None)) is None:
        return None

    starts_m, steps_m = roads.lines_m(edges)
    corners_m = np.concatenate([[0], np.cumsum(np.abs(steps_m))[:-1]])
    metres = np.arange(corners_m[-1])
    window = np.hanning(CORNER_M + 2)
    way_m = np.convolve(np.interp(metres, corners_m, starts_m), window / window.sum(), "valid")
    metres = metres[len(window) // 2 :][: len(way_m)]
    way_m -= 1j * LANE_M * np.exp(1j * np.angle(np.gradient(way_m)))
    headings = np.unwrap(np.pi / 2 - np.angle(np.gradient(way_m)))
    strides_m = np.abs(np.gradient(way_m))

    usual_m_s = np.array(list(SPEEDS_M_S.values()))[roads.classes[roads.ways[edges]]]
    traffic = np.interp(metres, metres[::200], rng.uniform(0.75, 1.15, len(metres[::200])))
    limits_m_s = pace * traffic * np.interp(metres, corners_m, usual_m_s)
    limits_m_s = np.minimum(
        limits_m_s, np.sqrt(SIDEWAYS_M_S2 * strides_m / (np.abs(np.gradient(headings)) + 1e-9))
    )
    is_junction = np.diff(roads.first_edges)[roads.tails[edges]] > 2
    stops_m = corners_m[is_junction & (corners_m > 100) & (rng.uniform(size=len(edges)) < STOPS)]
    stops = np.minimum(np.searchsorted(metres, stops_m - CORNER_M), len(metres) - 1)
    limits_m_s[stops] = 0.0
    speeds_m_s = _speeds_m_s(limits_m_s)

    # Each metre is listed twice, for the car's arrival and for its departure.
    durations_s = np.zeros((len(metres), 2))
    durations_s[1:, 0] = 2 * np.abs(np.diff(way_m)) / (speeds_m_s[1:] + speeds_m_s[:-1])
    durations_s[stops, 1] = rng.uniform(*WAITS_S, len(stops))
    passed_s, times_s = np.cumsum(durations_s), np.arange(0, seconds + 2, STEP_S)
    columns = (
        np.interp(times_s, passed_s, np.repeat(values, 2)) for values in (speeds_m_s, np.degrees(headings))
    )
    rows = np.column_stack([times_s, *columns]).round(2).tolist()
    route = tuple(Waypoint(at_s=at_s, speed_m_s=speed, heading_deg=heading) for at_s, speed, heading in rows)
    return lat_lon(roads.ground, complex(way_m[0])), route


def on_roads(scenario: Scenario, roads: RoadMap, seconds: float, name: str) -> Scenario:
    """The mobile drives on these roads, from the one nearest to its own place. `name` is the map's."""
    mobile, rng = scenario.mobile, np.random.default_rng([scenario.seed, 43])
    near_m = place_m(roads.ground, mobile.lat, mobile.lon)
    lat, lon = lat_lon(roads.ground, complex(roads.places_m[np.abs(roads.places_m - near_m).argmin()]))
    if (drive := drive_on(roads, lat, lon, min(seconds, LONGEST_S), rng)) is None:
        raise InputError(
            f"{name}: has no way for so long a drive from {lat:.4f}, {lon:.4f}; give a larger extract"
        )
    (lat, lon), route = drive
    return replace(scenario, mobile=replace(mobile, lat=lat, lon=lon, route=route, district_m=DISTRICT_M))
