"""Scenario files, the built-in scene, and the site file that goes with a scenario."""

from collections.abc import Iterable
from pathlib import Path

import msgspec
import numpy as np
from msgspec.structs import replace

from fmfix.files.site import check_site
from fmfix.files.text import read_toml
from fusion.site import DEFAULT_FLOOR_M, Find, Geometry, Place, Site, Station
from hardware.errors import InputError
from hardware.sim.programme import usual_pi
from hardware.sim.route import shifted
from hardware.sim.scenario import Broadcaster, GroundName, Listener, Scenario, Waypoint
from receiver.block import ROLES

ORIGIN = (30.1, -91.5)
CIRCLING = (
    Waypoint(at_s=0, speed_m_s=12, heading_deg=60),
    Waypoint(at_s=3600, speed_m_s=12, heading_deg=21_660),
)
TCXO_PPM = 2.0
TCXO_PPB, PLAIN_PPB = 0.3, 3.0  # guesses at the Allan deviations


def _dongles(reference: Place, mobile: Place, route: Iterable[Waypoint] = ()) -> tuple[Listener, Listener]:
    """Two plain crystals, still warming up, on hosts whose clocks differ."""
    return (
        Listener(
            lat=reference.lat,
            lon=reference.lon,
            height_m=reference.height_m,
            crystal_ppm=24,
            drift_ppm_s=0.004,
        ),
        Listener(
            lat=mobile.lat,
            lon=mobile.lon,
            height_m=mobile.height_m,
            crystal_ppm=-17,
            drift_ppm_s=-0.007,
            start_s=0.021,
            clock_error_s=0.009,
            route=tuple(route),
        ),
    )


def town(moving: bool) -> Scenario:
    """The towers of the published experiment, on four stations that need two tunings."""
    stations = []
    for k, (mhz, east_m, north_m) in enumerate(
        [(100.7, 0, 0), (100.9, 0, 72e3), (101.1, 72e3, 72e3), (103.3, 50e3, 0)], 1
    ):
        lat, lon = shifted(*ORIGIN, east_m, north_m)
        stations.append(Broadcaster(name=f"E{k}", frequency_mhz=mhz, lat=lat, lon=lon))
    places = Place(*shifted(*ORIGIN, 28e3, 40e3), 10.0), Place(*shifted(*ORIGIN, 40e3, 25e3), 10.0)
    reference, mobile = _dongles(*places, CIRCLING if moving else ())
    return Scenario(reference=reference, mobile=mobile, station=tuple(stations))


def on_ground(scenario: Scenario, ground: GroundName) -> Scenario:
    """Put the mobile in these surroundings and the reference on a roof, and let both crystals wander."""

    def placed(listener: Listener, name: GroundName) -> Listener:
        wander_ppb = listener.wander_ppb or (PLAIN_PPB if abs(listener.crystal_ppm) > TCXO_PPM else TCXO_PPB)
        return replace(listener, ground=name, wander_ppb=wander_ppb)

    home = scenario.reference.ground if scenario.reference.ground != "none" else "roof"
    reference = placed(scenario.reference, "none" if ground == "none" else home)
    return replace(scenario, reference=reference, mobile=placed(scenario.mobile, ground))


def with_checking_masts(scenario: Scenario) -> Scenario:
    """Two more for the built-in town, whose four cannot check each other well."""
    more = []
    for name, mhz, east_m, north_m in (("E5", 100.3, 75e3, 20e3), ("E6", 103.0, 5e3, 30e3)):
        lat, lon = shifted(*ORIGIN, east_m, north_m)
        more.append(Broadcaster(name=name, frequency_mhz=mhz, lat=lat, lon=lon))
    return replace(scenario, station=(*scenario.station, *more))


def with_rds(scenario: Scenario) -> Scenario:
    """Each stereo station that has no PI code gets one that is made from its name."""
    stations = (replace(s, pi=s.pi or usual_pi(s.name)) if s.stereo else s for s in scenario.station)
    return replace(scenario, station=tuple(stations))


def driving(scenario: Scenario) -> Scenario:
    return replace(scenario, mobile=replace(scenario.mobile, route=CIRCLING))


def hidden(name: str, frequency_mhz: float, near: Listener, number: int = 0) -> Broadcaster:
    lat, lon = shifted(near.lat, near.lon, 750 * np.cos(0.75 + 2 * number), 750 * np.sin(0.75 + 2 * number))
    return Broadcaster(name=name, frequency_mhz=frequency_mhz, lat=lat, lon=lon, height_m=40, find=True)


