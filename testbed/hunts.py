"""Seeded drives past hidden transmitters."""

import numpy as np
from msgspec.structs import replace

from fmfix.files.scenario import on_ground, town
from fusion.site import Ground, Place
from hardware.sim.route import Route, shifted
from hardware.sim.scenario import Broadcaster, GroundName, Scenario
from testbed.scenes import RING_KM, random_dongle, route, tower

SECONDS, SPEED_M_S, RATE_HZ = 60.0, 30.0, 1.8e6
KNOWN_MHZ, HIDDEN_MHZ = (98.0, 98.4, 98.8, 99.2), (98.2, 98.6, 99.0)
GROUNDS: tuple[GroundName, ...] = ("houses", "open", "town", "houses")
ASIDE_M = ((100.0, 500.0), (200.0, 900.0), (500.0, 12_000.0))  # from the middle of the drive


def hunt(seed: int, seconds: float = SECONDS) -> Scenario:
    """Four listed towers, and three hidden transmitters, near and far. Every third road is straight."""
    rng = np.random.default_rng([seed, 11])
    heading_deg, turn_deg = rng.uniform(0, 360), rng.choice([-1, 1]) * rng.uniform(60, 120) * (seed % 3 > 0)
    bend = ((seconds / 2 + step_s, SPEED_M_S, heading_deg + turn_deg * (step_s > 0)) for step_s in (-3, 3))
    mobile = random_dongle(
        rng, complex(*rng.uniform(25, 45, 2)), start_s=0.02, route=route((0, SPEED_M_S, heading_deg), *bend)
    )
    stations = [
        tower(name, mhz, *RING_KM[k], listed_off_m=tuple(rng.normal(0, 10, 2).tolist()))
        for name, mhz, k in zip("ABCD", KNOWN_MHZ, (0, 1, 3, 4), strict=True)
    ]
    middle = [float(axis[0]) for axis in Route(mobile).places(np.array([seconds / 2]))]
    for k, (mhz, aside_m) in enumerate(zip(HIDDEN_MHZ, ASIDE_M, strict=True)):
        place_m = np.exp(rng.uniform(*np.log(aside_m)) + 2j * np.pi * rng.uniform())
        lat, lon = shifted(middle[0], middle[1], place_m.real, place_m.imag)
        hidden = Broadcaster(name=f"X{k + 1}", frequency_mhz=mhz, lat=lat, lon=lon, height_m=40, find=True)
        stations.append(replace(hidden, snr_db=rng.uniform(18, 32), delay_bias_m=rng.normal(0, 60)))
    scene = replace(town(moving=False), seed=seed, seconds=seconds, rate_hz=RATE_HZ, station=tuple(stations))
    return on_ground(replace(scene, reference=random_dongle(rng, 28 + 40j), mobile=mobile), GROUNDS[seed % 4])


def road_distance_m(scene: Scenario, hidden: Broadcaster) -> float:
    road_m = Ground(Place(hidden.lat, hidden.lon), 0.0).point_m(
        *Route(scene.mobile).places(np.arange(scene.seconds))
    )
    return float(np.hypot(*road_m).min())
