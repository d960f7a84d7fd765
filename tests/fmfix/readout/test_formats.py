import csv
import io
import json
import re
from argparse import Namespace
from dataclasses import replace
from xml.etree import ElementTree

import gpxpy
import pynmea2
import pytest
from rich.console import Console

import fmfix
from fmfix.cli.groups.readouts import make_format
from fmfix.files.truth import read_truth
from fmfix.readout.formats import Csv, Nmea, TextTable
from fmfix.readout.nmea import Talker
from fmfix.readout.output import Output
from fmfix.readout.panel import LivePanel
from fmfix.readout.tracks import Gpx, Kml
from fusion.fix import Ellipse, Fix, GpsVerdict, withheld

HOSTILE = "<img src=x onerror=alert(1)>[red]\x1b[2J&"


@pytest.fixture(scope="module")
def fixes(pair):
    first, second = fmfix.replay(*pair)
    first = replace(first, stations=(replace(first.stations[0], name=HOSTILE), *first.stations[1:]))
    lost = fmfix.Fix(
        status="no_fix", reason="waiting, for now", mobile="mobile", time=second.time, elapsed_s=1.5
    )
    return [first, lost, second]


def unclosed(name, fixes, folder):
    """The file as a kill would leave it."""
    output = Output(
        make_format(
            Namespace(command="serve", format=name, output=folder / name, nmea_mobile=None, nmea_hdop_m=19),
            False,
        ),
        folder / name,
    )
    for fix in fixes:
        output.show(fix)
    text = (folder / name).read_text()
    output.close()
    assert (folder / name).read_text() == text
    return text


def test_gpx_has_a_new_segment_after_a_gap(fixes, tmp_path):
    (track,) = gpxpy.parse(unclosed("gpx", fixes, tmp_path)).tracks
    assert [[(p.latitude, p.longitude) for p in s.points] for s in track.segments] == [
        [(f.lat, f.lon)] for f in fixes[::2]
    ]
    assert track.segments[0].points[0].source.startswith("<img src=x onerror=alert(1)>")
    assert gpxpy.parse(unclosed("gpx", [], tmp_path)).tracks == []


def test_geojson_puts_longitude_first(fixes, tmp_path):
    geometries = [
        feature["geometry"] for feature in json.loads(unclosed("geojson", fixes, tmp_path))["features"]
    ]
    assert geometries[:2] == [{"type": "Point", "coordinates": [fixes[0].lon, fixes[0].lat]}, None]


def test_csv_keeps_a_formula_as_text_and_a_negative_number_as_a_number(fixes, tmp_path):
    rows = list(
        csv.DictReader(io.StringIO(unclosed("csv", [replace(f, mobile="=1+1") for f in fixes], tmp_path)))
    )
    assert (rows[0]["mobile"], float(rows[0]["lon"]), rows[1]["reason"]) == (
        "'=1+1",
        fixes[0].lon,
        "waiting, for now",
    )


@pytest.mark.parametrize(("lat", "lon"), [(-33.5, 151.25), (0.9999999999, -179.9999999999), (51.0, -0.001)])
def test_nmea_reads_back(fixes, lat, lon):
    gga, rmc, gst, gbs = (
        pynmea2.parse(line, check=True)
        for line in Talker().of_fix(replace(fixes[0], lat=lat, lon=lon)).split()
    )
    assert (gga.latitude, gga.longitude, rmc.latitude, rmc.longitude) == pytest.approx(
        (lat, lon) * 2, abs=2e-8
    )
    assert (rmc.spd_over_grnd, rmc.true_course) == pytest.approx((12 * 3600 / 1852, 60), abs=0.5)
    assert gst.std_dev_major == pytest.approx(fixes[0].ellipse.semi_major_m / 2.448, abs=0.01)
    assert float(gbs.lat_err) == pytest.approx(1.96 * gst.std_dev_latitude, abs=0.02)
    assert rmc.datetime.isoformat().startswith("2026-01-01T12:00:01")


def test_no_fix_is_an_invalid_nmea_fix_without_a_position(fixes):
    gga, rmc = (pynmea2.parse(line, check=True) for line in Talker().of_fix(fixes[1]).split())
    assert (gga.is_valid, rmc.is_valid, gga.lat, rmc.lat) == (False, False, "", "")


@pytest.mark.parametrize("name", ["gpx", "nmea"])
def test_a_phones_log_gives_the_truth_between_its_points(fixes, tmp_path, name):
    logged = [
        replace(fixes[0], lat=lat, lon=lon, time=time)
        for lat, lon, time in [(-10, 179.9, "2026-01-01T23:59:59Z"), (-11, -179.9, "2026-01-02T00:00:03Z")]
    ]
    unclosed(name, logged, tmp_path)
    truth = read_truth(str(tmp_path / name))
    assert truth.place(replace(fixes[0], time="2026-01-02T00:00:00Z")) == pytest.approx((-10.25, 179.95))
    assert truth.place(fixes[0]) is None


