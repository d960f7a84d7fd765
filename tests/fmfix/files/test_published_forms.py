"""Lists, logs and ranges in the forms that regulators, phones and radios give them. All are made up."""

import gzip
import json
import sys
import tarfile
import zipfile
from datetime import UTC, datetime

import numpy as np
import openpyxl
import pytest

import fmfix
from fmfix.files.gps_log import read_track
from fmfix.files.station_list import read_list
from fmfix.files.truth import read_truth, stretches_of, without_strays
from fmfix.planner.candidates import on_air

NOON_S = datetime(2026, 3, 1, 12, tzinfo=UTC).timestamp()
TRACK = [(NOON_S + k, 48 + k * 1e-4, 11.5) for k in range(6)]
POLISH = "Status;Data pozwolenia/decyzji;Program;Identyfikator;F [MHz];Dł. geogr.;Sz. geogr.;Układ wsp.\n"


def saved(folder, text, name="file"):
    (folder / name).write_text(text, "utf-8")
    return folder / name


@pytest.mark.parametrize("later", ["02.05.2024", "45414", "2 May 2024", "May 2, 2024"])
def test_of_a_permit_and_its_later_decisions_only_the_latest_holds(tmp_path, later):
    rows = (
        "Dec."
        f" zmieniająca;{later};A;1;98,1;20,5;51,5;WGS84\nPozwolenie;30.11.2020;A;1;98,1;20,4;51,4;WGS84\n"
        "Pozwolenie;2020-01-01;B;2;99,1;20,1;51,1;WGS84\nUchylenie;2022-01-01;B;2;99,1;20,1;51,1;WGS84\n"
    )
    assert [(r.name, r.lat) for r in on_air(read_list(saved(tmp_path, POLISH + rows)))] == [("A", 51.5)]


def test_a_row_on_another_datum_is_moved_or_named(tmp_path, monkeypatch, caplog):
    path = saved(tmp_path, POLISH + "Pozwolenie;2020-01-01;A;1;98,1;20;51;1942\n")
    assert (read_list(path)[0].lon - 20) * 70e3 == pytest.approx(-120, abs=15)
    monkeypatch.setitem(sys.modules, "pyproj", None)
    assert read_list(path)[0].lon == 20 and "datum 1942" in caplog.text


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "call_sign\tLatitude\tLongitude\tsite_alt\thgt_agl\tfrq_assign\terp_h_w\nA\t46.5\t8\t900\t40\t98.1\t2000",
            (46.5, 8, 940, 2),
        ),
        (
            "Frequency (MHz)\tTransmission power (ERP)\tLongitude (EUREF-FIN)\tLatitude"
            " (EUREF-FIN)\n98.1\t300\t25E1500\t62N3000",
            (62.5, 25.25, None, 0.3),
        ),
    ],
)
def test_swiss_and_finnish_headings(tmp_path, text, expected):
    (r,) = read_list(saved(tmp_path, text))
    assert (r.lat, r.lon, r.height_m, r.erp_kw) == expected


@pytest.mark.parametrize("form", ["{}", "{}.0"])
def test_an_antennas_pattern_is_read_from_the_columns_that_bearings_head(tmp_path, form):
    bearings = ",".join(form.format(deg) for deg in range(0, 360, 10))
    losses = ",".join("17" if 90 <= deg < 180 else "0" for deg in range(0, 360, 10))
    text = f"Station,Frequency,In-Use ERP/VP,{bearings},Lat,Long\nA,98.1,4,{losses},53,-2\n"
    assert read_list(saved(tmp_path, text))[0].pattern_db == (0,) * 9 + (17,) * 9 + (0,) * 18


