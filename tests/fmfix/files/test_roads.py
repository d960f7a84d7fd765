"""OpenStreetMap extracts and tables of speeds, as people have them."""

import json
import os
import time

import osmium
import pytest

import fmfix
from fmfix import InputError
from fmfix.files.osm import read_roads
from fmfix.files.speeds import read_speeds
from fusion.site import Place

HOME = Place(52.0, -2.0)
NODES = "".join(f'<node id="{k}" lat="{52 + 0.0005 * k}" lon="-2.0"/>' for k in range(1, 9))
NOON_S = 1_767_268_800.0


def way(number, nodes, **tags):
    tagged = "".join(f'<tag k="{key}" v="{value}"/>' for key, value in tags.items())
    return f'<way id="{number}">' + "".join(f'<nd ref="{node}"/>' for node in nodes) + tagged + "</way>"


def extract(folder, *ways):
    (path := folder / "map.osm").write_text(f'<osm version="0.6">{NODES}{"".join(ways)}</osm>', "utf-8")
    return path


def northward(roads):
    """By way: whether a car may drive north on it, and south."""
    steps_m = roads.lines_m(range(len(roads.tails)))[1]
    return {
        int(number): tuple(
            not roads.forbidden[(roads.ways == k) & (sign * steps_m.imag > 0)].any() for sign in (1, -1)
        )
        for k, number in enumerate(roads.ids)
    }


@pytest.mark.parametrize("packed", [False, True], ids=["xml", "pbf"])
def test_an_extract_gives_its_roads_with_their_names_and_directions(tmp_path, packed):
    path = extract(
        tmp_path,
        way(1, (1, 2), highway="residential", name="Straße &lt;b&gt;"),
        way(2, (2, 3), highway="primary", oneway="-1", ref="A 38"),
        way(3, (3, 4), highway="motorway"),
        way(4, (4, 5), highway="tertiary", junction="roundabout"),
        way(5, (5, 6), highway="motorway", oneway="no"),
        way(6, (99, 6, 7, 98), highway="service", oneway="true"),
        way(7, (7, 8), highway="footway"),
    )
    if packed:
        with osmium.SimpleWriter(tmp_path / "map.osm.pbf") as writer:
            osmium.apply(path, writer)
        path = (tmp_path / "map.osm.pbf").rename(tmp_path / "MAP.OSM.PBF")
    roads, both, north = read_roads(path, HOME), (True, True), (True, False)
    assert northward(roads) == {1: both, 2: (False, True), 3: north, 4: north, 5: both, 6: north}
    assert [roads.name(k) for k in range(3)] == ["Straße <b>", "A 38", ""]


def test_the_second_reading_comes_from_the_cache_until_the_file_changes(tmp_path):
    path = extract(tmp_path, way(1, (1, 2), highway="residential"))
    first, stat = read_roads(path, HOME), path.stat()
    path.write_bytes(bytes(stat.st_size))
    os.utime(path, ns=(stat.st_atime_ns, stat.st_mtime_ns))
    assert read_roads(path, HOME).ids.tolist() == first.ids.tolist() == [1]
    extract(tmp_path, way(1, (1, 2), highway="residential"), way(2, (2, 3), highway="residential"))
    assert read_roads(path, HOME).ids.tolist() == [1, 2]


def test_a_map_of_another_region_or_without_roads_or_cut_off_gets_one_line(tmp_path, refused, pair):
    path = extract(tmp_path, way(1, (1, 2), highway="residential"))
    assert "km from the reference; give a map of this region" in refused("replay", *pair, "--roads", path)
    path.write_text(path.read_text()[:-30])
    assert "cannot be read as an OpenStreetMap extract" in refused("replay", *pair, "--roads", path)
    assert "holds no roads" in refused(
        "replay", *pair, "--roads", extract(tmp_path, way(1, (1, 2), building="yes"))
    )
    assert "no OpenStreetMap extract" in refused("replay", *pair, "--roads", pair[0])


