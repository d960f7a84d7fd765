"""What a first day out needs: a watched recording, the table of errors, and a piece to send back."""

import json
import shutil
import time
import zipfile
from collections import namedtuple

import pandas
import pytest
from msgspec.structs import replace

import fmfix
from fmfix.files.scenario import on_ground, read_scenario, town
from fmfix.files.truth import read_truth
from fmfix.planner import recording_monitor
from fmfix.simulator.pair import write_pair
from fusion.spoofing.trail import apart_m
from hardware.sim.route import Route
from testbed.scenes import route, with_mobile

pytestmark = pytest.mark.xdist_group("trial")


@pytest.fixture(scope="module")
def trip(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trip")
    turning = route((0, 20, 0), (2, 20, 0), (4, 8, 90), (6, 15, 90))
    write_pair(replace(with_mobile(town(moving=False), route=turning), seconds=8), folder)
    return [folder / name for name in ("site.toml", "reference", "mobile")]


def test_a_replay_against_the_truth_ends_with_the_table(cli, pair, tmp_path):
    lat, lon = 30.3249, -91.084
    result = cli("replay", *pair, "--truth", f"{lat},{lon}", "--output", tmp_path / "fixes.csv")
    rows, summary = (
        pandas.read_csv(tmp_path / "fixes.csv"),
        fmfix.summarize(fmfix.replay(*pair, truth=(lat, lon))),
    )
    assert (set(rows.true_lat), set(rows.true_lon)) == ({lat}, {lon})
    assert (summary.fixes, summary.within_radius) == (2, 0.0)
    assert (summary.median_m, summary.worst_m) == pytest.approx((rows.error_m.median(), rows.error_m.max()))
    assert summary.rms_m == pytest.approx((rows.error_m**2).mean() ** 0.5)
    assert summary.mean_north_m == pytest.approx(110_860 * (rows.lat.mean() - lat), rel=0.01)
    assert summary.mean_east_m == pytest.approx(96_170 * (rows.lon.mean() - lon), rel=0.01)
    assert f"Mean error east      {summary.mean_east_m:+.1f} m" in result.err


def test_a_logs_clock_that_is_off_is_named_and_can_be_applied(cli, trip, tmp_path):
    rows = pandas.DataFrame(fmfix.replay(*trip, interval_s=0.25, truth=trip[0].with_name("truth.gpx")))
    times = pandas.to_datetime(rows.time) + pandas.Timedelta(seconds=2)
    pandas.DataFrame({"time": times, "lat": rows.true_lat, "lon": rows.true_lon}).dropna().to_csv(
        log := tmp_path / "late.csv"
    )
    late = cli("replay", *trip, "--truth", log)
    assert float(late.err.rpartition("--truth-offset ")[2]) == pytest.approx(2.0, abs=0.15)
    assert "--truth-offset" not in cli("replay", *trip, "--truth", log, "--truth-offset", 2).err
    assert fmfix.summarize(fmfix.replay(*trip, truth=log, truth_offset_s=2)).median_m < 2


def test_from_and_to_choose_a_stretch_by_its_elapsed_time(cli, trip, refused):
    flags = ("--from", 3, "--to", 6, "--format", "jsonl", "--truth", trip[0].with_name("truth.gpx"))
    fixes = [json.loads(line) for line in cli("replay", *trip, *flags).out.splitlines()]
    assert [round(fix["elapsed_s"]) for fix in fixes] == [4, 5, 6]
    assert all(fix["error_m"] < fix["radius95_m"] + 0.5 for fix in fixes)
    assert "ends before --from 20" in cli("replay", *trip, "--from", 20).err
    assert "--from must lie before --to" in refused("replay", *trip, "--from", 5, "--to", 2)


def test_a_packed_piece_replays_to_its_own_fixes_elsewhere(cli, trip, tmp_path, monkeypatch):
    site = tmp_path / "site.toml"
    site.write_text("# the key is under the mat\n" + trip[0].read_text())
    flags = (
        "--from",
        2,
        "--to",
        5,
        "--truth",
        trip[0].with_name("truth.gpx"),
        "--output",
        tmp_path / "piece.zip",
    )
    assert "shows where the reference stands" in cli("pack", site, *trip[1:], *flags).err
    with zipfile.ZipFile(tmp_path / "piece.zip") as archive:
        archive.extractall(there := tmp_path / "elsewhere")
    monkeypatch.chdir(there)
    command = next(line for line in (there / "README.txt").read_text().splitlines() if "fmfix replay" in line)
    assert cli(*command.split()[1:]).out == (packed := (there / "fixes.jsonl").read_text())
    assert [json.loads(line)["status"] for line in packed.splitlines()] == ["ok"] * 3
    assert "under the mat" not in (there / "site.toml").read_text()
    assert "simulated" in (there / "README.txt").read_text()
    assert {"fmfix", "numpy", "python"} <= json.loads((there / "about.json").read_text())["versions"].keys()


def test_recorders_whose_clocks_differ_are_not_told_to_search_further(cli, tmp_path):
    write_pair(replace(with_mobile(town(moving=False), clock_error_s=1.25, start_s=0.0), seconds=3), tmp_path)
    result = cli("replay", *(tmp_path / name for name in ("site.toml", "reference", "mobile")))
    assert result.code == 1 and "by its own computer's clock" in result.err
    assert "--search" not in result.out + result.err


def test_record_warns_at_once_of_a_deaf_antenna_and_a_small_disk(cli, tmp_path, monkeypatch):
    scene = on_ground(town(moving=False), "none")
    write_pair(
        replace(scene, seconds=1, station=tuple(replace(s, snr_db=-30.0) for s in scene.station)), tmp_path
    )
    monkeypatch.setattr(shutil, "disk_usage", lambda path: namedtuple("Usage", "free")(72e9))
    err = cli(
        "record",
        tmp_path / "site.toml",
        tmp_path / "out",
        "--source",
        tmp_path / "mobile",
        "--seconds",
        86_400,
    ).err
    assert "needs 414.7 GB, but 72.0 GB are free, so it will end after 4.2 h" in err
    assert "only 0 of the 3 masts" in err and "0 of 4 stations heard" in err.splitlines()[-1]


def test_record_says_what_it_heard(cli, trip, tmp_path):
    err = cli("record", trip[0], tmp_path / "out", "--source", trip[2], "--seconds", 1).err
    assert "4 of 4 stations heard; 0.0% clipped; 0 samples lost" in err and "masts" not in err


def test_a_clock_that_was_never_set_is_noticed(monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 1e9)
    assert recording_monitor.clock_trouble().startswith("says")


def test_a_simulated_mobile_makes_the_turns_of_a_gps_log(cli, trip, tmp_path):
    logged = read_truth(str(log := trip[0].with_name("truth.gpx")))
    assert cli("simulate", tmp_path, "--route", log, "--seconds", 0.2).code == 0
    followed = Route(read_scenario(tmp_path / "scenario.toml").mobile).moved_m(7.0)
    east_m, north_m = apart_m((logged.lats[0], logged.lons[0]), (logged.lats[70], logged.lons[70]))
    assert abs(followed - complex(east_m, north_m)) < 5
