"""Writes the tables of docs/network.md on ranges with the faults of real radios, and on long files."""

import logging
import os
import subprocess
import sys
import tempfile

import numpy as np

from benchmarks.tables import hardware, main, show
from testbed.networks import errors_and_radii_m, saved
from testbed.radios import ROOM_M, Radios, standing, walking

RUNS = 12
PLAN_M = ROOM_M[:, :2]
# Anchors, radios, and how many nodes stand in the room; none is one walking tag.
KINDS = {
    "Lasting bias": (PLAN_M, Radios(), 10),
    "0.3 m short, three anchors": (PLAN_M[:3], Radios(offset_m=-0.3), 10),
    "7 % long": (PLAN_M, Radios(scale=1.07), 10),
    "Walls on a third of the links": (PLAN_M, Radios(walled=0.33), 10),
    "A fifth of the samples wild": (PLAN_M, Radios(wild=0.2), 10),
    "Anchors on the ceiling": (ROOM_M, Radios(), 10),
    "Tag": (PLAN_M[:4], Radios(), 0),
    "Tag, 7 % long, 2 % wild": (PLAN_M[:4], Radios(scale=1.07, wild=0.02), 0),
    "Tag, walls on a fifth of the links": (PLAN_M, Radios(walled=0.2), 0),
    "Tag under a ceiling": (ROOM_M[:4], Radios(), 0),
}


def faults():
    logging.disable(logging.WARNING)
    rows = []
    for title, kind in KINDS.items():
        rows.append([title])
        for robust in (False, True):
            errors_m, radii_m = np.hstack([errors_and_radii_m(*kind, seed, robust) for seed in range(RUNS)])
            placed = np.isfinite(errors_m)
            errors_m, radii_m = errors_m[placed], radii_m[placed]
            rows[-1] += [
                f"{np.sqrt(np.mean(errors_m**2)):.2f} / {np.median(radii_m):.2f}",
                f"{np.mean(errors_m <= radii_m):.0%} of the {placed.mean():.0%} placed",
            ]
    header = [
        "Fault",
        "RMSE / radius, m",
        "Within radius",
        "`--robust`: RMSE / radius, m",
        "`--robust`: within radius",
    ]
    show(header, rows)


def _cost(files):
    """The command's own CPU time and memory."""
    command = [sys.executable, "-m", "fmfix", "network", *files, "--output", files[0].with_name("out.csv")]
    _, status, usage = os.wait4(subprocess.Popen(command, stderr=subprocess.DEVNULL).pid, 0)
    assert status == 0
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def long_files():
    rng, rows = np.random.default_rng(0), []
    kinds = {
        "Repeats of 105 pairs": lambda n: (PLAN_M, standing(PLAN_M, Radios(), 10, n // 105, rng)[1]),
        "One tag in 3-D, 50 ranges a second": lambda n: (
            ROOM_M[:4],
            walking(ROOM_M[:4], Radios(), 50, n / 50, rng),
        ),
    }
    for (title, make), most in zip(kinds.items(), (1_000_020, 180_000), strict=True):
        unit_s = 0.0
        for count in (most // 4, most):
            with tempfile.TemporaryDirectory() as folder:
                seconds, mb = _cost(saved(folder, *make(count)))
            unit_s = unit_s or seconds / count
            rows.append(
                [title, f"{count:,}", f"{seconds:.1f}", f"{seconds / count / unit_s:.2f}", f"{mb:.0f}"]
            )
    header = ["File", "Rows", "CPU s", "Time per row, short file = 1", "Peak MB"]
    show(header, rows, f"Measured on {hardware()}.")


if __name__ == "__main__":
    main([faults, long_files])
