"""Seeded scenes that each have one fault."""

import numpy as np
from msgspec.structs import replace

from hardware.sim.scenario import Scenario, Waypoint
from testbed.scenes import random_dongle, route, tower, walls, with_mobile, with_station

FAULTS = (
    "mobile loses samples", "reference loses samples", "dead air", "off the air", "spur", "strong neighbour",
    "shared frequency", "shared mast", "towers in a line", "outside the towers", "three sites",
    "misplaced tower", "reflectors",
)  # fmt: skip


def _motion(rng: np.random.Generator) -> tuple[Waypoint, ...]:
    heading, speed = rng.uniform(0, 360), rng.uniform(8, 30)
    return [
        (),
        route((0, 1.4, heading), (2, 1.2, heading + 40), (4, 1.5, heading - 50)),
        route((0, speed, heading)),
        route(
            (0, speed, heading),
            (1, speed, heading),
            (3, speed - 7, heading + rng.uniform(-30, 30)),
            (5, speed - 4, heading),
        ),
    ][rng.integers(4)]


def random_scene(seed: int) -> tuple[str, Scenario]:
    """The fault's name and the scene: its geometry, levels, clocks and motion all drawn from the seed."""
    rng, fault = np.random.default_rng(seed), FAULTS[seed % len(FAULTS)]
    count = 3 if fault == "three sites" else int(rng.integers(5 if fault == "misplaced tower" else 4, 8))
    towers_km = rng.uniform(15, 45, count) * np.exp(
        2j * np.pi * (np.arange(count) + rng.uniform(0, 0.7, count)) / count
    )
    places_km = rng.uniform(1, 12, 2) * np.exp(2j * np.pi * rng.uniform(size=2))
    if fault == "towers in a line":
        towers_km = np.linspace(-40, 40, count) + 1j * rng.normal(0, rng.choice([0.05, 2]), count)
    elif fault == "outside the towers":
        places_km[1] *= rng.uniform(50, 90) / abs(places_km[1])
    elif fault == "shared mast":
        towers_km[1] = towers_km[0]
    channels = rng.permutation(5 if count < 6 and rng.uniform() < 0.5 else 9)[:count]
    level_db = rng.uniform(12, 34)
    towers = [
        tower(
            f"S{k}",
            round(98.1 + 0.4 * channel, 1),
            km.real,
            km.imag,
            snr_db=level_db + rng.uniform(-5, 5),
            programme=str(rng.choice(["music", "talk"])),
        )
        for k, (channel, km) in enumerate(zip(channels, towers_km, strict=True))
    ]
    mobile = random_dongle(
        rng,
        places_km[1],
        start_s=rng.uniform(0, 0.3),
        clock_error_s=rng.uniform(-0.04, 0.04),
        route=_motion(rng),
    )
    scene = Scenario(
        seconds=5, seed=seed, reference=random_dongle(rng, places_km[0]), mobile=mobile, station=tuple(towers)
    )
    return fault, _with_fault(scene, fault, rng)


def _with_fault(scene: Scenario, fault: str, rng: np.random.Generator) -> Scenario:
    first, when_s = scene.station[0], rng.uniform(0.5, 3.5)
    drops = ((when_s, int(10 ** rng.uniform(1, 5))),)
    stranger = tower(
        "stranger",
        first.frequency_mhz,
        *rng.uniform(-60, 60, 2),
        listed=False,
        snr_db=first.snr_db + rng.uniform(-15, 5),
    )
    if fault == "strong neighbour":
        stranger = replace(
            stranger, frequency_mhz=first.frequency_mhz + 0.2, snr_db=first.snr_db + rng.uniform(15, 30)
        )
    if fault in ("strong neighbour", "shared frequency"):
        return replace(scene, station=(*scene.station, stranger))
    if fault == "spur":
        spurs = ((first.frequency_mhz + rng.uniform(-0.08, 0.08), first.snr_db + rng.uniform(-10, 5)),)
        return replace(with_mobile(scene, spurs=spurs), reference=replace(scene.reference, spurs=spurs))
    if fault == "reflectors":
        return replace(scene, reflector=walls(rng, [t.name for t in scene.station]), range_floor_m=50.0)
    off_m = rng.uniform(500, 5000) * np.exp(2j * np.pi * rng.uniform())
    return {
        "mobile loses samples": with_mobile(scene, drops=drops),
        "reference loses samples": replace(scene, reference=replace(scene.reference, drops=drops)),
        "dead air": with_station(scene, 0, programme="silence"),
        "off the air": with_station(scene, 0, off_s=(when_s, 100.0)),
        "misplaced tower": with_station(scene, 0, listed_off_m=(float(off_m.real), float(off_m.imag))),
    }.get(fault, scene)