TABLES = {
    "ours": "time,speed_km_h\n2026-01-01T12:00:00Z,36\n2026-01-01T12:00:01Z,54\n",
    "a spreadsheet's": "Time;Speed (m/s)\n2026-01-01 13:00:00+01:00;10,0\n2026-01-01 13:00:01+01:00;15,0\n",
    "in miles": "timestamp,Vehicle speed (MPH)\n1767268800000,22.369\n1767268801000,33.554\n",
    "Torque's": "GPS Time, Device Time, GPS Speed (Meters/second),Engine RPM(rpm),Speed (OBD)(km/h)\n"
    "Thu Jan 01 11:00:00 GMT 2026,01-Jan-2026 11:59:59.000,3,900,-\n"
    "Thu Jan 01 11:00:00 GMT 2026,01-Jan-2026 12:00:00.000,3,900,36\n"
    "Thu Jan 01 11:00:00 GMT 2026,01-Jan-2026 12:00:01.000,3,900,54\n",
    "Car Scanner's": '"SECONDS";"PID";"VALUE";"UNITS";\n"43200.0";"Vehicle speed";"36";"km/h";\n'
    '"43200.5";"Speed (GPS)";"9";"km/h";\n"43200.6";"Engine RPM";"900";"rpm";\n'
    '"43201.0";"Vehicle speed";"54";"km/h";\n',
}


@pytest.mark.parametrize("kind", TABLES)
def test_a_table_of_speeds_reads_the_same_from_any_logger(tmp_path, kind):
    (path := tmp_path / "speed.csv").write_text(TABLES[kind])
    speeds = read_speeds(path, NOON_S)
    assert [s.utc_s - NOON_S for s in speeds] == [0, 1]
    assert [s.speed_m_s for s in speeds] == pytest.approx([10, 15], abs=0.01)


def test_a_table_in_this_computers_local_time_is_matched_to_the_signals(tmp_path, monkeypatch):
    (path := tmp_path / "speed.csv").write_text(TABLES["ours"].replace("Z", "").replace("T12", "T14"))
    with monkeypatch.context() as zone:
        zone.setitem(os.environ, "TZ", "EET-2")
        time.tzset()
        first = read_speeds(path, NOON_S)[0]
    time.tzset()
    assert first.utc_s == NOON_S


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("speed_km_h", "speed", "names no unit"),
        ("-01-01", "-01-02", "give that drive's table"),
        (",54", ",-54", "line 3"),
    ],
)
def test_a_table_that_is_ambiguous_or_of_another_drive_is_refused(tmp_path, old, new, cause):
    (path := tmp_path / "speed.csv").write_text(TABLES["ours"].replace(old, new))
    with pytest.raises(InputError, match=cause):
        read_speeds(path, NOON_S)


def test_a_simulated_drive_on_made_up_streets_replays_on_them(tmp_path, cli):
    out = tmp_path / "trip"
    assert cli("simulate", out, "--roads", "example", "--seconds", 3).code == 0
    files = [out / name for name in ("site.toml", "reference.sigmf-meta", "mobile.sigmf-meta")]
    aids = {"roads": out / "streets.osm", "odometer": out / "speed.csv", "truth": out / "truth.gpx"}
    flags = [word for name, path in aids.items() for word in (f"--{name}", path)]
    lines = cli(
        "replay", *files, *flags, "--format", "jsonl", "--report", tmp_path / "trip.html"
    ).out.splitlines()
    last, alone = json.loads(lines[-1]), list(fmfix.replay(*files))[-1]
    assert last["road"]["name"].endswith(("Street", "Avenue")) and last["error_m"] < last["radius95_m"] < 15
    assert last["fm"]["lat"] == alone.lat and last["odometer"]["reason"] is None
    assert list(fmfix.replay(*files, **aids))[-1].lat == last["lat"]
