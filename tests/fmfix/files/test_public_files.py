"""Lists and GPS logs in the layouts of public ones, with made-up values."""

import json
import zipfile
from datetime import UTC, datetime

import numpy as np
import pytest

import fmfix
from fmfix.files.gps_log import read_track
from fmfix.files.station_list import read_list
from fmfix.files.truth import distance_m, read_truth
from fmfix.sensors.gps_reports import logged_reports
from fusion.fix import Fix, iso_time
from hardware.errors import InputError
from testbed.gps import nmea_text

ZERO_S = datetime(2026, 6, 1, 23, 59, 30, tzinfo=UTC).timestamp()
POINTS = [(ZERO_S + k, round(48.0 + k / 1e4, 4), 11.0) for k in range(60)]


@pytest.fixture
def saved(tmp_path):
    def save(content, name="file.txt"):
        if isinstance(content, dict):
            with zipfile.ZipFile(tmp_path / name, "w") as archive:
                for member, text in content.items():
                    archive.writestr(member, text)
        else:
            (tmp_path / name).write_text(content, "utf-8")
        return tmp_path / name

    return save


@pytest.fixture
def said(caplog):
    """What has been logged. A command that ran earlier may have set the level."""
    caplog.set_level("INFO", "fmfix")
    return caplog


def table(points):
    return "time,lat,lon\n" + "".join(f"{iso_time(at_s)},{lat},{lon}\n" for at_s, lat, lon in points)


def place_at(truth, at_s):
    return truth.place(Fix(status="ok", mobile="", time=iso_time(at_s), elapsed_s=0))


@pytest.mark.parametrize(
    "header",
    [
        "Nombre de la emisora;Frecuencia (MHz);Latitud;Longitud;Potencia (kW)",
        "Nom;Fréquence (MHz);Latitude;Longitude;PAR (kW)",
        "Sender;Frequenz;Breite;Länge;Leistung kW",
        "Emittente;Frequenza;Latitudine;Longitudine;Potenza",
        "Emissora;Frequência;Latitude;Longitude;Potência (kW)",
    ],
)
def test_headings_in_other_languages(saved, header):
    (r,) = read_list(saved(f"{header}\nUno;97,1;4,5;-73,1;12\n"))
    assert (r.name, r.frequency_hz, r.lat, r.lon, r.erp_kw) == ("Uno", 97.1e6, 4.5, -73.1, 12)


def test_unknown_status_codes_get_a_warning_and_known_ones_none(saved, said):
    read_list(saved("freq,lat,lon,status\n97.1,1,2,LIC\n97.5,1,2,planned\n"))
    assert "are unknown" not in said.text
    read_list(saved("freq,lat,lon,status\n97.1,1,2,X-4\n97.5,1,2,X-0\n"))
    assert "status codes X-4 (1), X-0 (1) are unknown" in said.text


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (
            {"facility.dat": "facility_id|frequency|^|\n1|97.1|^|\n", "app_location.dat": "a|b|^|\n"},
            "LMS.*FM Query",
        ),
        (
            {"sites.txt": "id;lat;lon\n1;2;3\n", "bands.txt": "id;frequency\n1;97.1\n"},
            "linked tables.*frequency, lat",
        ),
        ('<?xml version="1.0"?>\n<list><row frequency="97.1"/></list>', "is XML.*frequency, lat"),
        ('[{"frequency": 97.1}]', "is JSON"),
    ],
)
def test_a_list_that_is_not_read_is_named(saved, content, words):
    with pytest.raises(InputError, match=words):
        read_list(saved(content))


def test_the_order_of_day_and_month_is_found_or_else_named(saved, said):
    rows = (
        "name,freq,lat,lon,identyfikator,data pozwolenia\nA,97.1,1,2,7,03/01/2021\nB,97.1,1,2,7,01/03/2021\n"
    )
    assert [r.name for r in read_list(saved(rows + "C,98,1,2,8,12/25/2020\n"))] == ["A", "C"]
    assert "day first" not in said.text
    assert [r.name for r in read_list(saved(rows))] == ["B"]
    assert "day first" in said.text


def test_a_datum_moves_only_what_lies_in_its_area_and_only_once(saved, said):
    rows = "freq,lat,lon,datum\n97.1,52.2,21.0,1942\n97.5,55.7,37.6,Pulkovo 1942\n97.9,-20,-48,1942\n"
    warsaw, moscow, elsewhere = records = read_list(saved(rows))
    assert 115 < distance_m((warsaw.lat, warsaw.lon), (52.2, 21.0)) < 135
    assert 110 < distance_m((moscow.lat, moscow.lon), (55.7, 37.6)) < 125
    assert (elsewhere.lat, elsewhere.lon) == (
        -20,
        -48,
    ) and "1 records on the datum 1942 are taken" in said.text
    assert read_list(saved(rows), datum="ED50") == records