def test_the_panel_shows_names_as_text_and_what_it_waits_for(fixes):
    screen = io.StringIO()
    panel = LivePanel("fmfix", Console(file=screen, width=140))
    panel.show(fixes[0])
    panel.show(replace(fixes[1], mobile="bike"))
    panel.close()
    text = screen.getvalue()
    assert "<img src=x" in text and "\x1b" not in text
    assert all(
        words in text
        for words in (f"{fixes[0].lat:.6f}", "12.0 m/s", "heading 60", "ppm", "waiting, for now")
    )


def test_the_panel_fits_80_by_24_with_50_stations_and_forgets_a_mobile_that_never_came(fixes):
    screen, first = io.StringIO(), fixes[0]
    panel = LivePanel("fmfix", Console(file=screen, width=80, height=24))
    unmet = replace(first.receivers[1], link="not connected")
    panel.show(replace(fixes[1], receivers=(first.receivers[0], unmet)))
    stations = tuple(
        replace(first.stations[1], name=f"[red]A long name {k}", mast=f"M{k // 2}") for k in range(50)
    )
    panel.show(replace(first, mobile="car", lat=30.123456789, radius95_m=83.21, stations=stations))
    panel.close()
    lines = screen.getvalue().splitlines()
    assert len(lines) < 24 and max(map(len, lines)) == 80 and "waiting" not in screen.getvalue()
    assert "30.1235, " in lines[1] and "±83 m" in lines[1] and "more masts" in screen.getvalue()


@pytest.mark.parametrize("to_file", [False, True])
@pytest.mark.parametrize(("name", "track"), [("gpx", "trk"), ("kml", "MultiGeometry")])
def test_each_mobile_is_one_track(fixes, tmp_path, capsys, name, track, to_file):
    path = tmp_path / name if to_file else None
    output = Output(
        make_format(
            Namespace(command="serve", format=name, output=path, nmea_mobile=None, nmea_hdop_m=19), False
        ),
        path,
    )
    for k, mobile in enumerate(["car", HOSTILE] * 3):
        output.show(replace(fixes[0], mobile=mobile, lat=k + 0.5))
    output.close()
    tracks = ElementTree.fromstring(path.read_text() if path else capsys.readouterr().out).findall(
        f".//{{*}}{track}"
    )
    lats = [sorted(set(re.findall(r"\d\.500000000", ElementTree.tostring(t, "unicode")))) for t in tracks]
    assert [[float(lat) for lat in own] for own in lats] == [[0.5, 2.5, 4.5], [1.5, 3.5, 5.5]]


def test_an_unchecked_fix_says_so_and_a_speed_needs_no_heading():
    fix = Fix(
        status="ok",
        mobile="car",
        time="2026-01-01T12:00:00.000Z",
        elapsed_s=1.0,
        lat=50.0,
        lon=8.0,
        height_m=0.0,
        radius95_m=50.0,
        ellipse=Ellipse(semi_major_m=50.0, semi_minor_m=50.0, bearing_deg=0.0),
        speed_m_s=1852 / 360,
        speed95_m_s=2.0,
    )
    assert all("unchecked" in form.entry(fix) for form in (TextTable(False), Gpx(True)))
    rmc = pynmea2.parse(Nmea(Talker()).entry(fix).splitlines()[1])
    assert (rmc.spd_over_grnd, rmc.true_course, rmc.nav_status) == (10, None, "C")
    assert (
        dict(zip(*csv.reader((Csv.opening + Csv().entry(fix)).splitlines()), strict=True))["checked"]
        == "False"
    )


@pytest.mark.parametrize("kind", [Gpx, Kml])
def test_a_live_track_holds_whichever_place_leads(kind):
    fm = Fix(status="ok", mobile="car", time=None, elapsed_s=0, lat=10.0, lon=20.0)
    gps = GpsVerdict(state="unchecked", reason="", lat=30.0, lon=40.0, leader="gps")
    epochs = [replace(withheld(fm, "no link"), gps=gps)]
    epochs += [replace(fm, gps=replace(gps, leader=leader)) for leader in ("gps", "fm", None)]

    def latitudes(form):
        return [re.findall(r"\b([13]0)\.0{9}", form.entry(fix))[:1] for fix in epochs]

    assert latitudes(kind(True, live=True)) == [["30"], ["30"], ["10"], []]
    assert latitudes(kind(True)) == [[], ["10"], ["10"], ["10"]]
