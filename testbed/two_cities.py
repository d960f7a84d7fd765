"""Two references 100 km apart, each with its own towers, and the straight road between them."""

import numpy as np
from msgspec.structs import replace

from fmfix.car.notes import Setting, packed
from fmfix.car.references import BETTER, Membership, References
from fmfix.files.scenario import site_of
from hardware.sim.route import shifted
from hardware.sim.scenario import Broadcaster, Listener, Scenario, Waypoint

WEST, APART_M = (40.0, -100.0), 100e3
MASTS_M = ((-20e3, 3e3), (4e3, 25e3), (46e3, 19e3), (58e3, -14e3), (2e3, -24e3))  # of the western city


def place(east_m: float, north_m: float = 0.0) -> tuple[float, float]:
    return shifted(*WEST, east_m, north_m)


def heard_at_home(city: int) -> Scenario:
    """City 0 is the western one, and the other is its mirror image."""
    stations = []
    for side, first_mhz in enumerate((90.1, 100.1)):
        for k, (east_m, north_m) in enumerate(MASTS_M):
            lat, lon = place(APART_M - east_m if side else east_m, north_m)
            mhz = round(first_mhz + 0.4 * k, 1)
            stations.append(
                Broadcaster(name=f"S{mhz}", frequency_mhz=mhz, lat=lat, lon=lon, listed=side == city)
            )
    lat, lon = place(city * APART_M)
    home = Listener(lat=lat, lon=lon, crystal_ppm=20.0 - 50 * city)
    return Scenario(reference=home, mobile=replace(home, crystal_ppm=5.0), station=tuple(stations))


def on_the_way(east_m: float, speed_m_s: float) -> Scenario:
    scene, (lat, lon) = heard_at_home(0), place(east_m)
    route = (Waypoint(at_s=0.0, speed_m_s=speed_m_s, heading_deg=90.0),)
    return replace(scene, mobile=replace(scene.mobile, lat=lat, lon=lon, route=route))


def setting_of(city: int) -> bytes:
    return packed(Setting(site_of(heard_at_home(city)), 1.0))


def changes_over_m() -> float:
    """Where on the way the eastern reference becomes worth a change."""
    west, east = both = [Membership(lambda: None) for _ in range(2)]
    references = References(both)
    for city, membership in enumerate(both):
        membership.learn(setting_of(city))
    for east_m in np.arange(0.4 * APART_M, APART_M, 50.0):
        references.note_place(place(east_m))
        if BETTER * east.cost_m < west.cost_m:
            break
    return float(east_m)
