"""Seeded drives of five minutes, by FM alone and on the roads. Writes their tables in docs/accuracy.md.

The channel measurements come straight from the simulator's rays (`testbed.channels`), since samples would
take hours. `samples` runs two of the drives both ways, to show what that leaves out.
"""

from multiprocessing import Pool
from time import process_time

import numpy as np
from msgspec.structs import replace

from benchmarks.cities import GROUNDS, long_drive
from benchmarks.tables import main, publish, show
from fmfix.files.scenario import site_of
from fmfix.simulator.sensors import simulated_speeds
from fusion.engine import Engine, Settings
from fusion.navigation.navigation import Navigation
from fusion.navigation.roads import place_m
from fusion.spoofing.monitor import GpsMonitor
from hardware.sim.route import Route
from testbed import scoring
from testbed.channels import Channels

TUNING_SEEDS, SCORED_SEEDS = range(24), range(100, 130)
SETTLED_S = 60
STANDING_S = 10
AWAY_KM, AWAY_SEEDS, AWAY_S = (5, 20, 45, 90), (103, 106, 109, 112), 90
JUNCTION_M = 8.0  # this near a junction, both roads are right
COLUMNS = ("time_s", "error_m", "radius_m", "checked", "speed_ratio", "speed_holds", "right_road")


def scores(drive, fixes):
    """A record for each epoch. What it does not give is not a number."""
    route, roads, rows = Route(drive.scene.mobile), drive.roads, []
    for fix in fixes:
        if fix.status != "ok":
            rows.append((fix.elapsed_s, *[np.nan] * (len(COLUMNS) - 1)))
            continue
        true_m, speed_m_s = (
            place_m(roads.ground, *route.place(fix.elapsed_s)),
            np.hypot(*route.velocity_m_s(fix.elapsed_s)),
        )
        is_right = False
        if fix.road:
            edges = roads.edges_near(true_m, JUNCTION_M)
            starts_m, steps_m = roads.lines_m(edges)
            apart_m = np.abs(
                starts_m + np.clip(((true_m - starts_m) / steps_m).real, 0, 1) * steps_m - true_m
            )
            is_right = fix.road.name in map(roads.name, roads.ways[edges[apart_m < JUNCTION_M]])
        error_m = abs(place_m(roads.ground, fix.lat, fix.lon) - true_m)
        ratio = fix.speed_m_s / speed_m_s if speed_m_s > 5 else np.nan
        holds = abs(fix.speed_m_s - speed_m_s) < fix.speed95_m_s
        rows.append((fix.elapsed_s, error_m, fix.radius95_m, fix.checked, ratio, holds, is_right))
    return np.rec.fromarrays(np.array(rows, float).T, names=COLUMNS)


def by_fm(scene, smooth=False):
    engine = Engine(site_of(scene), Settings(), smooth=smooth)
    live = [engine.locate(epoch).fix for epoch in Channels(scene).epochs()]
    return (live, list(engine.smoothed(live))) if smooth else live


def _navigation(drive, wheels):
    monitor = GpsMonitor()
    for speed in simulated_speeds(drive.scene, drive.scene.seconds) if wheels else ():
        monitor.add_speed(speed)
    return Navigation(monitor, drive.roads)


def _every_way(seed):
    drive, parked = long_drive(seed), long_drive(seed, standing=True)
    live, smoothed = by_fm(drive.scene, smooth=True)
    began_s = process_time()
    ways = {
        "map": _navigation(drive, False).navigated(live),
        "wheels": _navigation(drive, True).navigated(live),
    }
    core_share = (process_time() - began_s) / 2 / drive.scene.seconds
    ways |= {"live": live, "smoothed": smoothed, "best": _navigation(drive, True).smoothed(smoothed)}
    found = {name: scores(drive, fixes) for name, fixes in ways.items()}
    found["standing"] = scores(parked, by_fm(replace(parked.scene, seconds=STANDING_S)))
    return found | {"ground": drive.scene.mobile.ground, "core": core_share}


def _typical_m(runs, column, settled_s=SETTLED_S):
    return np.nanmedian(np.concatenate([run[column][run.time_s > settled_s] for run in runs]))


