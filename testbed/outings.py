"""Seeded drives, walks and stays in dense multipath."""

import numpy as np

from fmfix.files.scenario import on_ground
from hardware.sim.route import shifted
from hardware.sim.scenario import GroundName, Scenario, Waypoint
from testbed.scenes import random_dongle, route, tower

OUTING_GROUNDS: tuple[GroundName, ...] = ("open", "houses", "town", "hills")
OUTING_PACES = ("drive", "drive", "drive", "walk", "stand")


def way(rng: np.random.Generator, pace: str) -> tuple[Waypoint, ...]:
    """A drive has a turn, and one in three comes to a stop. A fast one is on a motorway or a railway."""
    heading, turn = rng.uniform(0, 360), rng.uniform(-100, 100)
    if pace == "fast":
        speed = rng.uniform(32, 70)
        return route((0, speed, heading), (20, speed, heading + turn / 4))
    if pace != "drive":
        return (
            route((0, 1.4, heading), (9, 1.3, heading), (11, 1.5, heading + turn)) if pace == "walk" else ()
        )
    speed, turn_s = rng.uniform(7, 28), rng.uniform(3, 9)
    last = 0 if rng.uniform() < 1 / 3 else rng.uniform(7, 25)
    corner = (turn_s + 4, min(speed, 9), heading + turn)
    return route((0, speed, heading), (turn_s, speed, heading), corner, (turn_s + 8, last, heading + turn))


def channels_mhz(rng: np.random.Generator, count: int, tunings: int) -> list[float]:
    """Frequencies that fill this many tunings evenly."""
    centres = rng.permutation(np.arange(89.0, 107.0, 2.4))[:tunings]
    offsets = [rng.permutation([-0.9, -0.6, -0.3, 0.3, 0.6, 0.9]) for _ in centres]
    return [round(centres[k % tunings] + offsets[k % tunings][k // tunings], 1) for k in range(count)]


def outing(
    seed: int,
    ground: GroundName,
    pace: str,
    per_mast: int = 1,
    masts: int | None = None,
    tunings: int | None = None,
    seconds: float = 20,
) -> Scenario:
    """Geometry, levels, tunings, crystals and way, all drawn from the seed. The reference is on a roof."""
    rng = np.random.default_rng([seed, 1])
    masts = masts or int(rng.integers(4, 8))
    count = masts * per_mast
    tunings = max(tunings or int(rng.integers(1, 4)), -(-count // 6))
    towers_km = rng.uniform(15, 45, masts) * np.exp(
        2j * np.pi * (np.arange(masts) + rng.uniform(0, 0.7, masts)) / masts
    )
    listed_off_m, levels_db = rng.normal(0, 12, (masts, 2)).tolist(), rng.uniform(20, 36, masts)
    towers = tuple(
        tower(
            f"S{k}",
            mhz,
            towers_km[mast].real,
            towers_km[mast].imag,
            snr_db=float(levels_db[mast] - rng.uniform(0, 4)),
            programme="talk" if rng.uniform() < 0.25 else "music",
            listed_off_m=tuple(listed_off_m[mast]),
        )
        for k, (mhz, mast) in enumerate(
            zip(channels_mhz(rng, count, tunings), rng.permutation(count) % masts, strict=True)
        )
    )
    home_km, start_km = rng.uniform(1, 10, 2) * np.exp(2j * np.pi * rng.uniform(size=2))
    mobile = random_dongle(
        rng,
        start_km,
        start_s=rng.uniform(0, 0.1),
        clock_error_s=rng.uniform(-0.02, 0.02),
        filter_tilt_ns=rng.uniform(-40, 40),
        drops=((rng.uniform(3, 15), int(10 ** rng.uniform(0, 4))),) * (rng.uniform() < 0.25),
        route=way(rng, pace),
    )
    return on_ground(
        Scenario(
            seconds=seconds, seed=seed, reference=random_dongle(rng, home_km), mobile=mobile, station=towers
        ),
        ground,
    )


def city_list(seed: int, centre: tuple[float, float], count: int = 60, masts: int = 6) -> str:
    """A made-up station list as CSV."""
    rng = np.random.default_rng(seed)
    places_m = rng.uniform(12e3, 30e3, masts) * np.exp(
        2j * np.pi * (np.arange(masts) + rng.uniform(0, 0.6, masts)) / masts
    )
    places = [shifted(*centre, place_m.real, place_m.imag) for place_m in places_m]
    channels_mhz = np.sort(rng.permutation(np.arange(87.7, 107.9, 0.3))[:count])
    rows = (
        f"C{k},{mhz:.1f},{places[mast][0]:.6f},{places[mast][1]:.6f},300,250,{rng.uniform(10, 50):.0f}\n"
        for k, (mhz, mast) in enumerate(zip(channels_mhz, rng.permutation(count) % masts, strict=True))
    )
    return "name,frequency_mhz,lat,lon,height_m,haat_m,erp_kw\n" + "".join(rows)
