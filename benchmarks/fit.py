"""Show how much each tuned constant matters: python -m benchmarks.fit [MODULE.NAME ...]

It scales each constant that stands under "Tuned on simulations" up and down, and runs the tuning drives of
`benchmarks.drives`. It prints the factor that scores best, and changes no file. The score is the log loss of
the errors under the stated radii, so it falls with the error and punishes a wrong radius. With so few drives,
a gain under 0.02 is chance. The drives have no samples, no map and no smoothing, and only positions are
scored. A constant that they do not reach is reported as unseen.
"""

import re
import sys
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.cities import long_drive
from benchmarks.drives import TUNING_SEEDS, by_fm, scores
from fusion.fix import ELLIPSE_SIGMAS

ROOT = Path(__file__).parent.parent
FACTORS = (0.7, 1.4)
NO_FIX_M = 1000.0


def tuned():
    for path in sorted(ROOT.glob("fusion/**/*.py")):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for block in re.findall(
            r"(?s)# Tuned on simulations:\n(.*?)\n(?:\n|# \w+:\n)", path.read_text("utf-8")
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
    found = scores(drive := long_drive(seed), by_fm(drive.scene))
    errors_m, radii_m = np.nan_to_num([found.error_m, found.radius_m], nan=NO_FIX_M)
    sigmas_m = radii_m / ELLIPSE_SIGMAS
    return np.mean(2 * np.log(sigmas_m) + (errors_m / sigmas_m) ** 2 / 2)


def loss(constant=None, factor=1.0):
    with get_context().Pool(maxtasksperchild=1) as pool:
        return np.mean(pool.starmap(_loss, [(seed, constant, factor) for seed in TUNING_SEEDS], 1))


if __name__ == "__main__":
    now = loss()
    for constant in (c for c in tuned() if not sys.argv[1:] or c.endswith(tuple(sys.argv[1:]))):
        gains = {1.0: 0.0} | {factor: now - loss(constant, factor) for factor in FACTORS}
        best = max(gains, key=gains.get)
        result = f"times {best} gains {gains[best]:.3f}" if any(gains.values()) else "unseen by these drives"
        print(f"{constant}: {result}", flush=True)
