import csv
import os
import subprocess
import sys
from dataclasses import replace
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pymap3d import geodetic2enu

import fmfix
from fmfix.files.scenario import site_of
from fmfix.files.site import read_site
from testbed.outings import outing

ROOT = Path(__file__).parents[2]
ANCHORS = [("A", 0, 0), ("B", 10, 0), ("C", 10, 10), ("D", 0, 10)]
RANGES = [("tag", name, float(np.hypot(x - 3, y - 4))) for name, x, y in ANCHORS]


@pytest.fixture(scope="module")
def simulated():
    return fmfix.simulate(seconds=2, drive=True)


def test_a_simulation_in_memory_gives_the_fixes_of_its_files(cli, simulated, tmp_path):
    assert cli("simulate", tmp_path, "--seconds", 2, "--drive").code == 0
    held = list(fmfix.replay(*simulated[:3], truth=simulated.truth))
    filed = list(fmfix.replay(simulated.site, tmp_path / "reference", tmp_path / "mobile"))
    assert [replace(fix, error_m=None, true_lat=None, true_lon=None) for fix in held] == filed
    assert max(fix.error_m for fix in held) < 2


def test_an_array_and_a_file_of_it_give_the_same_fixes(tmp_path):
    places = [(-0.2, -0.2), (-0.2, 0.2), (0.2, 0.2), (0.2, -0.2)]
    stations = [fmfix.Station(f"S{k}", 98e6 + 3e5 * k, fmfix.Place(*p, 200)) for k, p in enumerate(places)]
    site, *pair, _ = fmfix.simulate(fmfix.Site(fmfix.Place(0, 0, 20), stations, range_floor_m=0), seconds=0.6)
    said = {"rate_hz": 2.4e6, "centre_hz": pair[0].centre_hz, "start_time": datetime(2026, 1, 1, tzinfo=UTC)}
    arrays = [((c.path - 127.5) @ [1, 1j]).astype(np.complex64) for c in pair]
    for k, array in enumerate(arrays):
        array.tofile(tmp_path / f"{k}.cf32")
    held = list(fmfix.replay(site, *(fmfix.Capture(array, **said) for array in arrays)))
    assert held == list(fmfix.replay(site, *(fmfix.Capture(tmp_path / f"{k}.cf32", **said) for k in (0, 1))))
    assert (held[0].lat, held[0].lon, held[0].height_m) == pytest.approx((-0.009044, 0.013475, 20), abs=5e-5)
    later = fmfix.Capture(np.roll(arrays[0], 12), **said)
    found = fmfix.tdoa(fmfix.Capture(arrays[0], **said), later, frequency_hz=98e6)
    assert abs(found.delay_s - 5e-6) < 4 * found.sigma_s < 1e-7


def test_observables_hold_their_equation_and_the_doppler_shift(cli, pair, tmp_path):
    table, spectra = tmp_path / "rows.csv", tmp_path / "profiles.npz"
    assert cli("replay", *pair, "--observables", table, "--profiles", spectra).code == 0
    rows, fix = pd.read_csv(table), list(fmfix.replay(*pair))[-1]
    assert (
        rows.range_difference_m.tolist() == pd.DataFrame(fmfix.observables(*pair)).range_difference_m.tolist()
    )
    last, home = rows[rows.elapsed_s == fix.elapsed_s], read_site(pair[0]).reference
    towers_m = last[["tower_east_m", "tower_north_m", "tower_up_m"]].to_numpy()
    lines_m = (
        np.array(geodetic2enu(fix.lat, fix.lon, fix.height_m, home.lat, home.lon, home.height_m)) - towers_m
    )
    ranges_m = np.linalg.norm(lines_m, axis=1)
    expected_m = ranges_m - np.linalg.norm(towers_m, axis=1) + last.clock_offset_m
    assert last.range_difference_m.tolist() == pytest.approx(expected_m.tolist(), abs=2)
    away_m_s = lines_m[:, :2] @ (fix.velocity_east_m_s, fix.velocity_north_m_s) / ranges_m
    assert last.doppler_hz.tolist() == pytest.approx((-away_m_s * last.frequency_hz / 3e8).tolist(), abs=0.3)
    saved = np.load(spectra)
    assert saved["power_db"].shape == (8, len(saved["delay_m"])) and saved["version"] == 1


def test_a_log_replays_with_a_place_as_its_truth():
    old = ROOT / "tests" / "release" / "aae2146"
    (fix,) = fmfix.replay(
        old / "site.toml", old / "server.log", truth=np.array([30.324855, -91.08408]), smooth=True
    )
    assert fix.error_m < 20


