"""A simulated GPS beside a simulated mobile: sound, jammed or lied to."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from fusion.events import GpsReport
from hardware.sim.route import Route, shifted
from hardware.sim.scenario import Scenario

WANDER_M, WANDER_S = 2.5, 20.0  # a sound receiver's error on each axis, and how long it lasts
ECHO_M, ECHO_S, ECHO_EVERY_S = 40.0, 4, 120.0  # the most that a street adds, for how long, and how often
JAMMED = "it has no fix; it is jammed"

# From a time and the true place to the place that the receiver is led to, or None where it is jammed.
# Places are metres from the start, with east as the real part and north as the imaginary.
Trouble = Callable[[float, complex], complex | None]


def sound(at_s: float, true_m: complex) -> complex:
    return true_m


def simulated_reports(
    scenario: Scenario, seconds: float, trouble: Trouble = sound, echoes: bool = False
) -> Iterator[GpsReport]:
    """One in each second. With `echoes`, the streets throw it off now and then."""
    rng, route, mobile = np.random.default_rng([scenario.seed, 30]), Route(scenario.mobile), scenario.mobile
    kept = math.exp(-1 / WANDER_S)
    error_m, echo_m, echo_until_s = WANDER_M * complex(*rng.normal(size=2)), 0j, 0
    for at_s in range(math.ceil(seconds) + 1):
        error_m = kept * error_m + WANDER_M * math.sqrt(1 - kept**2) * complex(*rng.normal(size=2))
        if echoes and rng.uniform() < 1 / ECHO_EVERY_S and at_s > echo_until_s:
            echo_m = rng.uniform(ECHO_M / 3, ECHO_M) * np.exp(2j * np.pi * rng.uniform())
            echo_until_s = at_s + int(rng.integers(1, ECHO_S + 1))
        utc_s = scenario.start_unix_s + at_s
        if (led_m := trouble(at_s, route.moved_m(at_s))) is None:
            yield GpsReport(utc_s=utc_s, trouble=JAMMED)
            continue
        shown_m = led_m + error_m + (echo_m if at_s < echo_until_s else 0)
        lat, lon = shifted(mobile.lat, mobile.lon, shown_m.real, shown_m.imag)
        yield GpsReport(utc_s=utc_s, own_utc_s=utc_s, lat=lat, lon=lon)
