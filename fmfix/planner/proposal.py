"""Chosen stations as a site, with what to expect of it."""

import math
from collections.abc import Sequence

import numpy as np

from fmfix.planner.choice import MEDIAN_OF_RMS, area_points_m, covariances_m2, information, rms_error_m
from fmfix.planner.reception import USUAL_HAAT_M, Candidate
from fmfix.readout.safe import printable
from fusion.position.integrity import Examination
from fusion.position.solver import radius95_m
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


def expectation(chosen: Sequence[Candidate], radius_m: float) -> tuple[float, float]:
    """The median error and the 95 % radius, each at a typical point of the area."""
    total = information(chosen, area_points_m(radius_m)).sum(axis=0)
    return MEDIAN_OF_RMS * float(np.median(rms_error_m(total))), float(
        np.median([radius95_m(c) for c in covariances_m2(total)])
    )


def reasons(chosen: Sequence[Candidate], radius_m: float) -> list[str]:
    known = information(chosen, area_points_m(radius_m))
    total = known.sum(axis=0)
    growth = np.median(rms_error_m(total - known), axis=1) / np.median(rms_error_m(total))
    return [
        f"{math.hypot(*c.point_m) / 1e3:.0f} km away, bearing"
        f" {math.degrees(math.atan2(*c.point_m)) % 360:.0f}, about {c.snr_db:.0f} dB; without it "
        + (f"the error is {factor - 1:.0%} larger" if factor < 100 else "there is no position")
        + c.contested * "; a rival on its frequency may win at the edge of the area"
        for c, factor in zip(chosen, growth, strict=True)
    ]
