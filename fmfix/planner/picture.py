"""A map of the error that the chosen stations let one expect."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fmfix.planner.band import Band
from fmfix.planner.candidates import Candidate
from fmfix.planner.error_budget import DRIVING, STANDING, errors_at_m
from fmfix.readout import plots
from fmfix.readout.safe import mast_label
from fusion.site import Geometry, Site

GRID = 31  # points across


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

    towers_km = Geometry(site).towers_m[:, :2] / 1e3
    axis_km = np.linspace(-radius_m, radius_m, GRID) / 1e3
    points_m = 1e3 * np.stack(np.meshgrid(axis_km, axis_km), axis=2).reshape(-1, 2)
    pace = "standing" if use == "standing" else "driving"
    errors_m = errors_at_m(chosen, band, centres_hz, points_m)[STANDING if use == "standing" else DRIVING]
    figure, axes = plots.figure(7.5, 6.2)
    levels_m = [0, 20, 30, 45, 70, 100, 150, 250, 500, 1000]
    colours = [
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
    filled = axes.contourf(
        axis_km, axis_km, errors_m.reshape(GRID, GRID), levels_m, colors=colours, extend="max"
    )
    filled.set_clip_path(Circle((0, 0), radius_m / 1e3, transform=axes.transData))
    figure.colorbar(filled, label=f"median error expected when {pace} among houses, m")
    edge_km = radius_m / 1e3 * np.exp(2j * np.pi * np.linspace(0, 1, 90))
    axes.plot(edge_km.real, edge_km.imag, "k--", [0], [0], "ks", *towers_km.T, "k^", linewidth=1)
    plots.label(axes, "reference", (0, 0), 7)
    for first, *others in Geometry(site).by_mast:
        plots.label(axes, mast_label(site.stations[first].name[:14], 1 + len(others)), towers_km[first], 7)
    axes.use_sticky_edges = False
    axes.margins(0.1)
    axes.set(xlabel="east, km", ylabel="north, km", aspect="equal")
    plots.save(figure, path)
