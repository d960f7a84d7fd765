"""Long seeded drives with few stations, which are quick enough to simulate for minutes."""

import numpy as np
from msgspec.structs import replace

from hardware.sim.route import shifted
from hardware.sim.scenario import GroundName, Scenario, Waypoint
from testbed.outings import outing
from testbed.scenes import route

RATE_HZ = 1.6e6  # the least that holds six stations in one tuning
CHANNELS_MHZ = (98.4, 98.6, 98.8, 99.2, 99.4, 99.6)


def streets(rng: np.random.Generator, seconds: float) -> tuple[Waypoint, ...]:
    """Straight stretches between corners. At one corner in four the car stops and waits."""
    at_s, heading = 0.0, rng.uniform(0, 360)
    points = [(at_s, rng.uniform(8, 20), heading)]
    while at_s < seconds:
        speed, cruise_s = rng.uniform(8, 25), rng.uniform(5, 30)
        points += [(at_s + 6, speed, heading), (at_s + 6 + cruise_s, speed, heading)]
        at_s += 12 + cruise_s
        if rng.uniform() < 0.25:
            wait_s = rng.uniform(3, 20)
            points += [(at_s, 0.0, heading), (at_s + wait_s, 0.0, heading)]
            at_s += wait_s + 3
        points.append((at_s, 6.0, heading))
        at_s, heading = at_s + 4, heading + rng.choice([-90, -40, 40, 90])
        points.append((at_s, 6.0, heading))
    return route(*((float(t), float(speed), float(heading)) for t, speed, heading in points))


def drive(seed: int, number: int, ground: GroundName, seconds: float) -> Scenario:
    """Six masts with one station each. The drives of one seed share their towers and their reference."""
    scene = outing(seed, ground, "drive", masts=6, tunings=1, seconds=seconds)
    stations = tuple(
        replace(s, frequency_mhz=mhz) for s, mhz in zip(scene.station, CHANNELS_MHZ, strict=True)
    )
    rng = np.random.default_rng([seed, number, 31])
    lat, lon = shifted(scene.mobile.lat, scene.mobile.lon, *rng.uniform(-3e3, 3e3, 2))
    mobile = replace(scene.mobile, lat=lat, lon=lon, route=streets(rng, seconds))
    return replace(scene, rate_hz=RATE_HZ, station=stations, mobile=mobile)