def _cells(runs, settled_s=SETTLED_S):
    every = np.concatenate(runs).view(np.recarray)
    fixed, radii = (
        every[np.isfinite(every.error_m)],
        [(run.error_m / run.radius_m)[np.isfinite(run.error_m)] for run in runs],
    )
    return [
        len(runs),
        f"{_typical_m(runs, 'error_m', settled_s):.1f}",
        f"{_typical_m(runs, 'radius_m', settled_s):.0f}",
        f"{len(fixed) / len(every):.1%}",
        f"{np.mean(fixed.error_m < fixed.radius_m):.1%}",
        sum(np.mean(each < 1) < 0.85 for each in radii if len(each)),
        f"{np.max(fixed.error_m / fixed.radius_m * fixed.checked):.2f}",
    ]


HEADER = [
    "Drives",
    "Error, m",
    "Radius, m",
    "Fixed",
    "Within radius",
    "Drives under 85 %",
    "Worst checked, radii",
]


def drives():
    with Pool() as pool:
        results = pool.map(_every_way, SCORED_SEEDS, 1)

    def runs(way, ground=None):
        return [result[way] for result in results if ground in (None, result["ground"])]

    def speed_cells(runs):
        every = np.concatenate(runs)
        ratios = every["speed_ratio"][np.isfinite(every["speed_ratio"])]
        return [f"{np.median(ratios):.2f}" if len(ratios) else "", f"{np.nanmean(every['speed_holds']):.0%}"]

    rows = [(ground, runs("live", ground), SETTLED_S) for ground in dict.fromkeys(GROUNDS)]
    rows += [("**All**", runs("live"), SETTLED_S), ("All, with `--smooth`", runs("smoothed"), SETTLED_S)]
    rows += [
        ("Standing", runs("standing"), STANDING_S / 2),
        ("Standing in town", runs("standing", "town"), STANDING_S / 2),
    ]
    table = [[title, *_cells(each, settled_s), *speed_cells(each)] for title, each, settled_s in rows]
    publish("accuracy.md", "drives", ["Ground", *HEADER, "Speed over true", "Speed within bound"], table)

    table = []
    titles = {
        "live": "FM alone",
        "map": "With the map",
        "wheels": "With the map and the speed",
        "best": "Both, and `--smooth`",
    }
    for way, title in titles.items():
        right = f"{np.nanmean(np.concatenate(runs(way))['right_road']):.0%}" if way != "live" else ""
        errors_m = [f"{_typical_m(runs(way, ground), 'error_m'):.1f}" for ground in ("houses", "town")]
        cells = _cells(runs(way))
        table.append([title, cells[1], *errors_m, cells[2], right, *cells[4:]])
    header = ["", "Error, m", "Among houses", "In town", "Radius, m", "On the right road", *HEADER[4:]]
    note = f"The road filter took {np.mean([result['core'] for result in results]):.1%} of a core."
    publish("accuracy.md", "roads", header, table, note)


def _away(away_km, seed):
    drive = long_drive(seed, away_km)
    return scores(drive, by_fm(replace(drive.scene, seconds=AWAY_S)))


def away():
    with Pool() as pool:
        table = [
            [km, *_cells(pool.starmap(_away, [(km, seed) for seed in AWAY_SEEDS], 1), AWAY_S / 3)[:5]]
            for km in AWAY_KM
        ]
    publish("accuracy.md", "away", ["From the reference, km", *HEADER[:5]], table)


def _both_ways(seed):
    drive = long_drive(seed)
    scene = replace(drive.scene, seconds=AWAY_S)
    ways = {"rays": by_fm(scene), "samples": scoring.run(scene)}
    return [
        [scene.mobile.ground, way, *_cells([scores(drive, fixes)], AWAY_S / 3)[1:5]]
        for way, fixes in ways.items()
    ]


def samples():
    with Pool() as pool:
        show(
            ["Ground", "From", *HEADER[1:5]],
            [row for rows in pool.map(_both_ways, SCORED_SEEDS[3:5]) for row in rows],
        )


if __name__ == "__main__":
    main([drives, away, samples])
