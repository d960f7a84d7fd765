"""What is beside a simulated mobile: a GPS that is sound, jammed or lied to, and the car's own speed."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from fusion.events import GpsReport, WheelSpeed
from hardware.sim.route import Route, shifted
from hardware.sim.scenario import Scenario

WANDER_M, WANDER_S = 2.5, 20.0  # a sound receiver's error on each axis, and how long it lasts
ECHO_M, ECHO_S, ECHO_EVERY_S = 40.0, 4, 120.0  # the most that a street adds, for how long, and how often
WHEEL_SIGMA, WHEEL_LATE_S, WHEEL_STEP_S = 0.02, (0.1, 0.35), 0.25  # its scale, its age, and its period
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


def simulated_speeds(scenario: Scenario, seconds: float) -> Iterator[WheelSpeed]:
    """As a diagnostic port gives them: in whole km/h, a little late, and off by the wear of the tyres."""
    rng, route = np.random.default_rng([scenario.seed, 32]), Route(scenario.mobile)
    scale, late_s = rng.normal(1, WHEEL_SIGMA), rng.uniform(*WHEEL_LATE_S)
    for at_s in np.arange(0, seconds + 1, WHEEL_STEP_S).tolist():
        speed_km_h = math.floor(3.6 * scale * math.hypot(*route.velocity_m_s(at_s - late_s)))
        yield WheelSpeed(utc_s=scenario.start_unix_s + at_s, speed_m_s=speed_km_h / 3.6)