@pytest.mark.parametrize("zipped", [False, True])
def test_a_workbook_is_read_from_its_fm_sheet_and_its_lack_of_ground_heights_is_said(cli, tmp_path, zipped):
    book, path = openpyxl.Workbook(), tmp_path / "list.xlsx"
    heading = ["Callsign", "Frequency(MHz)", "Antenna Height (m)", "Maximum ERP (W)", "Latitude", "Longitude"]
    places = [(-0.15, -0.15), (-0.15, 0.15), (0.15, 0.15), (0.15, -0.15)]
    for title, first_mhz in (("TV", 64.0), ("FM", 98.0)):
        (sheet := book.create_sheet(title)).append(heading)
        for k, (lat, lon) in enumerate(places):
            sheet.append([f"{title}{k}", first_mhz + 0.4 * k, 90, 30_000, lat - 30, lon + 140])
    book.save(path)
    if zipped:
        with zipfile.ZipFile(tmp_path / "list.zip", "w") as archive:
            archive.write(path, "data/list.xlsx")
    result = cli("plan", path.with_suffix(".zip") if zipped else path, "--near=-30,140")
    assert (
        result.out.count('name = "FM') == 4
        and "no ground heights" in result.out
        and "no ground heights" in result.err
    )


def iso(at_s):
    return f"{datetime.fromtimestamp(at_s, UTC):%Y-%m-%dT%H:%M:%SZ}"


def each(form):
    return "\n".join(form(*point) for point in TRACK) + "\n"


GPX = each(lambda t, lat, lon: f'<trkpt lat="{lat}" lon="{lon}"><time>{iso(t)}</time></trkpt>')
STRAY = f'<trkpt lat="48.01" lon="11.5"><time>{iso(NOON_S + 5)}</time><src>network</src></trkpt>'
LOGS = {
    "marked cell tower": f"<gpx><trk>{GPX}{STRAY}</trk></gpx>",
    "torn": f'<gpx><trk>{GPX}<trkpt lat="48',
    "kml": "<kml><Track>"
    + each(lambda t, *_: f"<when>{iso(t)}</when>")
    + each(lambda _, lat, lon: f"<coord>{lon} {lat} 5</coord>")
    + "</Track></kml>",
    "tcx": "<TrainingCenterDatabase>"
    + each(
        lambda t, lat, lon: (
            f"<Trackpoint><Time>{iso(t)}</Time><Position><LatitudeDegrees>{lat}</LatitudeDegrees><LongitudeDegrees>{lon}</LongitudeDegrees></Position></Trackpoint>"
        )
    )
    + "</TrainingCenterDatabase>",
    "gpsd": each(
        lambda t, lat, lon: json.dumps({"class": "TPV", "mode": 3, "time": iso(t), "lat": lat, "lon": lon})
    ),
    "rtklib": "%  GPST  latitude(deg) longitude(deg) height(m)\n"
    + each(lambda t, lat, lon: f"{datetime.fromtimestamp(t + 18, UTC):%Y/%m/%d %H:%M:%S} {lat} {lon} 500"),
    "csv": "time,lat,lon\n" + each(lambda t, lat, lon: f"{iso(t)},{lat},{lon}"),
    "unmarked cell tower": "time,lat,lon\n"
    + each(lambda t, lat, lon: f"{t},{lat},{lon}")
    + f"{NOON_S + 6},48.02,11.5\n",
    **{
        f"unix times {per_s}": "Latitude;Longitude;Timestamp\n"
        + each(lambda t, lat, lon, per_s=per_s: f"{lat};{lon};{int(t) * per_s}")
        for per_s in (1, 10**3, 10**9)
    },
}


@pytest.mark.parametrize("kind", LOGS)
def test_every_form_of_log_gives_the_same_track(tmp_path, kind):
    assert (
        np.abs(
            np.array(without_strays("log", stretches_of(read_track(saved(tmp_path, LOGS[kind]))))) - TRACK
        ).max()
        < 1e-6
    )


def test_a_log_that_is_1024_weeks_early_is_the_truth_all_the_same(tmp_path):
    text = "time,lat,lon\n" + each(lambda t, lat, lon: f"{iso(t - 1024 * 7 * 86_400)},{lat},{lon}")
    fix = fmfix.Fix(status="ok", mobile="m", time=iso(NOON_S + 2), elapsed_s=0)
    assert read_truth(str(saved(tmp_path, text))).place(fix) == pytest.approx(TRACK[2][1:])


