"""The streets about a place, as lines and labels for the page and the report."""

from dataclasses import dataclass

import numpy as np

from fusion.navigation.roads import RoadClass, RoadMap, lats_lons, place_m

WIDEST_REACH_M = 8e3
MOST_LINES = 15_000  # a phone draws so many smoothly. Beyond that, the lesser roads are left out
MOST_LABELS = 300
LABELS_ACROSS = 5  # a name is repeated so often across the whole reach


@dataclass(frozen=True, slots=True)
class Label:
    name: str
    lat: float
    lon: float
    bearing_deg: float  # of its road, from 0 to 180


@dataclass(frozen=True, slots=True)
class Streets:
    lines: list[list[list[float]]]  # by RoadClass and straight piece: lat and lon of both ends
    labels: list[Label]  # the more important first


def streets_about(roads: RoadMap, lat: float, lon: float, reach_m: float) -> Streets:
    reach_m = min(reach_m, WIDEST_REACH_M)
    edges = roads.edges_near(place_m(roads.ground, lat, lon), reach_m)
    edges = edges[roads.tails[edges] < roads.heads[edges]]  # one of the two directions
    classes = roads.classes[roads.ways[edges]]
    fits = np.cumsum(np.bincount(classes, minlength=len(RoadClass)))[classes] <= MOST_LINES
    edges, classes = edges[fits], classes[fits]
    starts_m, steps_m = roads.lines_m(edges)
    ends = np.column_stack(
        [*lats_lons(roads.ground, starts_m), *lats_lons(roads.ground, starts_m + steps_m)]
    ).round(6)

    labels: dict[tuple[str, complex], Label] = {}
    cells = np.round(starts_m / (2 * reach_m / LABELS_ACROSS))
    bearings_deg = (90 - np.degrees(np.angle(steps_m))) % 180
    for k in np.lexsort([-np.abs(steps_m), classes])[: 10 * MOST_LABELS].tolist():
        if (name := roads.name(int(roads.ways[edges[k]]))) and len(labels) < MOST_LABELS:
            middle_lat, middle_lon = ends[k].reshape(2, 2).mean(axis=0).round(6).tolist()
            labels.setdefault(
                (name, cells[k]), Label(name, middle_lat, middle_lon, round(float(bearings_deg[k])))
            )
    return Streets([ends[classes == road_class].tolist() for road_class in RoadClass], list(labels.values()))
