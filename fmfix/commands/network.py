"""fmfix network"""

import logging
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fmfix.files.network import Survey, read_survey
from fmfix.options import refuse_inputs_as_outputs
from fmfix.readout import plots
from fmfix.readout.formats import csv_line, json_text
from fmfix.sensor_network import Node, solve_survey
from fusion.network.placing import Placing
from fusion.network.synthetic import localizable
from hardware.errors import InputError

log = logging.getLogger(__name__)

MOST_LABELS = 60


def _csv(items: Sequence[object], columns: list[str]) -> str:
    return csv_line(columns) + "".join(
        csv_line(getattr(item, column) for column in columns) for item in items
    )


def _text(nodes: Sequence[Node], axes: list[str], columns: list[str], form: str) -> str:
    if form == "csv":
        return _csv(nodes, columns)
    rows = [{"version": 1} | {column: getattr(node, column) for column in columns} for node in nodes]
    if form == "jsonl":
        return "".join(json_text(row) + "\n" for row in rows)
    order = ["lon", "lat"] if "lat" in axes else axes
    points = (
        None if row["radius95_m"] is None else {"type": "Point", "coordinates": [row[axis] for axis in order]}
        for row in rows
    )
    features = [
        {"type": "Feature", "geometry": point, "properties": row}
        for point, row in zip(points, rows, strict=True)
    ]
    return json_text({"type": "FeatureCollection", "features": features}) + "\n"


def _plot(path: Path, survey: Survey, placing: Placing) -> None:
    from matplotlib.collections import LineCollection

    figure, axes = plots.figure(7.5, 7)
    links, points_m = survey.steps[-1][1], placing.points_m[:, :2]
    lines_m = np.stack([points_m[links.a], points_m[links.b]], axis=1)
    axes.add_collection(
        LineCollection(list(lines_m[~placing.lying]), colors="#c5ced8", linewidths=0.6, label="link")
    )
    if placing.lying.any():
        axes.add_collection(
            LineCollection(list(lines_m[placing.lying]), colors=plots.RED, linestyles="--", label="rejected")
        )
    for status, marker, colour in (
        ("ok", "o", plots.BLUE),
        ("anchor", "s", "black"),
        ("ambiguous", "x", plots.ORANGE),
    ):
        if (chosen := placing.statuses == status).any():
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
    axes.set(
        xlabel="east, m" if survey.ground else "x, m",
        ylabel="north, m" if survey.ground else "y, m",
        aspect="equal",
    )
    axes.grid(False)
    figure.legend(loc="outside upper center", ncols=5)
    plots.save(figure, path)


def run(args: Namespace) -> int:
    if (args.anchors is not None) if args.demo else (args.ranges is None):
        raise InputError("fmfix network: name ANCHORS.csv and RANGES.csv, or give --demo alone")
    refuse_inputs_as_outputs([args.anchors, args.ranges], [args.output, args.rejected, args.plot])
    if args.plot:
        plots.require("--plot", args.plot)
    robust, made = args.robust or bool(args.rejected), None
    if args.demo:
        made = localizable(
            6, 33, 100.0, 40.0, 0.02, np.random.default_rng(args.seed), liars=3 * robust, least_links=5
        )
        names = [f"{'N' if free else 'A'}{k + 1}" for k, free in enumerate(made.free)]
        survey = Survey(names, made.anchors_m, [(None, made.links)], stated=True)
    else:
        survey = read_survey(args.anchors, args.ranges)
    result, placing = solve_survey(survey, args.method, robust, args.seed)

    axes = ["lat", "lon"] if survey.ground else list("xyz"[: survey.anchors_m.shape[1]])
    time = [] if survey.steps[0][0] is None else ["time"]
    text = _text(result.nodes, axes, ["name", *axes, "radius95_m", "status", *time], args.format)
    if args.output:
        args.output.write_text(text, "utf-8")
    else:
        sys.stdout.write(text)
    if args.rejected:
        args.rejected.write_text(_csv(result.rejected, ["a", "b", "range_m", "fitted_m", *time]), "utf-8")
    if args.plot:
        _plot(args.plot, survey, placing)

    counts = Counter(node.status for node in result.nodes)
    log.info(
        "%s%s",
        ", ".join(f"{count} {status}" for status, count in counts.items()),
        f"; {len(result.rejected)} links rejected" * robust,
    )
    if args.method == "drgd":
        log.info("%d rounds, %d messages", result.rounds, result.messages)
    if made:
        errors_m = np.linalg.norm(placing.points_m - made.truth_m, axis=1)[placing.statuses == "ok"]
        log.info(
            "a simulated network with 2 %% noise: %.2f m RMS from the truth", np.sqrt(np.mean(errors_m**2))
        )
    return 0 if counts["ok"] else 1
