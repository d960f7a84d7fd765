"""A located sensor network as CSV, JSON lines or GeoJSON, and as a picture."""

import csv
from collections.abc import Iterable
from operator import attrgetter
from pathlib import Path
from typing import TextIO

import numpy as np

from fmfix.files.network import Survey
from fmfix.readout import plots
from fmfix.readout.formats import cell, json_text
from fusion.network.cleaning import rounds
from fusion.network.moving.history import History

MOST_LABELS = 60


def write_csv(file: TextIO, items: Iterable[object], columns: list[str]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(map(cell, values) for values in map(attrgetter(*columns), items))


def write_nodes(
    file: TextIO, nodes: Iterable[object], axes: list[str], columns: list[str], form: str
) -> None:
    rows = ({"version": 1} | {column: getattr(node, column) for column in columns} for node in nodes)
    if form == "csv":
        write_csv(file, nodes, columns)
    elif form == "jsonl":
        file.writelines(json_text(row) + "\n" for row in rows)
    else:
        order = ["lon", "lat"] if "lat" in axes else axes
        file.write('{"type":"FeatureCollection","features":[')
        for k, row in enumerate(rows):
            point = {"type": "Point", "coordinates": [row[axis] for axis in order]}
            feature = {
                "type": "Feature",
                "geometry": None if row["radius95_m"] is None else point,
                "properties": row,
            }
            file.write(f",{json_text(feature)}" if k else json_text(feature))
        file.write("]}\n")


def plot(path: Path, survey: Survey, history: History) -> None:
    """Each node where it was last placed, with its track and its last links."""
    from matplotlib.collections import LineCollection

    figure, axes = plots.figure(7.5, 7)
    placed, nodes = history.statuses == "ok", np.arange(history.statuses.shape[1])
    last = len(placed) - 1 - placed[::-1].argmax(axis=0)
    points_m = np.vstack([survey.anchors_m, history.points_m[last, nodes]])[:, :2]
    statuses = np.append(["anchor"] * len(survey.anchors_m), history.statuses[last, nodes])
    links = rounds.reduced(survey.links.only(survey.steps == survey.steps[-1]))
    axes.add_collection(
        LineCollection(
            list(points_m[np.column_stack([links.a, links.b])]),
            colors="#c5ced8",
            linewidths=0.6,
            label="link",
        )
    )
    if liars := [(liar.a, liar.b) for liar in history.liars if liar.step == survey.steps[-1]]:
        axes.add_collection(
            LineCollection(list(points_m[liars]), colors=plots.RED, linestyles="--", label="rejected")
        )
    if len(placed) > 1:
        tracks_m = np.where(placed[..., None], history.points_m[..., :2], np.nan)
        lines = axes.plot(tracks_m[..., 0], tracks_m[..., 1], color=plots.BLUE, linewidth=1, alpha=0.7)
        for line in lines[:1]:
            line.set_label("track")
    for status, marker, colour in (
        ("ok", "o", plots.BLUE),
        ("anchor", "s", "black"),
        ("ambiguous", "x", plots.ORANGE),
    ):
        if (chosen := statuses == status).any():
            axes.plot(
                *points_m[chosen].T,
                marker,
                color=colour,
                markersize=6 if links.nodes < 500 else 2,
                label=status,
            )
    for name, point_m in zip(survey.names, points_m, strict=True):
        if links.nodes <= MOST_LABELS and np.isfinite(point_m).all():
            plots.label(axes, name, point_m, 8)
    xlabel, ylabel = ("east, m", "north, m") if survey.ground else ("x, m", "y, m")
    axes.set(xlabel=xlabel, ylabel=ylabel, aspect="equal")
    axes.grid(False)
    figure.legend(loc="outside upper center", ncols=6)
    plots.save(figure, path)
