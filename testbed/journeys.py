"""Seeded journeys: both kinds of ground, every pace from standing to a train's, and passing traffic."""

import numpy as np
from msgspec.structs import replace

from hardware.sim.scenario import GroundName, Scenario, Vehicle

JOURNEY_GROUNDS: tuple[GroundName, ...] = ("open", "houses", "street", "town", "hills", "street")
JOURNEY_PACES = ("drive", "fast", "drive", "walk", "stand")


def kind_of(seed: int) -> tuple[GroundName, str, bool]:
    """The ground, the pace, and whether there is traffic. Sixty seeds in a row hold each mixture once."""
    return JOURNEY_GROUNDS[seed % 6], JOURNEY_PACES[seed // 6 % 5], bool(seed // 30 % 2)


def lorries(rng: np.random.Generator, seconds: float) -> tuple[Vehicle, ...]:
    """One every few seconds, each way along one road."""
    road_deg, times_s = rng.uniform(0, 360), np.arange(rng.uniform(0, 4), seconds, rng.uniform(3, 6))
    return tuple(
        Vehicle(
            at_s=float(at_s),
            heading_deg=road_deg + 180 * int(rng.integers(2)),
            speed_m_s=rng.uniform(6, 20),
            apart_m=rng.uniform(4, 12),
            amplitude=rng.uniform(0.05, 0.3),
        )
        for at_s in times_s
    )


def in_traffic(scene: Scenario) -> Scenario:
    """Lorries pass the mobile. On every other seed, one passes the reference too."""
    rng = np.random.default_rng([scene.seed, 12])
    vehicles = lorries(rng, scene.seconds)
    if rng.uniform() < 0.5:
        vehicles += (replace(vehicles[0], beside="reference", at_s=rng.uniform(0, scene.seconds)),)
    return replace(scene, vehicle=vehicles)