def hunting(scenario: Scenario) -> Scenario:
    """The mobile drives round a block, in which a transmitter hides unless the scene has one."""
    stations, taken_mhz = scenario.station, np.array([t.frequency_mhz for t in scenario.station])
    if not any(t.find for t in stations):
        near_mhz = np.round(taken_mhz[0] + np.arange(-10, 11) / 10, 1).clip(64, 108)
        clear_mhz = np.abs(near_mhz[:, None] - taken_mhz).min(axis=1).clip(0, 0.4)
        best = (clear_mhz - 0.01 * np.abs(near_mhz - np.median(taken_mhz))).argmax()
        stations += (hidden("pirate", float(near_mhz[best]), scenario.mobile),)
    corners = ((side, part) for side in range(80) for part in (0, 1))
    route = tuple(
        Waypoint(at_s=45 * side + 39 * part, speed_m_s=25, heading_deg=90 - 90 * side)
        for side, part in corners
    )
    return replace(scenario, station=stations, mobile=replace(scenario.mobile, route=route))


def scenario_of(site: Site, seed: int, echoes: bool = False) -> Scenario:
    """The mobile stands near the reference. Each delay is off by its bias_m and a draw from range_floor_m.

    Where it has none, a usual one stands in, unless `echoes` are simulated. What it seeks is hidden nearby.
    """
    usual_m = 0.0 if echoes else DEFAULT_FLOOR_M
    floor_m = usual_m if site.range_floor_m is None else site.range_floor_m
    covariance_m2 = Geometry(site).floor_covariance(floor_m)
    biases_m = np.random.default_rng(seed).multivariate_normal(
        [s.bias_m for s in site.stations], covariance_m2
    )
    lat, lon = shifted(site.reference.lat, site.reference.lon, 1500, -1000)
    reference, mobile = _dongles(site.reference, Place(lat, lon, site.mobile_height_m))
    stations = tuple(
        Broadcaster(
            name=s.name,
            frequency_mhz=s.frequency_hz / 1e6,
            lat=s.place.lat,
            lon=s.place.lon,
            height_m=s.place.height_m,
            delay_bias_m=round(float(bias_m), 2),
            pi=s.pi,
        )
        for s, bias_m in zip(site.stations, biases_m, strict=True)
    )
    stations += tuple(hidden(f.name, f.frequency_hz / 1e6, mobile, k) for k, f in enumerate(site.finds))
    return Scenario(
        reference=reference, mobile=mobile, station=stations, range_floor_m=floor_m or site.range_floor_m
    )


def site_of(scenario: Scenario) -> Site:
    """What its user would believe, errors and all."""
    stations = tuple(
        Station(
            t.name,
            float(round(t.frequency_mhz * 1e6)),
            Place(*shifted(t.lat, t.lon, *t.listed_off_m), t.height_m),
            pi=t.pi and t.pi.upper(),
        )
        for t in scenario.station
        if t.listed and not t.find
    )
    finds = tuple(Find(t.name, float(round(t.frequency_mhz * 1e6))) for t in scenario.station if t.find)
    base = scenario.reference
    floor_m = 0.0 if scenario.range_floor_m is None and not scenario.scattered else scenario.range_floor_m
    return Site(Place(base.lat, base.lon, base.height_m), stations, scenario.mobile.height_m, floor_m, finds)


def read_scenario(path: Path) -> Scenario:
    """What the file leaves out comes from the built-in scene."""
    content, built_in = read_toml(path), msgspec.to_builtins(town(moving=False))
    for role in ROLES:
        if isinstance(content.get(role), dict):
            content[role] = built_in[role] | content[role]
    try:
        scenario = msgspec.convert(built_in | content, Scenario, strict=False)
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: {error}; the keys of a scenario are in docs/simulator.md") from None
    check_site(path, site_of(scenario))
    return scenario


def scenario_text(scenario: Scenario) -> str:
    import tomlkit

    content = msgspec.json.decode(msgspec.json.encode(scenario))
    for role in ROLES:
        # A reader fills gaps from the built-in scene, so a default must be spelled out.
        content[role] = {
            key: getattr(getattr(scenario, role), key)
            for key in ("crystal_ppm", "drift_ppm_s", "start_s", "clock_error_s")
        } | content[role]
    return tomlkit.dumps({"version": scenario.version} | content)
