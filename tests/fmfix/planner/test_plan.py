import json
import re
from pathlib import Path

import pytest

import fmfix.files
from fmfix.files.scenario import read_scenario
from fmfix.files.site import read_site
from fmfix.files.station_list import read_list
from fmfix.files.truth import distance_m
from fusion.site import Geometry
from hardware.sim.route import shifted
from receiver.schedule import plan_schedule
from testbed.lists import made_up_list
from testbed.outings import city_list

NEAR = (35.0, -100.0)


def record(call, mhz, east_km, north_km, service="FM", status="LIC", kw=20):
    lat, lon = shifted(*NEAR, 1e3 * east_km, 1e3 * north_km)
    place = [
        side + f" |{abs(d) // 1:.0f} |{abs(d) * 60 % 60 // 1:.0f} |{abs(d) * 3600 % 60:.2f}"
        for side, d in (("N", lat), ("W", lon))
    ]
    fields = [
        call,
        f"{mhz}  MHz",
        service,
        "250",
        "ND",
        "-",
        "C",
        "-",
        status,
        "TOWN",
        "TX",
        "US",
        "-",
        f"{kw}. kW",
        "0. kW",
        "200.0",
        "0.0",
        "1",
        *place,
    ]
    return (
        "|"
        + " |".join(
            [
                *fields,
                'THE "BEST" RADIO',
                "0.00 km",
                "0.00 mi",
                "0.00 deg",
                "900. m",
                "0.0 m",
                "-",
                "-",
                "-",
                "90. m",
                "7",
            ]
        )
        + " |\n"
    )


GOOD = [
    ("KA", 98.1, -25, -20),
    ("KB", 98.5, -22, 24),
    ("KC", 98.9, 2, 31),
    ("KD", 99.3, 29, 9),
    ("KE", 99.6, 20, -26),
    ("KF", 99.9, -3, -33),
]
UNFIT = [
    ("KMAST", 97.9, -25, -20), ("KAPP", 97.1, 9, 9, "FM", "APP"), ("KAUX", 96.1, -9, 9, "FS"),
    ("KFAR", 95.1, 250, 0),     ("KTWIN", 94.1, 15, 0), ("KTWO", 94.1, -15, 0),
    ("KMAIN", 93.1, 0, 20), ("KMAIN1", 93.1, 2, -3, "FB", "LIC", 1),
]  # fmt: skip


@pytest.fixture
def listing(tmp_path):
    (tmp_path / "fcc.txt").write_text("".join(record(*r) for r in GOOD + UNFIT))
    return tmp_path / "fcc.txt"


def planned(cli, listing, *flags):
    result = cli("plan", listing, "--near", "35,-100", *flags)
    assert result.code == 0, result.err
    listing.with_name("site.toml").write_text(result.out)
    return read_site(listing.with_name("site.toml")), result.err


def test_it_takes_licensed_main_antennas_one_to_a_frequency(cli, listing):
    site, report = planned(cli, listing, "--plot", listing.with_name("map.png"))
    assert {s.name for s in site.stations} <= {"KMAST", *(name for name, *_ in GOOD)}
    assert re.search("[67] stations on 6 masts in [12] tuning", report)
    assert (site.reference.height_m, site.stations[0].place.height_m) == (700, 900)
    assert listing.with_name("map.png").read_bytes()[1:4] == b"PNG"
    assert cli("plan", listing, "--near", "35,-100", "--stations", 8).code == 1


def test_it_takes_the_whole_band_for_standing_and_few_tunings_for_driving(cli, tmp_path):
    (listing := tmp_path / "city.csv").write_text(city_list(0, NEAR))
    (standing, report), (driving, _) = (
        planned(cli, listing, "--use", use) for use in ("standing", "driving")
    )
    tunings = [len(plan_schedule(site.stations_hz, 2.4e6).centres_hz) for site in (standing, driving)]
    assert len(standing.stations) >= 40 and len(Geometry(standing).by_mast) == 6
    assert tunings[1] <= 5 and tunings[0] >= 7
    few, sparse = planned(cli, listing, "--stations", 6)
    assert len(few.stations) == 6 and len(Geometry(few).by_mast) >= 5
    errors_m = [float(re.search(r"standing (\d+) m", text)[1]) for text in (report, sparse)]
    assert errors_m[1] > 3 * errors_m[0] and "driving" in report


def test_a_scan_drops_a_silent_station_and_notes_the_others_codes(cli, listing):
    out = listing.with_name("out")
    heard, _ = planned(cli, listing, "--stations", 4)
    cli("simulate", out, "--site", listing.with_name("site.toml"), "--seconds", 0.4)
    scanned, report = planned(cli, listing, "--scan", out / "reference.sigmf-meta")
    codes = {station.name: station.pi for station in scanned.stations}
    assert all(codes[station.name] for station in heard.stations)
    assert '"KA" at 98.1 MHz is listed, but silent' in report and "KA" not in codes


def test_an_old_datum_moves_the_towers_by_tens_of_metres(cli, listing):
    plain, moved = (
        next(s.place for s in planned(cli, listing, *flags)[0].stations if s.name == "KB")
        for flags in ((), ("--datum", "NAD27"))
    )
    assert 25 < distance_m((plain.lat, plain.lon), (moved.lat, moved.lon)) < 50 and moved.lon < plain.lon


def test_it_says_where_the_towers_give_no_position(cli, listing):
    at_sea = cli("plan", listing, "--near", "35,-40")
    assert (at_sea.code, at_sea.out) == (1, "") and "nothing is in range" in at_sea.err
    listing.write_text("".join(record(f"K{k}", 98 + k / 2, 12 * k - 30, 0) for k in range(6)))
    assert "cannot give a position" in cli("plan", listing, "--near", "35,-100").err


