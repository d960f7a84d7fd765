"""Seeded hunts for hidden transmitters. Writes their table in docs/accuracy.md."""

from itertools import pairwise

import numpy as np
import pymap3d

from benchmarks.tables import show
from benchmarks.trips import blocks
from fmfix.files.scenario import site_of
from fmfix.files.truth import distance_m
from fmfix.playback.replaying import fixes_of
from fmfix.simulator.pair import truth_of
from fusion.engine import Engine, Settings
from fusion.site import Geometry
from testbed.hunts import hunt, road_distance_m

SCORED_SEEDS = range(7000, 7014)  # no constant was set on these
BANDS_M = (0, 200, 500, 1500, 30_000)
LOG_M = 3.0


def bearing_ratio(fixes, k, hidden):
    """The last bearing's error over its bound, as seen from the place that the mobile was given."""
    for fix in reversed(fixes):
        if (found := fix.transmitters[k]).bearing_deg is not None:
            true_deg = pymap3d.geodetic2aer(hidden.lat, hidden.lon, 0, fix.lat, fix.lon, 0)[0]
            return abs((found.bearing_deg - true_deg + 180) % 360 - 180) / found.bearing95_deg
    return np.nan


def last_places(scene, logged):
    """By transmitter: distance from the road, last error and radius, worst ratio, and the bearing's."""
    site, truth = site_of(scene), truth_of(scene, scene.seconds, scene.reference.clock_error_s)
    exact = truth.way(Geometry(site).ground)
    off_m = np.random.default_rng(scene.seed).normal(0, LOG_M, 2)
    engine = Engine(site, Settings(), way=(lambda times_s: exact(times_s) + off_m) if logged else None)
    fixes = list(fixes_of(engine, (batch for batch in blocks(scene))))
    for k, hidden in enumerate(t for t in scene.station if t.find):
        found = [fix.transmitters[k] for fix in fixes]
        errors_m, radii_m = np.array(
            [(t.lat and distance_m((t.lat, t.lon), (hidden.lat, hidden.lon)), t.radius95_m) for t in found],
            float,
        ).T
        worst = np.fmax.reduce(errors_m / radii_m)
        yield (
            road_distance_m(scene, hidden),
            errors_m[-1],
            radii_m[-1],
            worst,
            bearing_ratio(fixes, k, hidden),
        )


def row(title, found):
    placed = found[np.isfinite(found[:, 1])]
    bearings = f"{np.sum(found[:, 4] <= 1)} of {np.isfinite(found[:, 4]).sum()}"
    if not len(placed):
        return title, f"0 of {len(found)}", "", "", "", "", bearings
    errors_m, radii_m = placed.T[1:3]
    return (
        title,
        f"{len(placed)} of {len(found)}",
        f"{np.median(errors_m):.0f} m",
        f"{np.median(radii_m):.0f} m",
        f"{np.mean(errors_m <= radii_m):.0%}",
        f"{np.nanmax(found[:, 3]):.2f}",
        bearings,
    )


def main(seeds=SCORED_SEEDS):
    rows = []
    for logged, name in ((False, "no log"), (True, "GPS log")):
        found = np.array([one for seed in seeds for one in last_places(hunt(seed), logged)])
        for low_m, high_m in pairwise(BANDS_M):
            near = (low_m <= found[:, 0]) & (found[:, 0] < high_m)
            rows.append(row(f"{low_m / 1e3:g} to {high_m / 1e3:g} km, {name}", found[near]))
        rows.append(row(f"**All, {name}**", found))
    heads = (
        "Distance from the road",
        "Placed",
        "Median error",
        "Median radius",
        "Within radius",
        "Worst, in radii",
        "Bearings within their bound",
    )
    show(heads, rows)


if __name__ == "__main__":
    main()
