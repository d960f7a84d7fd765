"""The fmfix command on a host whose clock is wrong, and is set anew every few seconds.

Only the simulated air keeps the true time. The first argument seeds the steps.
"""

import random
import sys
import time
from types import SimpleNamespace

from fmfix.cli import main
from hardware.sim import sources

STEP_EVERY_S = 2.3
ERRORS_S = (-4e7, -86_400, -3600, -40, 0, 40, 3600)

if __name__ == "__main__":
    true_time, began_s = time.time, time.perf_counter()
    errors_s = random.Random(sys.argv[1]).choices(ERRORS_S, k=1000)
    sources.time = SimpleNamespace(**vars(time))
    time.time = lambda: true_time() + errors_s[int((time.perf_counter() - began_s) / STEP_EVERY_S)]
    sys.exit(main(sys.argv[2:]))