def ring_with(tmp_path, *rows):
    """Six good stations, and more with their power, place and pattern's loss toward the east."""
    rows = [*((name, mhz, 20, east, north, 0) for name, mhz, east, north in GOOD), *rows]
    lines = ["name,frequency,erp_kw,lat,lon,haat_m," + ",".join(map(str, range(0, 360, 10)))]
    for name, mhz, kw, east_km, north_km, loss_db in rows:
        pattern = (loss_db * (0 < bearing < 180) for bearing in range(0, 360, 10))
        lines.append(
            ",".join(map(str, (name, mhz, kw, *shifted(*NEAR, 1e3 * east_km, 1e3 * north_km), 200, *pattern)))
        )
    (tmp_path / "list.csv").write_text("\n".join(lines))
    return tmp_path / "list.csv"


@pytest.mark.parametrize(("loss_db", "chosen"), [(0, True), (30, False)])
def test_a_station_that_beams_away_is_left_out(cli, tmp_path, loss_db, chosen):
    site, _ = planned(cli, ring_with(tmp_path, ("West", 99.1, 3, -35, 0, loss_db)))
    assert ("West" in {s.name for s in site.stations}) == chosen


def test_a_giant_in_their_tuning_makes_the_place_poorly_served(cli, tmp_path):
    calm, loud = (
        planned(cli, ring_with(tmp_path, *more))[1] for more in ((), [("Giant", 99.1, 100, 2, 0, 0)])
    )
    assert "poorly served" in loud and "poorly served" not in calm


def test_the_example_list_goes_from_a_plan_to_a_scored_replay_of_its_whole_band(cli, tmp_path):
    assert read_list(Path("example")) and (
        Path(fmfix.files.__file__).parent / "made-up-city.csv"
    ).read_text() == made_up_list(0)
    site, out = tmp_path / "site.toml", tmp_path / "out"
    assert cli("plan", "example", "--near", "35,-100", "--stations", 10, "--output", site).code == 0
    cli("simulate", out, "--site", site, "--list", "example", "--ground", "open", "--drive", "--seconds", 3)
    assert sum(not t.listed for t in read_scenario(out / "scenario.toml").station) > 50
    said = cli(
        "replay", site, out / "reference", out / "mobile", "--truth", out / "truth.gpx", "--format", "jsonl"
    )
    last = json.loads(said.out.splitlines()[-1])
    assert last["error_m"] < last["radius95_m"] < 200


def test_a_giant_that_drowns_the_other_masts_is_named_and_they_are_not_called_out_of_range(cli, listing):
    small = [
        (name, 89.0 + 3 * k, 2 * east, 2 * north, "FM", "LIC", 1)
        for k, (name, _, east, north) in enumerate(GOOD)
    ]
    giants = [(f"KG{k}", 89.6 + 3 * k, 0, 1, "FM", "LIC", 200) for k in range(len(GOOD))]
    giants += [(f"KH{k}", 88.4 + 3 * k, 0, 1, "FM", "LIC", 200) for k in range(len(GOOD))]
    listing.write_text("".join(record(*r) for r in small + giants))
    site, report = planned(cli, listing)
    assert len(Geometry(site).by_mast) >= 4 and "drowned by a giant" in report


@pytest.mark.parametrize("form", ["csv", "gpx", "geojson", "kml"])
def test_a_route_that_leaves_the_towers_is_told_from_where_on_it_has_no_backup(cli, listing, form):
    way = [shifted(*NEAR, east_m, 0) for east_m in (0, 20e3, 144e3)]
    texts = {
        "csv": "Longitude;Latitude\n" + "".join(f"{lon};{lat}\n" for lat, lon in way),
        "gpx": "<gpx><rte>"
        + "".join(f'<rtept lat="{lat}" lon="{lon}"/>' for lat, lon in way)
        + "</rte></gpx>",
        "geojson": json.dumps({"type": "LineString", "coordinates": [place[::-1] for place in way]}),
        "kml": "<kml><LineString><coordinates>"
        + " ".join(f"{lon},{lat},0" for lat, lon in way)
        + "</coordinates></LineString></kml>",
    }
    (route := listing.with_name(f"way.{form}")).write_text(texts[form])
    _, report = planned(cli, listing, "--route", route)
    assert 30 < int(re.search(r"144 km there is no backup from km (\d+) to km 144", report)[1]) < 80
    assert re.search(r"\[#+\+*\.+\]", report)


def test_an_update_keeps_the_reference_the_comments_and_the_bias_of_a_tower_that_has_not_moved(cli, listing):
    listing.write_text("".join(record(*r) for r in GOOD))
    planned(cli, listing, "--stations", 6)
    path = listing.with_name("site.toml")
    text = re.sub(r"(?m)^lat = .*", "lat = 35.00123  # roof", path.read_text(), count=1)
    for name in ("KA", "KB"):
        text = text.replace(
            f'"{name}"\n', f'"{name}"\n# {name} is on the hill\nbias_m = 12.0\nbias_sigma_m = 5.0\n'
        )
    path.write_text(text)
    listing.write_text("".join(record(*r) for r in (GOOD[0], ("KB", 98.5, -20, 24), *GOOD[2:])))
    result = cli("plan", listing, "--update", path, "--stations", 6)
    site = read_site(path)
    assert site.reference.lat == 35.00123 and '"KB" is listed at another place' in result.err
    assert {s.name: s.bias_m for s in site.stations if s.bias_m} == {"KA": 12.0}
    assert all(words in path.read_text() for words in ("# roof", "KA is on the hill", "KB is on the hill"))
    assert [former.read_text() for former in path.parent.glob("site.*Z.toml")] == [text]
