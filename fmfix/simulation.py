"""A scenario as two sources, and its truth."""

import numpy as np

from fmfix.files.scenario import site_of
from fmfix.files.truth import Truth
from hardware.sim.route import Route
from hardware.sim.scenario import Scenario
from hardware.sim.sources import SimulatedCapture
from receiver.schedule import DWELL_S, plan_schedule

TRUTH_STEP_S = 0.1  # a straight line over this is good to 5 mm in a hard turn


def capture_of(scenario: Scenario, role: str, dwell_s: float = DWELL_S) -> SimulatedCapture:
    schedule = plan_schedule(site_of(scenario).stations_hz, scenario.rate_hz)
    return SimulatedCapture(scenario, role, schedule.centres_hz, dwell_s)


def truth_of(scenario: Scenario, seconds: float, clock_error_s: float = 0.0) -> Truth:
    """`clock_error_s` is that of the host which dates the fixes."""
    route = Route(scenario.mobile)
    end_s = seconds + max(scenario.mobile.start_s, scenario.reference.start_s) + 2 * TRUTH_STEP_S
    times_s = np.arange(0, end_s, TRUTH_STEP_S)
    lats, lons = route.places(times_s)
    return Truth(scenario.start_unix_s + clock_error_s + times_s, lats, np.unwrap(lons, period=360))
