"""Let the simulated mobile follow a GPS log, with its stops and turns."""

import numpy as np
from msgspec.structs import replace

from fmfix.files.leaps import stretches_of, without_strays
from fmfix.files.truth import Truth
from fusion.site import Ground, Place
from hardware.errors import InputError
from hardware.sim.scenario import Scenario, Waypoint

STEP_S = 1.0
STOPPED_M_S = 0.4  # a GPS that stands still wanders more slowly than this
FASTEST_M_S = 300.0
LONGEST_S = 86_400


def following(scenario: Scenario, log: Truth, name: str) -> Scenario:
    """The log's way is set down at the mobile's starting place, and begins at time zero."""
    if log.times_s is None or not 2 * STEP_S <= np.ptp(log.times_s) <= LONGEST_S:
        raise InputError(f"{name}: is no track of between 2 s and a day; give --route a GPS log of a journey")
    # With no FM fixes to say which side of a leap is true, the way ends at the first one.
    log = Truth.of_points(stretches_of(without_strays(name, stretches_of(log.points)))[0])
    if log.times_s is None or np.ptp(log.times_s) < 2 * STEP_S:
        raise InputError(f"{name}: leaps at its start; cut that part out of the log")
    track_m = Ground(Place(log.lats[0], log.lons[0]), 0.0).point_m(log.lats, log.lons)
    times_s = np.arange(0, np.ptp(log.times_s) + 1e-3, STEP_S)
    east_m_s, north_m_s = (
        np.gradient(np.interp(times_s, log.times_s - log.times_s[0], axis_m), STEP_S) for axis_m in track_m
    )
    speeds_m_s = np.hypot(east_m_s, north_m_s)
    if speeds_m_s.max() > FASTEST_M_S:
        raise InputError(
            f"{name}: leaps at {times_s[speeds_m_s.argmax()]:.0f} s; cut that part out of the log"
        )
    moving = speeds_m_s > STOPPED_M_S
    headings_deg = np.zeros(len(times_s))
    if moving.any():
        # A stop has no heading of its own.
        turned_deg = np.degrees(np.unwrap(np.arctan2(east_m_s, north_m_s)[moving]))
        headings_deg = np.interp(times_s, times_s[moving], turned_deg)
    rows = np.column_stack([times_s, speeds_m_s * moving, headings_deg]).round(2).tolist()
    route = tuple(Waypoint(at_s=at_s, speed_m_s=speed, heading_deg=heading) for at_s, speed, heading in rows)
    return replace(scenario, mobile=replace(scenario.mobile, route=route))