@pytest.mark.parametrize(
    ("anchors", "ranges"),
    [
        (ANCHORS, RANGES),
        (
            {name: point for name, *point in ANCHORS},
            [dict(zip(("a", "b", "range_m"), r, strict=True)) for r in RANGES],
        ),
        (pd.DataFrame(ANCHORS, columns=["id", "x", "y"]).set_index("id"), pd.DataFrame(RANGES)),
        (np.array([a[1:] for a in ANCHORS]), np.array([(9, k, r[2]) for k, r in enumerate(RANGES)])),
    ],
)
def test_a_network_takes_any_table(anchors, ranges):
    tag = fmfix.locate_network(anchors, ranges).nodes[-1]
    assert (tag.x, tag.y) == pytest.approx((3, 4), abs=1e-4)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda s: fmfix.replay(s.site, np.zeros(99_999, complex), s.mobile),
            "reference: an array does not say",
        ),
        (lambda s: fmfix.replay(s.site, s.reference, 7), "mobile is of type int"),
        (lambda s: fmfix.replay(None, s.reference, s.mobile), "site is of type NoneType"),
        (lambda s: fmfix.replay(replace(s.site, stations=[1, 2, 3]), s.reference, s.mobile), "wrong type"),
        (lambda s: fmfix.replay(*s[:3], start=np.array([99, 0])), "start = "),
        (lambda s: fmfix.replay(*s[:3], interval_s="1"), "interval_s is of type str"),
        (lambda s: fmfix.replay(*s[:3], smooth=True, track=False), "track=False"),
        (lambda s: fmfix.tdoa(s.reference, s.mobile), "frequency_hz"),
        (lambda s: fmfix.simulate(ground="moon"), "ground = 'moon'"),
        (lambda s: fmfix.locate_network(ANCHORS, 5), "ranges is of type int"),
    ],
)
def test_an_error_names_the_argument_and_no_flag(simulated, call, words):
    with pytest.raises(fmfix.InputError) as error:
        call(simulated)
    assert words in str(error.value) and " --" not in str(error.value)


def test_a_file_that_hides_one_of_our_packages_is_named(tmp_path):
    (tmp_path / "receiver.py").write_text("")
    for flags in (["-c", "import fmfix; fmfix.replay"], ["-m", "fmfix", "--version"]):
        done = subprocess.run(
            [sys.executable, *flags], cwd=tmp_path, capture_output=True, text=True, check=False
        )
        assert done.returncode and "receiver.py: hides fmfix's own package" in done.stderr


def test_the_tutorial_and_the_readme_run_from_a_wheel(tmp_path):
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "-q",
        "--no-deps",
        "--no-build-isolation",
        "--target",
        "lib",
        ROOT,
    ]
    subprocess.run(pip, cwd=tmp_path, check=True, capture_output=True)
    snippet = (ROOT / "README.md").read_text("utf-8").split("```python\n")[1].split("```")[0]
    (tmp_path / "readme.py").write_text(snippet + "print(fmfix.__file__)\n")
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "lib"), "MPLBACKEND": "agg"}
    said = [
        subprocess.check_output([sys.executable, script], cwd=tmp_path, env=environment, text=True)
        for script in ("readme.py", ROOT / "docs" / "tutorial.py")
    ]
    assert str(tmp_path / "lib") in said[0] and (tmp_path / "errors.png").stat().st_size > 10_000
    rows = list(csv.DictReader((tmp_path / "comparison.csv").read_text().splitlines()))
    assert [row["solver"] for row in rows] == ["your solver", "fmfix", "fmfix, smoothed"]
    assert all(int(row["fixes"]) >= 7 and float(row["median_m"]) < 60 for row in rows)
    assert (tmp_path / "comparison.png").stat().st_size > 10_000


def test_an_observable_that_serves_again_keeps_the_time_of_its_measurement(pair):
    rows = [row for row in fmfix.observables(*pair, interval_s=0.1) if row.measured_s is not None]
    assert rows and all(-0.01 < row.elapsed_s - row.measured_s < 0.1 for row in rows)
    site, *hopping, _ = fmfix.simulate(site_of(outing(1, "open", "stand", tunings=3)), seconds=3)
    rows = [
        row
        for row in fmfix.observables(site, *hopping, interval_s=0.1)
        if row.station == "S0" and row.measured_s
    ]
    again = [(a, b) for a, b in pairwise(rows) if b.elapsed_s - b.measured_s > 0.2]
    assert len(again) > 5 and all(b.measured_s == pytest.approx(a.measured_s, abs=0.002) for a, b in again)


def test_anyones_track_is_scored_as_our_own_is(simulated):
    fixes = list(fmfix.replay(*simulated[:3], truth=simulated.truth))
    table, ours = pd.DataFrame(fixes)[["time", "lat", "lon", "radius95_m"]], fmfix.summarize(fixes)
    for track in (
        table,
        table.to_dict("records"),
        table.to_numpy(),
        table.assign(time=pd.to_datetime(table.time)),
    ):
        assert fmfix.summarize(track, simulated.truth) == ours
    shifted = fmfix.summarize(table[["time", "lat", "lon"]].assign(lat=table.lat + 0.001), simulated.truth)
    assert (shifted.mean_north_m, shifted.within_radius) == (pytest.approx(111, abs=3), None)
    with pytest.raises(fmfix.InputError, match="truth is missing"):
        fmfix.summarize(table)


@pytest.mark.parametrize(("ground", "most_m"), [("none", 3), ("houses", 200)])
def test_the_observables_fit_the_true_ranges_and_shifts_that_simulate_writes(cli, tmp_path, ground, most_m):
    assert cli("simulate", tmp_path, "--seconds", 4, "--drive", "--ground", ground).code == 0
    truth = pd.read_csv(tmp_path / "true-ranges.csv")
    rows = pd.DataFrame(
        fmfix.observables(*(tmp_path / name for name in ("site.toml", "reference", "mobile")))
    )
    rows = pd.merge_asof(
        rows.dropna(), truth, "elapsed_s", by="station", direction="nearest", suffixes=("", "_true")
    )
    assert len(rows) >= 8
    assert (
        rows.range_difference_m - rows.clock_offset_m - rows.range_difference_m_true
    ).abs().median() < most_m
    assert ((rows.doppler_hz - rows.doppler_hz_true).abs() < 2.5 * rows.doppler_sigma_hz).mean() > 0.85
