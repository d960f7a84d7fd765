"""A map of the error that the chosen stations let one expect."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fmfix.planner.band import Band
from fmfix.planner.candidates import Candidate
from fmfix.planner.error_budget import DRIVING, STANDING, errors_at_m
from fmfix.planner.route import RouteLine
from fmfix.readout import plots
from fmfix.readout.safe import mast_label
from fusion.site import Geometry, Site

GRID = 31  # points across
LEVELS_M = [0, 20, 30, 45, 70, 100, 150, 250, 500, 1000]
COLOURS = [
    "#2f9e8f",
    "#56b39a",
    "#86c8a0",
    "#b7dca8",
    "#e2ecb2",
    "#fae7a8",
    "#f7c98f",
    "#efa47f",
    "#e08273",
    "#d9d0d0",
]


def draw(
    path: Path,
    chosen: Sequence[Candidate],
    band: Band,
    site: Site,
    radius_m: float,
    centres_hz: Sequence[float],
    use: str,
) -> None:
    """Only the planned area is coloured, so that the map shows what the stated figures are of."""
    from matplotlib.patches import Circle

    axis_km = np.linspace(-radius_m, radius_m, GRID) / 1e3
    points_m = 1e3 * np.stack(np.meshgrid(axis_km, axis_km), axis=2).reshape(-1, 2)
    pace = "standing" if use == "standing" else "driving"
    errors_m = errors_at_m(chosen, band, centres_hz, points_m)[STANDING if use == "standing" else DRIVING]
    figure, axes = plots.figure(7.5, 6.2)
    filled = axes.contourf(
        axis_km, axis_km, errors_m.reshape(GRID, GRID), LEVELS_M, colors=COLOURS, extend="max"
    )
    filled.set_clip_path(Circle((0, 0), radius_m / 1e3, transform=axes.transData))
    figure.colorbar(filled, label=f"median error expected when {pace} among houses, m")
    edge_km = radius_m / 1e3 * np.exp(2j * np.pi * np.linspace(0, 1, 90))
    axes.plot(edge_km.real, edge_km.imag, "k--", linewidth=1)
    _mark_site(axes, site)
    plots.save(figure, path)


def draw_route(path: Path, site: Site, route: RouteLine, errors_m: np.ndarray) -> None:
    from matplotlib.colors import BoundaryNorm, ListedColormap

    figure, axes = plots.figure(7.5, 6.2)
    points_km, errors_m = route.evenly_m(10 * len(errors_m))[:, :2] / 1e3, errors_m.repeat(10)
    served, levels_m = np.isfinite(errors_m), LEVELS_M[:8]
    axes.plot(*points_km.T, color="0.35", linewidth=6, zorder=0)
    norm = BoundaryNorm(levels_m, len(levels_m) - 1)
    dots = axes.scatter(
        *points_km[served].T, 14, errors_m[served], cmap=ListedColormap(COLOURS[:7]), norm=norm
    )
    figure.colorbar(dots, label="median error expected when driving among houses, m")
    if not served.all():
        axes.scatter(*points_km[~served].T, 36, "#c0262d", label="no backup")
        axes.legend()
    plots.label(axes, "start", points_km[0], 7)
    _mark_site(axes, site)
    plots.save(figure, path)


def _mark_site(axes: Any, site: Site) -> None:
    towers_km = Geometry(site).towers_m[:, :2] / 1e3
    axes.plot([0], [0], "ks", *towers_km.T, "k^")
    plots.label(axes, "reference", (0, 0), 7)
    for first, *others in Geometry(site).by_mast:
        plots.label(axes, mast_label(site.stations[first].name[:14], 1 + len(others)), towers_km[first], 7)
    axes.use_sticky_edges = False
    axes.margins(0.1)
    axes.set(xlabel="east, km", ylabel="north, km", aspect="equal")
