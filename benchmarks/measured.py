"""Writes the table of docs/network.md on measured ranges: python -m benchmarks.measured FOLDER

The folder holds NAME-anchors.csv, NAME-ranges.csv and NAME-truth.csv for each set.
"""

import csv
import logging
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy import optimize

import fmfix
from benchmarks.tables import publish
from fusion.network.noise import radii95_m

PLAIN_STEP = 10  # of a tag's times, plain least squares solves one in so many


def _rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def plain(anchors_m, ranges_m, truth_m):
    """Each node's place and radius by scipy's least squares, which is started at the truth."""

    def misses(x):
        points_m = anchors_m | dict(zip(truth_m, x.reshape(len(truth_m), -1), strict=True))
        return [np.linalg.norm(points_m[a] - points_m[b]) - r for (a, b), r in ranges_m.items()]

    fit = optimize.least_squares(misses, np.ravel(list(truth_m.values())))
    degrees, axes = max(1, len(ranges_m) - len(fit.x)), len(fit.x) // len(truth_m)
    spread_m2 = 2 * fit.cost / degrees * np.linalg.pinv(fit.jac.T @ fit.jac)
    blocks_m2 = np.einsum("ikil->ikl", spread_m2.reshape(len(truth_m), axes, -1, axes))
    return fit.x.reshape(-1, axes), radii95_m(blocks_m2, degrees)


def cell(errors_m, radii_m):
    return (
        f"{np.sqrt(np.mean(np.square(errors_m))):.2f} / {np.median(radii_m):.2f} /"
        f" {np.mean(np.less_equal(errors_m, radii_m)):.0%}"
    )


def row(folder, name):
    files = [folder / f"{name}-{part}.csv" for part in ("anchors", "ranges", "truth")]
    anchors, ranges, truth = map(_rows, files)
    axes, timed = [axis for axis in "xyz" if axis in anchors[0]], "time" in truth[0]
    anchors_m, truth_m = (
        {r["name"]: np.array([float(r[k]) for k in axes]) for r in rows} for rows in (anchors, truth)
    )
    way = np.array([[r.get(k, 0) for k in ("time", *axes)] for r in truth], float).T

    def true_m(node, time):
        return np.array([np.interp(time, way[0], axis_m) for axis_m in way[1:]]) if timed else truth_m[node]

    def error_m(node, time, point_m):
        return np.linalg.norm((point_m - true_m(node, time))[: 2 if timed else 3])

    samples_m, results = defaultdict(list), []
    for k, r in enumerate(ranges):
        samples_m[min(r["a"], r["b"]), max(r["a"], r["b"])].append(float(r["range_m"]))
        if (k % PLAIN_STEP == 0 and len(samples_m) == len(anchors)) if timed else k == len(ranges) - 1:
            time = float(r.get("time", 0))
            ranges_m = {
                pair: values[-1] if timed else np.median(values) for pair, values in samples_m.items()
            }
            found = plain(anchors_m, ranges_m, {node: true_m(node, time) for node in truth_m})
            results += [
                (error_m(node, time, p), radius_m) for node, p, radius_m in zip(truth_m, *found, strict=True)
            ]
    cells = [name, cell(*np.array(results).T)]
    for robust in (False, True):
        nodes = [n for n in fmfix.locate_network(*files[:2], robust=robust).nodes if n.status == "ok"]
        errors_m = [error_m(n.name, n.time, np.array([getattr(n, k) for k in axes])) for n in nodes]
        cells.append(cell(errors_m, [n.radius95_m for n in nodes]))
    return cells


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    folder = Path(sys.argv[1])
    names = sorted(path.name.removesuffix("-truth.csv") for path in folder.glob("*-truth.csv"))
    publish(
        "network.md",
        "measured",
        ["Set", "Plain least squares", "fmfix", "`--robust`"],
        [row(folder, name) for name in names],
    )
