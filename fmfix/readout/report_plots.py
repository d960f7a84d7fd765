"""The plots of a report that show fixes. Each draws on the axes that it is given."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fmfix.files.osm import CREDIT
from fmfix.files.truth import Truth
from fmfix.readout import plots
from fmfix.readout.plots import BLUE, GREY, ORANGE
from fmfix.readout.safe import mast_label, printable
from fmfix.readout.streets import streets_about
from fusion.fix import Fix
from fusion.navigation.roads import RoadMap
from fusion.site import Geometry, Ground, Place, Site

HEAP_SHARE = 0.15  # of the furthest mast's range: nearer masts are one heap on the map of all
PURPLE = "#a626a4"
LABEL_SHARES = np.array([0.26, 0.05])  # of a map's width: the room that a label takes, across and up


def column(items: Sequence[Any], name: str) -> np.ndarray:
    return np.array([getattr(item, name) for item in items], float)  # None becomes a gap


def _transmitters(axes: Any, fix: Fix, ground: Ground, unit_m: float) -> None:
    from matplotlib.patches import Ellipse

    for found in fix.transmitters:
        if e := found.ellipse:
            east, north = ground.point_m(found.lat, found.lon) / unit_m
            sizes = 2 * e.semi_minor_m / unit_m, 2 * e.semi_major_m / unit_m
            axes.add_patch(Ellipse((east, north), *sizes, angle=-e.bearing_deg, color=PURPLE, alpha=0.2))
            axes.plot(east, north, "D", color=PURPLE)
            plots.label(axes, found.name, (east, north), 8)
        elif found.region and unit_m > 1:
            axes.plot(*ground.point_m(*np.array(found.region).T) / unit_m, ".", color=PURPLE, alpha=0.3)


def _map(axes: Any, site: Site, fixes: Sequence[Fix], masts: list[list[int]], title: str) -> None:
    geometry = Geometry(site)
    way_km = geometry.ground.point_m(column(fixes, "lat"), column(fixes, "lon")) / 1e3
    masts_km = geometry.towers_m[[rows[0] for rows in masts], :2] / 1e3
    everything_km = np.vstack([masts_km, way_km.T, [0, 0]])
    apart_km = (np.nanmax(everything_km, axis=0) - np.nanmin(everything_km, axis=0)).max() * LABEL_SHARES
    labelled_km = list[np.ndarray]()
    for (first, *rest), point_km in sorted(zip(masts, masts_km, strict=True), key=lambda mast: -len(mast[0])):
        if all((np.abs(point_km - other_km) > apart_km).any() for other_km in labelled_km):
            plots.label(axes, mast_label(site.stations[first].name[:14], 1 + len(rest)), point_km, 7)
            labelled_km.append(point_km)
    axes.plot(*masts_km.T, "^", color=ORANGE, label="mast")
    axes.plot(0, 0, "s", color=GREY, label="reference")
    axes.plot(*way_km, ".", color=BLUE, label="mobile")
    _transmitters(axes, fixes[-1], geometry.ground, 1e3)
    axes.set(title=title, xlabel="east, km", ylabel="north, km")
    axes.margins(0.18)
    axes.set_aspect("equal", "datalim")
    _legend_below(axes)


def _legend_below(axes: Any) -> None:
    """Inside a map, a legend's markers would look like places."""
    axes.figure.legend(loc="outside lower center", ncols=4, frameon=True, fontsize=8, columnspacing=0.8)


def towers(axes: Any, site: Site, fixes: Sequence[Fix]) -> None:
    _map(axes, site, fixes, Geometry(site).by_mast, "Towers")


def surroundings(axes: Any, site: Site, fixes: Sequence[Fix]) -> None:
    """In a city the far masts set the scale of the first map, and all that is near becomes one blob."""
    geometry = Geometry(site)
    way_m = geometry.ground.point_m(column(fixes, "lat"), column(fixes, "lon"))
    ranges_m = geometry.reference_ranges_m[[rows[0] for rows in geometry.by_mast]]
    reach_m = max(2 * np.nanmax(np.hypot(*way_m)), HEAP_SHARE * ranges_m.max()) + 2e3
    near = [rows for rows in geometry.by_mast if geometry.reference_ranges_m[rows[0]] < reach_m]
    _map(axes, site, fixes, near, "Near the reference")