ANCHORS_M = np.array([(0, 0), (14, 1), (29, 0), (1, 12), (15, 11), (30, 12)], float)
ANCHORS = [(f"A{k}", *point) for k, point in enumerate(ANCHORS_M)]


def ranges(heading="range_m", per_m=1.0, code=None):
    return [
        {"a": f"T{j}", "b": f"A{k}", heading: code if code and range_m > 19 else per_m * range_m}
        for j, tag_m in enumerate([(6, 5), (22, 7)])
        for k, range_m in enumerate(np.linalg.norm(ANCHORS_M - tag_m, axis=1))
    ]


@pytest.mark.parametrize(
    "table", [ranges("Distance (mm)", 1e3), ranges(code=100), ranges("range_cm", 100, 65535)]
)
def test_a_unit_is_obeyed_and_no_answer_is_no_range(table):
    tag = fmfix.locate_network(ANCHORS, table).nodes[-1]
    assert (tag.x, tag.y) == pytest.approx((22, 7), abs=1e-3)


def test_millimetres_without_a_unit_are_refused():
    with pytest.raises(fmfix.InputError, match="millimetres"):
        fmfix.locate_network(ANCHORS, ranges(per_m=1e3))


def test_a_column_of_heights_is_z():
    anchors = [{"name": name, "x": x, "y": y, "height": 3.0} for name, x, y in ANCHORS]
    slant = [row | {"range_m": np.hypot(row["range_m"], 2)} for row in ranges()]
    tag = fmfix.locate_network(anchors, slant).nodes[-1]
    assert (tag.x, tag.y, tag.z) == pytest.approx((22, 7, 1), abs=1e-3)


def test_a_large_scale_error_is_found_behind_walls():
    rng, turns = np.random.default_rng(1), np.exp(2j * np.pi * np.arange(120) / 120)
    way_m = np.column_stack([15 + 14 * turns.real, 6 + 4 * turns.imag])
    true_m = np.linalg.norm(way_m[:, None] - ANCHORS_M, axis=2)
    measured_m = 1.4 * true_m + rng.exponential(0.05 * true_m)
    rows = [{"time": t, "a": "tag", "b": f"A{k}", "range_m": r} for (t, k), r in np.ndenumerate(measured_m)]
    found_m = [(n.x, n.y) for n in fmfix.locate_network(ANCHORS, rows).nodes if n.name == "tag"]
    assert np.median(np.linalg.norm(found_m - way_m, axis=1)) < 1.5


def test_an_archive_that_swells_is_refused_by_its_header(refused, pair, tmp_path):
    member = tarfile.TarInfo("a.sigmf-data")
    member.size = 1 << 40
    (tmp_path / "a.sigmf.gz").write_bytes(gzip.compress(member.tobuf() + bytes(1 << 20)))
    assert "times its size" in refused("replay", pair[0], tmp_path / "a.sigmf.gz", pair[2])


def test_refusals_name_their_cause(refused, pair, tmp_path):
    np.full(200_000, np.nan, np.complex64).tofile(nans := tmp_path / "a_101MHz_2400ksps.cf32")
    assert "are NaN" in refused("replay", pair[0], nans, pair[2])
    assert "MOBILE is missing" in refused("replay", pair[0], pair[1].with_suffix(""))
    assert "does not write .xlsx" in refused("replay", *pair, "--output", tmp_path / "track.xlsx")


def test_millimetres_may_be_grouped_by_points(tmp_path):
    rows = "".join(f"{r['a']};{r['b']};{r['range_m']:.3f}\n" for r in ranges())
    tag = fmfix.locate_network(ANCHORS, saved(tmp_path, "a;b;range_mm\n" + rows)).nodes[-1]
    assert (tag.x, tag.y) == pytest.approx((22, 7), abs=0.01)
