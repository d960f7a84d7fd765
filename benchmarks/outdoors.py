"""Writes the tables of docs/accuracy.md that are measured among echoes. No seed here was used for tuning."""

import re
import subprocess
import tempfile
from dataclasses import replace as changed
from pathlib import Path

import msgspec
import numpy as np

from benchmarks.accuracy import errors_and_radii_m, in_parallel, under
from benchmarks.tables import main, publish
from fmfix.files.scenario import site_of
from fmfix.playback.replaying import fixes_of
from fmfix.simulator.outings import OUTING_GROUNDS, OUTING_PACES, city_list, outing, random_outing
from fmfix.simulator.processes import FMFIX
from fmfix.simulator.scoring import batches_of, scored, velocity_error_m_s
from fusion.engine import Engine, Settings
from fusion.fix import Fix
from fusion.position.locator import Tracking
from fusion.site import Geometry

OUTINGS, WORLDS = range(3000, 3060), range(4000, 4010)
PER_MAST = (1, 3, 5, 8)


def settled(runs):
    """The fixes of each run's second half."""
    return [fix for run in runs for fix in run[len(run) // 2 :]]


def medians(runs):
    return [f"{np.median(values):.0f}" for values in errors_and_radii_m(settled(runs))]


def shares(runs):
    fixes = [fix for run in runs for fix in run]
    errors_m, radii_m = errors_and_radii_m(fixes)
    return (
        f"{len(errors_m) / len(fixes):.1%}",
        f"{np.mean(errors_m < radii_m):.1%}",
        f"{(errors_m / radii_m).max():.2f}",
    )


def velocity(misses_m_s):
    misses_m_s = np.concatenate(misses_m_s)
    known = misses_m_s[np.isfinite(misses_m_s)]
    return f"{np.median(known):.1f} ({len(known) / len(misses_m_s):.0%})" if len(known) else "unknown"


def _velocity_errors_m_s(scene, fixes):
    return [velocity_error_m_s(scene, fix) for fix in settled([fixes])]


def _outing(seed):
    ground, pace, scene = random_outing(seed)
    tracked, alone = under(scene, [Settings(), Settings(tracking=Tracking(enabled=False))])
    return ground, pace, tracked, alone, _velocity_errors_m_s(scene, tracked)


def outings():
    results, rows = in_parallel(_outing, [(seed,) for seed in OUTINGS]), []
    kinds = [(ground, pace) for pace in dict.fromkeys(OUTING_PACES) for ground in OUTING_GROUNDS]
    for kind in (*kinds, None):
        _, _, tracked, alone, misses = zip(*(r for r in results if kind in (r[:2], None)), strict=True)
        title = f"{kind[1]}, {kind[0]}" if kind else "**All**"
        rows.append(
            [
                title,
                len(tracked),
                *medians(tracked),
                velocity(misses),
                *shares(tracked),
                " / ".join(medians(alone)),
                shares(alone)[1],
            ]
        )
    header = [
        "Outing",
        "Runs",
        "Error, m",
        "Radius, m",
        "Velocity error, m/s (known)",
        "Fixed",
        "Within radius",
        "Worst error / radius",
    ]
    publish(
        "accuracy.md",
        "outings",
        [*header, "`--no-track`: error / radius, m", "`--no-track`: within radius"],
        rows,
    )


def _standing(seed, ground):
    """One simulation of eight stations on each mast, replayed with fewer of them."""
    scene = outing(seed, ground, "stand", per_mast=8, masts=6, seconds=12)
    whole = site_of(scene)
    batches, runs = list(batches_of(scene, whole, Settings())), []
    for count in PER_MAST:
        kept = sorted(
            k
            for numbers in Geometry(whole).by_mast
            for k in np.random.default_rng(numbers).permutation(numbers)[:count]
        )
        site = changed(whole, stations=tuple(whole.stations[k] for k in kept))
        runs.append([scored(scene, fix) for fix in fixes_of(Engine(site, Settings()), (b for b in batches))])
    return runs


def masts():
    rows = []
    for ground in OUTING_GROUNDS:
        by_count = zip(*in_parallel(_standing, [(seed, ground) for seed in WORLDS]), strict=True)
        rows.append([ground, *(" / ".join([*medians(runs), shares(runs)[1]]) for runs in by_count)])
    publish("accuracy.md", "masts", ["Ground", *(f"{count} on each mast" for count in PER_MAST)], rows)


def _drive(seed, per_mast, tunings, dwell_s):
    scene = outing(seed, "houses", "drive", per_mast, 6, tunings, seconds=16)
    (fixes,) = under(scene, [Settings()], dwell_s)
    return fixes, _velocity_errors_m_s(scene, fixes)


def schedules():
    rows = []
    for per_mast, tunings, dwell_s in ((1, 1, 0.25), (1, 3, 0.25), (1, 3, 0.5), (1, 3, 1.0), (8, 8, 0.25)):
        runs, misses = zip(
            *in_parallel(_drive, [(seed, per_mast, tunings, dwell_s) for seed in WORLDS]), strict=True
        )
        rows.append(
            [
                6 * per_mast,
                tunings,
                dwell_s if tunings > 1 else "",
                *medians(runs),
                velocity(misses),
                *shares(runs)[:2],
            ]
        )
    header = [
        "Stations",
        "Tunings",
        "Dwell, s",
        "Error, m",
        "Radius, m",
        "Velocity error, m/s (known)",
        "Fixed",
        "Within radius",
    ]
    publish("accuracy.md", "schedules", header, rows)


def _command(*arguments):
    return subprocess.run([*FMFIX, *map(str, arguments)], capture_output=True, text=True, check=True)


def _planned(site, seed, drive):
    with tempfile.TemporaryDirectory() as name:
        _command(
            "simulate",
            name,
            "--site",
            site,
            "--ground",
            "houses",
            "--seed",
            seed,
            "--seconds",
            10,
            *["--drive"] * drive,
        )
        files = (Path(name, file) for file in ("site.toml", "reference", "mobile"))
        done = _command("replay", *files, "--truth", Path(name, "truth.gpx"), "--format", "jsonl")
    return [msgspec.json.decode(line, type=Fix) for line in done.stdout.splitlines()]


def plan():
    with tempfile.TemporaryDirectory() as name:
        listing, site = Path(name, "city.csv"), Path(name, "site.toml")
        listing.write_text(city_list(1, (35, -100)))
        said = _command("plan", listing, "--near", "35,-100", "--output", site).stderr.splitlines()[-1]
        rows = []
        for pace in ("standing", "driving"):
            runs = in_parallel(_planned, [(site, seed, pace == "driving") for seed in WORLDS])
            expected = re.search(pace + r" (\d+) m .*? radius (\d+)", said).groups()
            rows.append([pace, " / ".join(expected), " / ".join(medians(runs)), shares(runs)[1]])
    header = ["Mobile", "`plan` expects: error / radius, m", "Simulated: error / radius, m", "Within radius"]
    publish("accuracy.md", "plan", header, rows, f"It chose {said.partition('. ')[0]}.")


if __name__ == "__main__":
    main([schedules, outings, masts, plan])