def _streets(axes: Any, roads: RoadMap, ground: Ground, way_m: np.ndarray) -> None:
    """They lie under the track, and do not widen its view."""
    from matplotlib.collections import LineCollection

    middle_m, size_m = (way_m.max(axis=1) + way_m.min(axis=1)) / 2, float(np.ptp(way_m, axis=1).max()) + 100
    streets = streets_about(roads, *ground.lat_lon(middle_m), 1.2 * size_m)
    for pieces, width in zip(streets.lines, (2.4, 1.8, 1.0, 0.5), strict=True):
        if pieces:
            ends_m = ground.point_m(*np.reshape(pieces, (-1, 2)).T).T.reshape(-1, 2, 2)
            axes.add_collection(
                LineCollection(list(ends_m), colors="#c5ccd6", linewidths=width, zorder=0), autolim=False
            )
    labelled_m: dict[str, np.ndarray] = {}
    for label in streets.labels:
        point_m = ground.point_m(label.lat, label.lon)
        if (
            label.name not in labelled_m
            and all(np.hypot(*(point_m - other_m)) > size_m / 6 for other_m in labelled_m.values())
            and np.abs(point_m - middle_m).max() < size_m / 2
        ):
            labelled_m[label.name] = point_m
            style = {
                "fontsize": 6,
                "color": GREY,
                "ha": "center",
                "va": "center",
                "clip_on": True,
                "parse_math": False,
            }
            axes.text(*point_m, printable(label.name), rotation=90 - label.bearing_deg, **style)
    axes.text(0.99, 0.01, CREDIT, transform=axes.transAxes, fontsize=6, color=GREY, ha="right")
    axes.grid(False)


def track(axes: Any, fixes: Sequence[Fix], truth: Truth | None, roads: RoadMap | None) -> None:
    ground = Ground(Place(fixes[0].lat or 0.0, fixes[0].lon or 0.0), 0.0)
    if places := [place for fix in fixes if truth and (place := truth.place(fix))]:
        axes.plot(*ground.point_m(*np.array(places).T), "+-", color=ORANGE, linewidth=1, label="truth")
    way_m = ground.point_m(column(fixes, "lat"), column(fixes, "lon"))
    if roads:
        _streets(axes, roads, ground, way_m)
    axes.plot(*way_m, ".-", color=BLUE, linewidth=1, label="fixes")
    axes.plot(*way_m[:, 0], "o", color="#14794a", markersize=8, label="start")
    axes.plot(*way_m[:, -1], "s", color=plots.RED, markersize=6, label="end")
    # Each arrow takes its direction from several fixes, since two in a row differ mostly by their errors.
    reach = max(1, len(fixes) // 20)
    for k in range(reach, len(fixes) - reach, max(1, len(fixes) // 4)):
        ahead_m = way_m[:, k] + (way_m[:, k + reach] - way_m[:, k - reach]) / 100
        axes.annotate(
            "", ahead_m, way_m[:, k], arrowprops={"arrowstyle": "-|>", "color": BLUE, "mutation_scale": 18}
        )
    _transmitters(axes, fixes[-1], ground, 1.0)
    axes.set(title=f"Track, from {fixes[0].lat:.6f}, {fixes[0].lon:.6f}", xlabel="east, m", ylabel="north, m")
    axes.set_aspect("equal", "datalim")
    _legend_below(axes)


def radii(axes: Any, fixes: Sequence[Fix]) -> None:
    times_s, errors_m = column(fixes, "elapsed_s"), column(fixes, "error_m")
    axes.plot(times_s, column(fixes, "radius95_m"), ".-", color=BLUE, label="radius, 95 %")
    if unchecked := [fix for fix in fixes if fix.status == "ok" and not fix.checked]:
        points = column(unchecked, "elapsed_s"), column(unchecked, "radius95_m")
        axes.plot(*points, "x", color=plots.RED, label="unchecked")
    if scored := np.isfinite(errors_m).any():
        axes.plot(times_s, errors_m, ".-", color=ORANGE, label="error")
    axes.set(
        title="Radius and error" if scored else "Radius", xlabel="elapsed, s", ylabel="m", ylim=(0, None)
    )
    axes.legend()


def errors(axes: Any, errors_m: np.ndarray) -> None:
    axes.step([0, *np.sort(errors_m)], np.linspace(0, 100, len(errors_m) + 1), where="post", color=ORANGE)
    axes.set(title="Distribution of the error", xlabel="error, m", ylabel="% of fixes within")


def coverage(axes: Any, ratios: np.ndarray) -> None:
    errors(axes, ratios)
    axes.plot([1], [95], "x", color=BLUE, label="what the radius promises")
    axes.set(title="Coverage of the radius", xlabel="error / radius")
    axes.legend(loc="lower right")
