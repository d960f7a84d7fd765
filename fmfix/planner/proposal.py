"""Chosen stations as a site, with what to expect of it."""

import math
from collections.abc import Sequence

import numpy as np

from fmfix.planner.outlook import STANDING, Outlook, area_points_m
from fmfix.planner.reception import USUAL_HAAT_M, Candidate
from fmfix.readout.safe import printable
from fusion.position.integrity import Examination
from fusion.site import DEFAULT_FLOOR_M, Geometry, Place, Site, Station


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
        stations.append(Station(name, r.frequency_hz, Place(r.lat, r.lon, height_m)))
    return Site(reference, tuple(stations), reference.height_m)


def refusals(site: Site, radius_m: float) -> list[str]:
    """What the solver itself says to exact delays at points over the area. Empty text is a fix."""
    geometry, stations = Geometry(site), np.arange(len(site.stations))
    covariance_m2 = geometry.floor_covariance(DEFAULT_FLOOR_M)
    return [
        Examination(geometry, stations, geometry.differences_m(point_m)[0], covariance_m2, None)
        .verdict(set())
        .reason
        for point_m in area_points_m(radius_m)
    ]


def expectation(chosen: Sequence[Candidate], radius_m: float, tunings: int) -> str:
    outlook = Outlook(chosen, area_points_m(radius_m))
    figures = [
        f"{pace} {error_m:.0f} m (median), 95 % radius {radius95_m:.0f} m"
        for pace, (error_m, radius95_m) in zip(
            ("standing", "driving"), outlook.typical_m(range(len(chosen)), tunings), strict=True
        )
    ]
    return (
        f"{len(chosen)} stations on {outlook.masts.max() + 1} masts in {tunings} tuning{'s' * (tunings > 1)}."
        f" Expected error among houses within {radius_m / 1e3:g} km: {'; '.join(figures)}."
    )


def reasons(chosen: Sequence[Candidate], radius_m: float, tunings: int) -> list[str]:
    outlook, everyone = Outlook(chosen, area_points_m(radius_m)), set(range(len(chosen)))

    def error_m(left_out: set[int]) -> float:
        return float(np.median(outlook.errors_m(sorted(everyone - left_out), tunings)[STANDING]))

    growth = [error_m({k}) / error_m(set()) for k in sorted(everyone)]
    return [
        f"{math.hypot(*c.point_m) / 1e3:.0f} km away, bearing"
        f" {math.degrees(math.atan2(*c.point_m)) % 360:.0f}, about {c.snr_db:.0f} dB; without it "
        + (f"the standing error is {factor - 1:.0%} larger" if factor < 100 else "there is no position")
        + c.contested * "; a rival on its frequency may win at the edge of the area"
        for c, factor in zip(chosen, growth, strict=True)
    ]
