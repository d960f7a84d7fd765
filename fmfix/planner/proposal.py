"""Chosen stations as a site, with what to expect of it."""

import math
from collections.abc import Sequence

import numpy as np

from fmfix.planner.band import Band, area_points_m
from fmfix.planner.outlook import DRIVING, STANDING, Outlook, errors_at_m
from fmfix.planner.propagation import USUAL_HAAT_M
from fmfix.planner.reception import Candidate
from fmfix.readout.safe import counted, printable
from fusion.position.integrity import FaultExclusion
from fusion.position.solver import RangeProblem
from fusion.site import DEFAULT_FLOOR_M, Geometry, Place, Site, Station

UNEVEN = 2.0  # where the error differs by more across the area, one figure would mislead
POOR_M = 60.0  # three times what a well served city gives


def ground_height_m(found: Sequence[Candidate]) -> float:
    """The average terrain around the nearest towers, where the list tells it."""
    records = [c.record for c in sorted(found, key=lambda c: math.hypot(*c.point_m))]
    heights_m = [r.height_m - (r.haat_m or USUAL_HAAT_M) for r in records if r.height_m is not None]
    return float(max(0, round(np.median(heights_m[:5])))) if heights_m else 0.0


def site_of(chosen: Sequence[Candidate], reference: Place) -> Site:
    names = [printable(c.record.name) for c in chosen]
    stations = []
    for name, r in zip(names, (c.record for c in chosen), strict=True):
        height_m = reference.height_m + (r.haat_m or USUAL_HAAT_M) if r.height_m is None else r.height_m
        name += f" {r.frequency_hz / 1e6:g}" if names.count(name) > 1 else ""
        stations.append(
            Station(
                name, r.frequency_hz, Place(r.lat, r.lon, round(height_m, 1)), pi=next(iter(r.pi_codes), None)
            )
        )
    return Site(reference, tuple(stations), reference.height_m)


def refusals(site: Site, radius_m: float) -> list[str]:
    """What the solver itself says to exact delays at points over the area. Empty text is a fix."""
    geometry, stations = Geometry(site), np.arange(len(site.stations))
    covariance_m2 = geometry.floor_covariance(DEFAULT_FLOOR_M)
    problems = (
        RangeProblem(geometry, stations, geometry.differences_m(point_m)[0], covariance_m2)
        for point_m in area_points_m(radius_m, 32)
    )
    return [FaultExclusion(problem).verdict().reason for problem in problems]


def expectation(chosen: Sequence[Candidate], band: Band, centres_hz: Sequence[float], radius_m: float) -> str:
    outlook = Outlook(chosen, band)
    everyone, tunings = range(len(outlook.masts)), len(centres_hz)
    typical_m = outlook.typical_m(everyone, centres_hz)
    figures = [
        f"{pace} {error_m:.0f} m (median), 95 % radius {radius95_m:.0f} m"
        for pace, (error_m, radius95_m) in zip(("standing", "driving"), typical_m, strict=True)
    ]
    text = (
        f"{len(everyone)} stations on {outlook.masts.max() + 1} masts in {counted(tunings, 'tuning')}."
        f" Expected error among houses within {radius_m / 1e3:g} km: {'; '.join(figures)}."
    )
    best_m, worst_m = np.quantile(errors_at_m(chosen, band, centres_hz, band.points_m)[DRIVING], (0.1, 0.9))
    if worst_m > UNEVEN * best_m:
        text += f" A drive gives under {best_m:.0f} m in the best tenth of that area,"
        text += f" and over {worst_m:.0f} m in the worst."
    if typical_m[DRIVING][0] > POOR_M:
        text += " This place is poorly served: its masts are weak, few, on one side, or drowned by a giant."
    return text


def reasons(chosen: Sequence[Candidate], outlook: Outlook, centres_hz: Sequence[float]) -> list[str]:
    everyone = set(range(len(chosen)))

    def error_m(left_out: set[int]) -> float:
        return float(np.mean(outlook.errors_m(sorted(everyone - left_out), centres_hz)[STANDING]))

    growth = [error_m({k}) / error_m(set()) for k in sorted(everyone)]
    return [
        f"{math.hypot(*c.point_m) / 1e3:.0f} km away, bearing"
        f" {math.degrees(math.atan2(*c.point_m)) % 360:.0f}, about {c.snr_db:.0f} dB in a car; without it"
        f" the standing error is {max(0.0, factor - 1):.0%} larger"
        + ("; in places a rival or a neighbour may drown it" if c.contested else "")
        for c, factor in zip(chosen, growth, strict=True)
    ]
