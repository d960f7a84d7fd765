"""A station's separate paths to a receiver: direct, or by a wall, a vehicle, a booster or a relay."""

from collections.abc import Iterator

import numpy as np

from hardware.sim.route import Route, ecef_m, shifted
from hardware.sim.scenario import Booster, Broadcaster, Reflector, Scenario, Tunnel

RADIO_SPEED_M_S = 299_792_458.0 / 1.000315
VEHICLE_REACH_M = 150.0  # further away, a vehicle's echo is left out
PORTAL_S = 0.5  # over which a tunnel takes the signal
TUNNEL_DB = 100.0

Path = tuple[float, np.ndarray]  # its amplitude, and its length at each time


class Paths:
    def __init__(self, scenario: Scenario, role: str) -> None:
        self._listener = scenario.mobile if role == "mobile" else scenario.reference
        self._route = Route(self._listener)
        self._vehicles = [vehicle for vehicle in scenario.vehicle if vehicle.beside == role]
        # The rest stand along the mobile's way, and the reference hears none of them.
        self._walls, self._boosters, self._tunnels = (
            (scenario.reflector, scenario.booster, scenario.tunnel) if role == "mobile" else ((), (), ())
        )
        self._start_m = self._ecef_m(0j)
        things: list[Reflector | Booster] = [*self._walls, *self._boosters]
        self._places_m = {thing: self._ecef_m(complex(thing.east_m, thing.north_m)) for thing in things}
        self._times_s = self._here_m = np.zeros(0)
        self._passing: list[tuple[float, np.ndarray]] = []

    def _ecef_m(self, from_start_m: complex) -> np.ndarray:
        start = self._listener
        return ecef_m(*shifted(start.lat, start.lon, from_start_m.real, from_start_m.imag), start.height_m)

    def move_to(self, times_s: np.ndarray) -> None:
        """Choose the times for which `of` gives lengths."""
        self._times_s = times_s
        self._here_m = np.array([self._route.ecef_m(at_s) for at_s in times_s])
        self._passing = []
        for vehicle in self._vehicles:
            ahead = 1j * np.exp(-1j * np.radians(vehicle.heading_deg))
            along_m = vehicle.speed_m_s * (times_s - vehicle.at_s)
            places_m = self._route.moved_m(vehicle.at_s) + ahead * (along_m + 1j * vehicle.apart_m)
            apart_m = abs(places_m[0] - self._route.moved_m(times_s[0]))
            if apart_m < VEHICLE_REACH_M:
                amplitude = vehicle.amplitude * vehicle.apart_m / max(apart_m, vehicle.apart_m)
                self._passing.append((amplitude, np.array([self._ecef_m(place_m) for place_m in places_m])))

    def _inside(self, tunnel: Tunnel) -> float:
        """From 0 outside to 1 well inside."""
        at_s = self._times_s[0]
        return float(np.clip(min(at_s - tunnel.from_s, tunnel.to_s - at_s) / PORTAL_S, 0, 1))

    def of(self, station: Broadcaster, tower_m: np.ndarray) -> Iterator[Path]:
        """The direct path comes first."""
        passed = 10 ** (-TUNNEL_DB / 20 * max(map(self._inside, self._tunnels), default=0.0))
        for amplitude, lengths_m in self._in_the_open(station, tower_m):
            yield passed * amplitude, lengths_m
        for tunnel in self._tunnels:
            if tunnel.aerial_m is not None and (inside := self._inside(tunnel)):
                portal_m = self._route.moved_m(tunnel.from_s)
                aerial_m = self._ecef_m(portal_m + complex(*tunnel.aerial_m))
                cable_m = np.hypot(*tunnel.aerial_m) + self._onward_m(self._ecef_m(portal_m))
                yield inside * tunnel.amplitude, np.linalg.norm(aerial_m - tower_m) + cable_m

    def _onward_m(self, place_m: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self._here_m - place_m, axis=1)

    def _in_the_open(self, station: Broadcaster, tower_m: np.ndarray) -> Iterator[Path]:
        yield 1.0, self._onward_m(tower_m)
        for wall in self._walls:
            if not wall.stations or station.name in wall.stations:
                wall_m = self._places_m[wall]
                yield wall.amplitude, np.linalg.norm(wall_m - tower_m) + self._onward_m(wall_m)
        for booster in self._boosters:
            if station.name in booster.stations:
                aerial_m = self._places_m[booster]
                at_start_m = (
                    np.linalg.norm(self._start_m - tower_m) + 1e-6 * booster.late_us * RADIO_SPEED_M_S
                )
                since_start_m = self._onward_m(aerial_m) - np.linalg.norm(self._start_m - aerial_m)
                yield 10 ** (booster.level_db / 20), at_start_m + since_start_m
        if station.echoes:
            for amplitude, vehicle_m in self._passing:
                yield amplitude, np.linalg.norm(vehicle_m - tower_m, axis=1) + self._onward_m(vehicle_m)
