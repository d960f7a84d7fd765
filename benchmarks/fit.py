"""Fit the engine's constants again: python -m benchmarks.fit [MODULE.NAME ...]

It takes each constant that stands under "Fitted by benchmarks/fit.py", scales it up and down, and replays
the tuning trips of `benchmarks.trips`. It prints the factor that scores best, and changes no file. The score
is the log loss of the errors under the stated radii, so it falls with the error and punishes a wrong radius.
With twenty trips, a gain under 0.02 is chance.
"""

import re
import sys
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.trips import TUNING_SEEDS, run, trip
from fusion.fix import ELLIPSE_SIGMAS

ROOT = Path(__file__).parent.parent
FACTORS = (0.7, 1.4)
NO_FIX_M = 1000.0


def fitted():
    for path in sorted(ROOT.glob("fusion/**/*.py")):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for block in re.findall(
            r"(?s)# Fitted by benchmarks/fit.py:\n(.*?)\n(?:\n|# \w+:\n)", path.read_text("utf-8")
        ):
            for names in re.findall(r"(?m)^([A-Z][\w, ]*) = ", block):
                yield from (f"{module}.{name}" for name in names.split(", "))


def _loss(seed, constant, factor):
    if constant:
        home, _, name = constant.rpartition(".")
        value = getattr(import_module(home), name)
        for module in (m for key, m in sys.modules.items() if key.startswith("fusion.")):
            if getattr(module, name, None) is value:
                setattr(
                    module,
                    name,
                    tuple(factor * v for v in value)
                    if isinstance(value, tuple)
                    else type(value)(factor * value),
                )
    errors_m, radii_m = np.nan_to_num(run(trip(seed).scene)[:, :2], nan=NO_FIX_M).T
    sigmas_m = radii_m / ELLIPSE_SIGMAS
    return np.mean(2 * np.log(sigmas_m) + (errors_m / sigmas_m) ** 2 / 2)


def loss(constant=None, factor=1.0):
    with get_context().Pool(maxtasksperchild=1) as pool:
        return np.mean(pool.starmap(_loss, [(seed, constant, factor) for seed in TUNING_SEEDS], 1))


if __name__ == "__main__":
    now = loss()
    for constant in (c for c in fitted() if not sys.argv[1:] or c.endswith(tuple(sys.argv[1:]))):
        gains = {1.0: 0.0} | {factor: now - loss(constant, factor) for factor in FACTORS}
        print(f"{constant}: times {(best := max(gains, key=gains.get))} gains {gains[best]:.3f}", flush=True)
