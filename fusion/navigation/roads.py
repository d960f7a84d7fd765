"""A road map as a directed graph of short straight edges.

Places are complex: east and north of the map's origin, in metres. Nodes are sorted by the square cell in
which they lie, and edges by their first node. The roads near one place are therefore near each other in every
array, so a large map can stay in a file of which only a few pages are ever read.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import pymap3d

from fusion.site import Ground

# Physics:
EARTH_M = 6_371_000.0
# Design:
LONGEST_EDGE_M = 100.0
CELL_M = 250.0
CELLS = 8192  # along each side of the map, whose origin is in the middle


class RoadClass(IntEnum):
    MOTORWAY = 0
    MAIN = 1
    STREET = 2
    SERVICE = 3  # also tracks and the lanes of a car park


@dataclass(frozen=True, slots=True)
class Ways:
    """Roads as OpenStreetMap has them. Two are joined where they share a node."""

    # By point, one way after another:
    nodes: np.ndarray
    lats: np.ndarray
    lons: np.ndarray
    # By way:
    counts: np.ndarray  # of its points
    ids: np.ndarray
    names: list[str]
    classes: np.ndarray
    directions: np.ndarray  # 1 or -1 for a one-way road along or against its points, and otherwise 0


@dataclass(frozen=True, slots=True)
class RoadMap:
    ground: Ground
    # By node:
    places_m: np.ndarray
    cells: np.ndarray
    first_edges: np.ndarray  # with one more at the end
    # By edge. Every piece of road has two, one in each direction:
    tails: np.ndarray
    heads: np.ndarray
    ways: np.ndarray
    forbidden: np.ndarray  # it runs against a one-way road
    # By way:
    ids: np.ndarray
    classes: np.ndarray
    name_starts: np.ndarray  # in `name_bytes`, with one more at the end
    name_bytes: np.ndarray

    def name(self, way: int) -> str:
        return self.name_bytes[self.name_starts[way] : self.name_starts[way + 1]].tobytes().decode()

    def lines_m(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each edge begins, and the step from there to its end."""
        starts_m = self.places_m[self.tails[edges]].astype(complex)
        return starts_m, self.places_m[self.heads[edges]] - starts_m

    def edges_near(self, place_m: complex, reach_m: float) -> np.ndarray:
        """Every edge that comes within this reach, and some more."""
        corner_m = (reach_m + LONGEST_EDGE_M) * (1 + 1j)
        lowest, highest = _cells(np.array([place_m - corner_m, place_m + corner_m])).tolist()
        rows = np.arange(lowest // CELLS, highest // CELLS + 1, dtype=self.cells.dtype) * CELLS
        firsts = self.first_edges[np.searchsorted(self.cells, rows + lowest % CELLS)]
        ends = self.first_edges[np.searchsorted(self.cells, rows + highest % CELLS, side="right")]
        return np.concatenate([np.arange(first, end) for first, end in zip(firsts, ends, strict=True)])

    def onward(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The edges that leave the end of each of these, as rows, and a mask of the places that hold one."""
        firsts, ends = self.first_edges[self.heads[edges]], self.first_edges[self.heads[edges] + 1]
        choices = firsts[:, None] + np.arange((ends - firsts).max())
        return np.minimum(choices, ends[:, None] - 1), choices < ends[:, None]


def _cells(places_m: np.ndarray) -> np.ndarray:
    column, row = (np.clip(m // CELL_M + CELLS // 2, 0, CELLS - 1) for m in (places_m.real, places_m.imag))
    return row.astype(np.int32) * CELLS + column.astype(np.int32)


def place_m(ground: Ground, lat: float, lon: float) -> complex:
    return complex(*ground.point_m(lat, lon))


def lats_lons(ground: Ground, places_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    origin, down_m = ground.origin, np.abs(places_m) ** 2 / (2 * EARTH_M)
    return pymap3d.enu2geodetic(
        places_m.real, places_m.imag, -down_m, origin.lat, origin.lon, origin.height_m
    )[:2]


def lat_lon(ground: Ground, place_m: complex) -> tuple[float, float]:
    return ground.lat_lon(np.array([place_m.real, place_m.imag]))


def _cut_short(
    places_m: np.ndarray, tails: np.ndarray, heads: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Long pieces are cut at new nodes. Returns the places, tails and heads, and each part's old piece."""
    steps_m = places_m[heads] - places_m[tails]
    parts = np.maximum(1, np.ceil(np.abs(steps_m) / LONGEST_EDGE_M)).astype(np.int32)
    pieces = np.repeat(np.arange(len(tails), dtype=np.int32), parts)
    numbers = np.arange(len(pieces), dtype=np.int32) - (np.cumsum(parts) - parts)[pieces]
    cuts = np.flatnonzero(numbers)
    cuts_m = places_m[tails[pieces[cuts]]] + steps_m[pieces[cuts]] * numbers[cuts] / parts[pieces[cuts]]
    tails, heads = tails[pieces], heads[pieces]
    tails[cuts] = heads[cuts - 1] = len(places_m) + np.arange(len(cuts))
    return np.concatenate([places_m, cuts_m.astype(np.complex64)]), tails, heads, pieces


def road_map(ways: Ways, ground: Ground) -> RoadMap:
    _, firsts, points = np.unique(ways.nodes, return_index=True, return_inverse=True)
    places_m = np.empty(len(firsts), np.complex64)
    for part in np.array_split(np.arange(len(firsts)), len(firsts) // 100_000 + 1):  # to spare memory
        east_m, north_m = ground.point_m(ways.lats[firsts[part]], ways.lons[firsts[part]])
        places_m[part] = east_m + 1j * north_m

    points = points.astype(np.int32)
    of_way = np.repeat(np.arange(len(ways.counts), dtype=np.int32), ways.counts)
    joined = (of_way[1:] == of_way[:-1]) & (points[1:] != points[:-1])
    places_m, tails, heads, pieces = _cut_short(places_m, points[:-1][joined], points[1:][joined])
    of_way = of_way[1:][joined][pieces]

    cells = _cells(places_m)
    by_cell = np.argsort(cells, kind="stable")
    renumbered = np.argsort(by_cell).astype(np.int32)
    tails, heads = renumbered[np.concatenate([tails, heads])], renumbered[np.concatenate([heads, tails])]
    by_tail = np.argsort(tails, kind="stable")
    directions = ways.directions[of_way]
    names = [name.encode() for name in ways.names]
    return RoadMap(
        ground=ground,
        places_m=places_m[by_cell],
        cells=cells[by_cell],
        first_edges=np.concatenate([[0], np.cumsum(np.bincount(tails, minlength=len(cells)))]).astype(
            np.int32
        ),
        tails=tails[by_tail],
        heads=heads[by_tail],
        ways=np.tile(of_way, 2)[by_tail],
        forbidden=np.concatenate([directions < 0, directions > 0])[by_tail],
        ids=ways.ids,
        classes=ways.classes,
        name_starts=np.cumsum([0, *map(len, names)]),
        name_bytes=np.frombuffer(b"".join(names), np.uint8),
    )
