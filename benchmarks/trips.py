"""Seeded trips on whole bands, from `plan` to scored fixes. Writes their tables in docs/accuracy.md.

Simulating is slow, so each trip's blocks are kept in the temporary folder, some 60 MB a trip.
"""

import hashlib
import pickle
import re
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np
from msgspec.structs import replace

from fmfix.files.scenario import on_ground, scenario_of, site_of
from fmfix.files.site import read_site
from fmfix.files.station_list import read_list
from fmfix.playback.replaying import fixes_of
from fmfix.simulator.city import CENTRE, made_up_list, with_band
from fmfix.simulator.outings import OUTING_GROUNDS, OUTING_PACES, way
from fmfix.simulator.processes import FMFIX
from fmfix.simulator.scenes import random_dongle
from fmfix.simulator.scoring import batches_of, scored, velocity_error_m_s
from fusion.engine import Engine, Settings
from hardware.sim.route import shifted
from hardware.sim.scenario import Scenario

TUNING_SEEDS, SCORED_SEEDS = range(100, 120), range(5000, 5060)
SECONDS = 16
KEPT = Path(tempfile.gettempdir()) / "fmfix-trips"


@dataclass(frozen=True)
class Trip:
    ground: str
    pace: str
    scene: Scenario
    expected_m: float  # by `plan`, among houses


def _kept(name, make):
    KEPT.mkdir(mode=0o700, exist_ok=True)
    if not (path := KEPT / name).exists():
        path.with_suffix(".part").write_bytes(pickle.dumps(make()))
        path.with_suffix(".part").replace(path)
    return pickle.loads(path.read_bytes())


def _trip(seed):
    rng, ground, pace = (
        np.random.default_rng([seed, 9]),
        OUTING_GROUNDS[seed % 4],
        OUTING_PACES[seed // 4 % 5],
    )
    near = shifted(*CENTRE, *rng.uniform(-4e3, 4e3, 2))
    with tempfile.TemporaryDirectory() as name:
        listing, site_path = Path(name, "city.csv"), Path(name, "site.toml")
        listing.write_text(made_up_list(seed))
        command = [*FMFIX, "plan", listing, "--near={},{}".format(*near), "--output", site_path]
        said = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        records, scene = read_list(listing), scenario_of(read_site(site_path), seed, echoes=True)
    away_m = rng.uniform(1e3, 8e3) * np.exp(2j * np.pi * rng.uniform())
    lat, lon = shifted(*near, away_m.real, away_m.imag)
    mobile = random_dongle(
        rng,
        0,
        start_s=rng.uniform(0, 0.1),
        clock_error_s=rng.uniform(-0.02, 0.02),
        filter_tilt_ns=rng.uniform(-40, 40),
        drops=((rng.uniform(3, 12), int(10 ** rng.uniform(0, 4))),) * (rng.uniform() < 0.25),
        route=way(rng, pace),
    )
    reference = replace(random_dongle(rng, 0), lat=near[0], lon=near[1])
    scene = replace(
        scene, seed=seed, seconds=SECONDS, reference=reference, mobile=replace(mobile, lat=lat, lon=lon)
    )
    expected_m = float(re.search(("standing" if pace == "stand" else "driving") + r" (\d+) m", said)[1])
    return Trip(ground, pace, with_band(on_ground(scene, ground), records), expected_m)


def trip(seed):
    """A city, its plan, the surroundings, the dongles and the way are all drawn from the seed."""
    return _kept(f"trip-{seed}", lambda: _trip(seed))


def blocks(scene):
    name = hashlib.sha256(msgspec.json.encode(scene)).hexdigest()[:16]
    return _kept(name, lambda: list(batches_of(scene, site_of(scene), Settings())))


def run(scene, settings=None):
    """One row for each epoch: error and radius in metres, and the velocity's error and bound."""
    fixes = fixes_of(Engine(site_of(scene), settings or Settings()), (batch for batch in blocks(scene)))
    rows = [
        (scored(scene, f).error_m, f.radius95_m, velocity_error_m_s(scene, f), f.velocity95_m_s)
        for f in fixes
    ]
    return np.array(rows, float)
