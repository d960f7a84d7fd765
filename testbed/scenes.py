"""Parts from which simulated scenes are built."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace

from fmfix.files.scenario import ORIGIN, town
from hardware.sim.route import shifted
from hardware.sim.scenario import Broadcaster, Listener, Reflector, Scenario, Waypoint

RING_KM = [(5, 12), (1, 52), (33, 72), (71, 48), (63, 6), (37, -6)]
RING_MHZ = [98.1, 98.5, 98.9, 99.3, 99.6, 99.9]


def tower(name: str, mhz: float, east_km: float, north_km: float, **more: Any) -> Broadcaster:
    lat, lon = shifted(*ORIGIN, 1e3 * float(east_km), 1e3 * float(north_km))
    return Broadcaster(name=name, frequency_mhz=float(mhz), lat=lat, lon=lon, **more)


def at_km(listener: Listener, east_km: float, north_km: float) -> Listener:
    lat, lon = shifted(*ORIGIN, 1e3 * float(east_km), 1e3 * float(north_km))
    return replace(listener, lat=lat, lon=lon)


def ring(seconds: float = 3.0, **more: Any) -> Scenario:
    """Six towers, A to F, in one tuning."""
    towers = tuple(tower(n, mhz, *km) for n, mhz, km in zip("ABCDEF", RING_MHZ, RING_KM, strict=True))
    return replace(town(moving=False), station=towers, seconds=seconds, **more)


def with_station(scenario: Scenario, number: int, **changes: Any) -> Scenario:
    stations = list(scenario.station)
    stations[number] = replace(stations[number], **changes)
    return replace(scenario, station=tuple(stations))


def with_mobile(scenario: Scenario, **changes: Any) -> Scenario:
    return replace(scenario, mobile=replace(scenario.mobile, **changes))


def route(*points: tuple[float, float, float]) -> tuple[Waypoint, ...]:
    return tuple(Waypoint(at_s=float(t), speed_m_s=float(v), heading_deg=float(h)) for t, v, h in points)


def walls(rng: np.random.Generator, names: Sequence[str], amplitude: float = 0.4) -> tuple[Reflector, ...]:
    """One reflector for each station, 100 to 400 m from the mobile."""
    places = rng.uniform(100, 400, len(names)) * np.exp(2j * np.pi * rng.uniform(size=len(names)))
    return tuple(
        Reflector(
            east_m=float(p.real),
            north_m=float(p.imag),
            amplitude=rng.uniform(0.5, 1) * amplitude,
            stations=(name,),
        )
        for p, name in zip(places, names, strict=True)
    )


def biased_drive(seed: int, seconds: float = 60) -> Scenario:
    """A town drive with turns and a stop, in one tuning, with every delay up to 100 m off."""
    rng = np.random.default_rng(seed)
    turns = route(
        (0, 8, 0),
        (4, 15, 0),
        (9, 8, 90),
        (18, 20, 90),
        (25, 0, 90),
        (28, 0, 90),
        (33, 10, 0),
        (42, 22, -20),
        (50, 9, -150),
        (60, 14, -270),
    )
    scene = with_mobile(ring(seconds, seed=seed, range_floor_m=60), route=turns)
    return replace(
        scene, station=tuple(replace(t, delay_bias_m=rng.uniform(-100, 100)) for t in scene.station)
    )


def random_dongle(rng: np.random.Generator, place_km: complex, **more: Any) -> Listener:
    plain = rng.uniform() < 0.5
    listener = Listener(
        lat=0,
        lon=0,
        crystal_ppm=rng.uniform(-1, 1) * (50 if plain else 2),
        drift_ppm_s=rng.uniform(-1, 1) * (0.02 if plain else 0.002),
        **more,
    )
    return at_km(listener, place_km.real, place_km.imag)
