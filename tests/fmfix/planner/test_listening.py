"""A scan beside a list, and doctor's verdict, in a small simulated city."""

import json
from dataclasses import replace as changed

import pytest
from msgspec.structs import replace

from fmfix.files.scenario import scenario_of, with_rds
from fmfix.files.site import read_site, site_text
from fmfix.files.station_list import read_list
from fmfix.simulator.scenes import with_band
from fusion.site import Place, Site, Station
from hardware.sim.route import shifted
from testbed.wrong_lists import with_pi_codes, write_scan

pytestmark = pytest.mark.xdist_group("listening")

NEAR = (48.0, 11.0)
MASTS_KM = (20, 18j, -22, -19j, 14 + 14j, -15 + 12j)
BAND_HZ = (95.9e6, 101e6)


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    """Twelve stations, two on each mast. S0 has closed, S1 is now another station, and 100.9 MHz is new."""
    folder, rows = tmp_path_factory.mktemp("city"), ["name,frequency_mhz,lat,lon,haat_m,erp_kw"]
    for k in range(12):
        lat, lon = shifted(*NEAR, 1e3 * MASTS_KM[k % 6].real, 1e3 * MASTS_KM[k % 6].imag)
        rows.append(f"S{k},{96.1 + 0.4 * k:.1f},{lat:.5f},{lon:.5f},100,2")
    (listing := folder / "list.csv").write_text(with_pi_codes("\n".join(rows)))
    _, second, *rest = records = read_list(listing)
    on_air = [
        changed(second, pi_codes=("ABCD",)),
        *rest,
        changed(rest[0], name="New", frequency_hz=100.9e6, pi_codes=()),
    ]
    stations = tuple(
        Station(r.name, r.frequency_hz, Place(r.lat, r.lon, 100), pi=r.pi_codes[0]) for r in records
    )
    site = Site(Place(*NEAR), stations)
    scene = with_rds(with_band(scenario_of(Site(site.reference, stations[2:]), 1, echoes=True), on_air))
    write_scan(scene, folder / "scan", 0.8, BAND_HZ)
    deaf = replace(scene, station=tuple(replace(s, snr_db=-20.0) for s in scene.station))
    write_scan(deaf, folder / "deaf", 0.1, BAND_HZ)
    (folder / "whole.toml").write_text(site_text(site, ""))
    (folder / "right.toml").write_text(site_text(Site(site.reference, stations[:1] + stations[2:]), ""))
    return folder


def wrong_entries(text):
    return [
        line.partition(".csv: ")[2] for line in text.splitlines() if "listed" in line and ", but " in line
    ]


def test_scan_shows_codes_and_names_and_the_three_wrong_entries(cli, city):
    result = cli(
        "scan", "--source", city / "scan", "--list", city / "list.csv", "--near", "48,11", "--format", "jsonl"
    )
    lines = {line["frequency_hz"]: line for line in map(json.loads, result.out.splitlines())}
    assert (lines[96.5e6]["pi"], lines[97.3e6]["name"]) == ("ABCD", "S3")
    silent, other, unlisted = wrong_entries(result.err)
    assert silent == '"S0" at 96.1 MHz is listed, but silent'
    assert other.startswith('"S1" at 96.5 MHz') and "PI ABCD" in other
    assert unlisted.startswith("100.9 MHz is on the air")


def test_a_plan_by_ear_drops_the_wrong_entries_and_keeps_what_it_could_not_hear(cli, city, tmp_path):
    listing = tmp_path / "list.csv"
    lat, lon = shifted(*NEAR, 9e3, -17e3)
    listing.write_text((city / "list.csv").read_text() + f"C0DE,Beyond,105.0,{lat},{lon},100,2\n")
    flags = ("--near", "48,11", "--stations", 11, "--output", tmp_path / "site.toml")
    assert len(wrong_entries(cli("plan", listing, "--scan", city / "scan", *flags).err)) == 3
    stations = {s.name: s.pi for s in read_site(tmp_path / "site.toml").stations}
    assert stations.keys() == {"Beyond", *(f"S{k}" for k in range(2, 12))}
    assert stations["Beyond"] == "C0DE" and all(stations.values())


def test_doctor_ends_with_one_verdict(cli, city):
    usable = cli("doctor", city / "right.toml", "--source", city / "scan")
    assert usable.code == 0 and "10 of 11 stations are usable, on 6 masts" in usable.out.splitlines()[-1]
    assert "note  S0" in usable.out and usable.out.count("ppm") == 1
    wrong = cli("doctor", city / "whole.toml", "--source", city / "scan")
    assert wrong.code == 1 and "FAIL  S1" in wrong.out and "its PI is ABCD" in wrong.out
    deaf = cli("doctor", city / "right.toml", "--source", city / "deaf")
    assert deaf.code == 1 and "no fix: 0 of 11" in deaf.out.splitlines()[-1]
    assert "ppm" not in deaf.out and "too strong" not in deaf.out
