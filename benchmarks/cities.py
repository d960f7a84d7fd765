"""Made-up cities with the site that `plan` chooses for each, and seeded drives of five minutes in them."""

import re
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from benchmarks.kept import kept
from fmfix.files.scenario import on_ground, scenario_of
from fmfix.files.site import read_site
from fmfix.files.station_list import Record, read_list
from fmfix.simulator.scenes import with_band
from fmfix.simulator.streets import DISTRICT_M, drive_on, made_up_streets
from fusion.navigation.roads import RoadMap, road_map
from fusion.site import Ground, Place, Site
from hardware.sim.route import shifted
from hardware.sim.scenario import Scenario
from testbed.lists import CENTRE, made_up_list
from testbed.processes import FMFIX
from testbed.scenes import random_dongle

GROUNDS = ("open", "houses", "town", "street", "houses", "hills")
SECONDS = 300


@dataclass(frozen=True)
class City:
    site: Site
    records: list[Record]
    expected_m: dict[str, float]  # by `plan`, among houses: "driving" and "standing"


def planned(seed, near):
    with tempfile.TemporaryDirectory() as name:
        listing, site_path = Path(name, "city.csv"), Path(name, "site.toml")
        listing.write_text(made_up_list(seed))
        command = [*FMFIX, "plan", listing, "--near={},{}".format(*near), "--output", site_path]
        said = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        expected_m = {pace: float(re.search(rf"{pace} (\d+) m", said)[1]) for pace in ("driving", "standing")}
        return City(read_site(site_path), read_list(listing), expected_m)


@dataclass(frozen=True)
class Drive:
    scene: Scenario
    roads: RoadMap


def long_drive(seed, away_km=None, standing=False):
    """The reference is on a roof, or for one seed in five on a balcony. Five seeds in a row share a city."""
    rng, ground = np.random.default_rng([seed, 42]), GROUNDS[seed % len(GROUNDS)]
    city = kept(f"city-{seed // 5}", lambda: planned(seed // 5, CENTRE))
    away_m = 1e3 * (away_km or rng.uniform(1, 10)) * np.exp(2j * np.pi * rng.uniform())
    lat, lon = shifted(*CENTRE, away_m.real, away_m.imag)
    rural = ground in ("open", "hills")
    roads = road_map(made_up_streets(lat, lon, seed, 500.0 if rural else 140.0), Ground(Place(*CENTRE), 0.0))
    (lat, lon), route = drive_on(roads, lat, lon, SECONDS, rng, pace=1.6 if rural else 1.0)
    mobile = random_dongle(
        rng, 0, filter_tilt_ns=rng.uniform(-40, 40), route=() if standing else route, district_m=DISTRICT_M
    )
    reference = random_dongle(rng, 0, ground="roof" if seed % 5 else "balcony")
    scene = replace(
        scenario_of(city.site, seed, echoes=True),
        seed=seed,
        seconds=SECONDS,
        reference=replace(reference, lat=CENTRE[0], lon=CENTRE[1]),
        mobile=replace(mobile, lat=lat, lon=lon),
    )
    scene = with_band(on_ground(scene, ground), city.records)
    return Drive(replace(scene, station=tuple(s for s in scene.station if s.listed)), roads)
