"""Seeded trips of 16 s on whole bands, from `plan` through the samples to scored fixes.

Simulating is slow, so each trip's blocks are kept in the temporary folder, some 60 MB a trip.
"""

from dataclasses import dataclass
from itertools import product
from multiprocessing import Pool

import numpy as np
from msgspec.structs import replace

from benchmarks.cities import planned
from benchmarks.kept import digest, kept
from benchmarks.tables import show
from fmfix.files.scenario import on_ground, scenario_of, site_of
from fmfix.simulator.scenes import with_band
from fusion.engine import Settings
from hardware.sim.route import shifted
from hardware.sim.scenario import Scenario
from testbed.journeys import JOURNEY_GROUNDS, JOURNEY_PACES, in_traffic, kind_of
from testbed.lists import CENTRE
from testbed.outings import way
from testbed.scenes import random_dongle
from testbed.scoring import batches_of, live_and_smoothed, scored, speed_error_m_s, velocity_error_m_s

SEEDS = range(8040, 8100)
SECONDS = 16


@dataclass(frozen=True)
class Trip:
    ground: str
    pace: str
    scene: Scenario
    expected_m: float  # by `plan`, among houses


def _trip(seed):
    rng = np.random.default_rng([seed, 9])
    ground, pace, traffic = kind_of(seed)
    near = shifted(*CENTRE, *rng.uniform(-4e3, 4e3, 2))
    city = planned(seed, near)
    scene = scenario_of(city.site, seed, echoes=True)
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
    if traffic:
        scene = in_traffic(scene)
    expected_m = city.expected_m["standing" if pace == "stand" else "driving"]
    return ground, pace, with_band(on_ground(scene, ground), city.records), expected_m


def trip(seed):
    """A city, its plan, the surroundings, the dongles and the way are all drawn from the seed."""
    return Trip(*kept(f"plan-{seed}", lambda: _trip(seed)))


def blocks(scene):
    return kept(digest(scene), lambda: list(batches_of(scene, site_of(scene), Settings())))


def scores(scene, fixes):
    """One row for each epoch: error and radius, then error and bound of velocity and speed, and `checked`."""
    rows = [
        (
            *(scored(scene, fix).error_m, fix.radius95_m),
            *(velocity_error_m_s(scene, fix), fix.velocity95_m_s),
            *(speed_error_m_s(scene, fix), fix.speed95_m_s),
            fix.checked,
        )
        for fix in fixes
    ]
    return np.array(rows, float)


def live_and_smoothed_scores(scene):
    runs = live_and_smoothed(site_of(scene), (batch for batch in blocks(scene)))
    return [scores(scene, fixes) for fixes in runs]


def cells(runs):
    errors_m, radii_m, misses_m_s, bounds_m_s, speed_misses_m_s, speed_bounds_m_s, checked = np.concatenate(
        runs
    ).T
    fixed, known = np.isfinite(errors_m), np.isfinite(misses_m_s)
    return [
        *(
            f"{median_m:.0f}"
            for median_m in np.nanmedian(np.concatenate([r[len(r) // 2 :, :2] for r in runs]), axis=0)
        ),
        f"{fixed.mean():.1%}",
        f"{np.mean((errors_m < radii_m)[fixed]):.1%}",
        f"{np.nanmax(errors_m / radii_m):.2f}",
        f"{checked[fixed].mean():.0%}",
        f"{np.max((errors_m / radii_m)[checked == 1]):.2f}" if checked.any() else "",
        f"{np.mean((speed_misses_m_s < speed_bounds_m_s)[fixed]):.1%}",
        f"{known.mean():.0%}",
        f"{np.mean((misses_m_s < bounds_m_s)[known]):.1%}" if known.any() else "",
    ]


def main():
    with Pool() as pool:
        trips = pool.map(trip, SEEDS, 1)
        live, smoothed = zip(*pool.map(live_and_smoothed_scores, [t.scene for t in trips], 1), strict=True)
    rows = []
    for pace, ground in product(dict.fromkeys(JOURNEY_PACES), dict.fromkeys(JOURNEY_GROUNDS)):
        runs = [r for r, t in zip(live, trips, strict=True) if (t.pace, t.ground) == (pace, ground)]
        rows.append([f"{pace}, {ground}", len(runs), *cells(runs)])
    rows += [["**All**", len(live), *cells(live)], ["**All, with `--smooth`**", len(live), *cells(smoothed)]]
    factors = np.array(
        [
            np.nanmedian(r[len(r) // 2 :, 0]) / t.expected_m
            for r, t in zip(live, trips, strict=True)
            if t.ground == "houses"
        ]
    )
    whole = [np.nanmedian(np.concatenate(runs)[:, 0]) for runs in (live, smoothed)]
    note = (
        f"Over whole trips, first fixes included, the median error is {whole[0]:.0f} m live and"
        f" {whole[1]:.0f} m smoothed. Among houses, the error was within a factor of two of what "
        "`plan` expected in"
        f" {np.sum(np.abs(np.log2(factors)) < 1)} of {len(factors)} trips."
    )
    header = ["Trip", "Trips", "Error, m", "Radius, m", "Fixed", "Within radius", "Worst, in radii"]
    header += ["Checked", "Worst checked", "Speed within bound", "Velocity given", "Velocity within bound"]
    show(header, rows, note)


if __name__ == "__main__":
    main()