def test_a_total_is_no_anchor(saved):
    anchors = saved("name,x,y\nA,0,0\nB,10,0\nC,0,10\nTotal,10,10\n")
    result = fmfix.locate_network(anchors, [("n", "A", 5), ("n", "B", 65**0.5), ("n", "C", 45**0.5)])
    assert [node.name for node in result.nodes] == ["A", "B", "C", "n"]


def test_a_kmz_is_read_although_one_time_is_only_a_month(saved, said):
    times = ["2026-06", *(iso_time(at_s) for at_s, _, _ in POINTS[1:])]
    marks = "".join(
        f"<Placemark><TimeStamp><when>{when}</when></TimeStamp><Point><coordinates>{lon},{lat}</coordinates></Point></Placemark>"
        for when, (_, lat, lon) in zip(times, POINTS, strict=True)
    )
    assert read_track(saved({"doc.kml": f"<kml>{marks}</kml>"}, "drive.kmz")) == POINTS[1:]
    assert "left out 1 of its points" in said.text


def test_gpsds_guesses_are_no_truth_and_a_damaged_line_is_counted(saved, said):
    lines = [
        json.dumps(
            {"class": "TPV", "mode": 3, "status": status, "time": iso_time(at_s), "lat": lat, "lon": lon}
        )
        for status, (at_s, lat, lon) in zip((1, 5, 8, 2, 1), POINTS, strict=False)
    ]
    assert read_track(saved("\n".join(lines)[:-9])) == [POINTS[0], POINTS[3]]
    assert "left out 1 of its lines" in said.text


def test_a_table_without_a_header(saved):
    assert (
        read_track(
            saved("".join(f"{lat:.6f},{lon:.6f},10.0,{iso_time(at_s)}\n" for at_s, lat, lon in POINTS))
        )
        == POINTS
    )


@pytest.mark.parametrize("spoil", [lambda line: "", lambda line: line.replace("23.3", "99.9")])
def test_nmea_without_a_sound_date_takes_the_recordings_across_midnight(saved, said, spoil):
    lines = "".join(nmea_text(at_s, place) for at_s, *place in POINTS).splitlines(keepends=True)
    truth = read_truth(str(saved("".join(spoil(line) if "RMC" in line else line for line in lines))))
    assert place_at(truth, ZERO_S + 45) == pytest.approx(POINTS[45][1:])
    assert "taking the recording's" in said.text


def test_local_time_that_is_marked_utc_is_named(saved):
    truth = read_truth(str(saved(table((at_s + 19_800, lat, lon) for at_s, lat, lon in POINTS))))
    assert "time zone UTC+5.5" in truth.why_not([iso_time(ZERO_S + 10)])


@pytest.mark.parametrize("leap_s", [3600, -3600, -20])
def test_a_log_whose_time_leaps_is_dated_by_its_order(saved, leap_s):
    points = [
        (at_s + leap_s * (30 <= k < 50) + 0.1 * (30 <= k < 50), *place)
        for k, (at_s, *place) in enumerate(POINTS)
    ]
    reports = logged_reports(saved(table(points)), ZERO_S)
    assert [report.utc_s - ZERO_S for report in reports] == pytest.approx(range(60), abs=0.01)
    assert reports[35].own_utc_s - reports[35].utc_s == pytest.approx(leap_s, abs=0.2)


def test_nmea_whose_clock_is_set_back_keeps_what_it_said_before(saved):
    text = "".join(nmea_text(at_s - 20 * (k >= 40), place) for k, (at_s, *place) in enumerate(POINTS))
    reports = logged_reports(saved(text), ZERO_S)
    assert [report.lat for report in reports] == pytest.approx([lat for _, lat, _ in POINTS], abs=1e-6)
    assert [round(report.utc_s - report.own_utc_s) for report in reports] == [0] * 40 + [20] * 20


def test_a_gap_in_a_log_is_no_false_time(saved):
    reports = logged_reports(saved(table(POINTS[:20] + POINTS[45:])), ZERO_S)
    assert all(report.utc_s == report.own_utc_s for report in reports)


@pytest.mark.parametrize("sizes", [(0, 0, 0), (3, 3, 2)])
def test_a_truth_needs_whole_points(sizes):
    with pytest.raises(InputError, match="one of each for every point"):
        fmfix.Truth(*map(np.zeros, sizes))
