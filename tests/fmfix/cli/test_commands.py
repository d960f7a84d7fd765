import json
import subprocess
import sys

import numpy as np
import pytest
import sigmf
from msgspec.structs import replace

import fmfix
from fmfix.files.scenario import read_scenario, scenario_text, town
from fmfix.files.truth import read_truth
from fmfix.simulator.pair import write_pair
from testbed.scenes import ring, with_mobile


def test_the_shipped_pair_replays_to_its_truth(pair):
    truth = read_truth(str(pair[0].with_name("truth.gpx")))
    fixes = [truth.scored(fix) for fix in fmfix.replay(*pair)]
    assert [fix.error_m < fix.radius95_m < 1 for fix in fixes] == [True, True]
    assert sum(path.stat().st_size for path in pair[0].parent.iterdir()) < 8e6
    assert "SYNTHETIC" in sigmf.fromfile(str(pair[1])).get_global_field("core:description")


def test_the_json_line_holds_the_fixed_fields(cli, pair):
    fix = json.loads(cli("replay", *pair, "--format", "jsonl").out.splitlines()[0])
    assert (fix["status"], fix["mobile"], fix["time"], fix["elapsed_s"], fix["height_m"]) == (
        "ok",
        "mobile",
        "2026-01-01T12:00:01.000Z",
        1,
        10,
    )
    assert (fix["velocity_east_m_s"], fix["velocity_north_m_s"]) == pytest.approx(
        (12 * 0.75**0.5, 6), abs=0.2
    )
    assert {
        "name",
        "tdoa_ns",
        "sigma_ns",
        "used",
        "reason",
        "snr_db",
        "sir_db",
        "residual_m",
        "echo_spread_m",
        "mast",
    } == set(fix["stations"][0])


def test_an_output_never_replaces_an_input(refused, pair, tmp_path):
    (site := tmp_path / "site.toml").write_text(pair[0].read_text())
    assert "destroy" in refused("replay", site, *pair[1:], "--output", site)
    assert "--force" in refused("simulate", tmp_path)
    assert site.read_text() == pair[0].read_text()


def test_help_loads_no_numerical_library():
    code = (
        "import sys, fmfix.cli; fmfix.cli.make_parser().format_help(); print({'numpy', 'scipy', 'rtlsdr',"
        " 'zmq'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_scenario_file_reads_back(tmp_path):
    scene = with_mobile(town(moving=True), crystal_ppm=0.0, drops=((1.5, 94),))
    (tmp_path / "scene.toml").write_text(scenario_text(scene))
    assert read_scenario(tmp_path / "scene.toml") == scene


def test_calibration_takes_out_filters_that_differ_by_100_ns(cli, tmp_path):
    away = with_mobile(ring(3), filter_tilt_ns=100)
    write_pair(away, tmp_path / "away")
    write_pair(
        replace(with_mobile(away, lat=away.reference.lat, lon=away.reference.lon), seed=1),
        tmp_path / "beside",
    )
    site = tmp_path / "away/site.toml"
    site.write_text(site.read_text().replace('"B"', '"B"  # on the hill'))

    def errors_m():
        truth = read_truth(str(tmp_path / "away/truth.gpx"))
        return [
            truth.scored(fix).error_m or np.inf
            for fix in fmfix.replay(site, tmp_path / "away/reference", tmp_path / "away/mobile")
        ]

    assert min(errors_m()) > 4
    before = site.read_text()
    assert "--at" in cli("calibrate", site, tmp_path / "away/reference", tmp_path / "away/mobile").err
    assert site.read_text() == before
    assert cli("calibrate", site, tmp_path / "beside/reference", tmp_path / "beside/mobile").code == 0
    assert max(errors_m()) < 2
    assert "# on the hill" in site.read_text()


def test_tdoa_finds_a_fraction_of_a_sample_despite_a_spur(cli, pair, tmp_path):
    wide = (np.fromfile(pair[1].with_suffix(".sigmf-data"), np.uint8, 2 * 819_200) - 127.5).view(complex)
    bins, rate_hz, rng = np.r_[0:100_000, -100_000:0], 250e3, np.random.default_rng(0)
    spectrum, times_s = np.fft.fft(wide)[bins + 240_000], np.arange(200_000) / rate_hz
    for name, delay_s, offset_hz in (("a", 0, 0), ("b", 13.37e-6, 1234)):
        signal = np.fft.ifft(spectrum * np.exp(-2j * np.pi * bins * 1.25 * delay_s)) * np.exp(
            2j * np.pi * offset_hz * times_s
        )
        signal = (
            signal / signal.std()
            + 0.3 * np.exp(-2j * np.pi * 60e3 * times_s)
            + rng.normal(0, 0.05, (200_000, 2)) @ [1, 1j]
        )
        np.save(tmp_path / f"{name}_101.3MHz_250ksps.npy", signal)
    result = json.loads(
        cli("tdoa", *sorted(tmp_path.glob("*.npy")), "--format", "jsonl", "--plot", tmp_path / "fit.png").out
    )
    assert abs(result["delay_ns"] - 13_370) < 3 * result["sigma_ns"] < 25
    assert abs(result["clock_rate_ppm"]) < 0.05 and result["coherence"] > 0.7
    assert (tmp_path / "fit.png").stat().st_size > 10_000


def test_a_receiver_refuses_a_recording_of_the_other_role(cli, refused, tmp_path):
    cli("simulate", tmp_path, "--seconds", 0.2)
    assert "mirrored" in refused("receive", "mobile", "--source", tmp_path / "reference.sigmf-meta")
