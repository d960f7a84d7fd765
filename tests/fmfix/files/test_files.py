"""Files as people save and type them."""

import re

import pytest
from msgspec import msgpack

from fmfix import InputError
from fmfix.files.block_log import LogReader
from fmfix.files.site import read_site
from fmfix.files.station_list import read_list
from fmfix.files.text import degrees
from fusion.correlation.correlator import Timing
from fusion.engine import Settings
from fusion.position.locator import Start, Tracking

SITE = """[reference]
lat = 48.1
lon = -11.5
height_m = 520.5
""" + "".join(
    f'\n[[station]]\nname = "{name}"\nfrequency_mhz = {mhz}\nlat = {lat}\nlon = {lon}\n'
    for name, mhz, lat, lon in [
        ("Süd", 93.7, 47.9, -11.55),
        ("Nord", 95.5, 48.35, -11.6),
        ("Ost", 97.3, 48.12, -11.1),
    ]
)
LIST = "name,frequency,lat,lon,erp_kw\nSüd,93.7,47.9,-11.55,0.25\nNord,95.5,48.35,-11.6,100\n"


def commas(text):
    return re.sub(r"(\d)\.(\d)", r"\1,\2", text.replace(",", ";"))


WAYS = {
    "BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "Windows-1252": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
    "semicolons and decimal commas": lambda text: commas(text).encode(),
    "tabs": lambda text: text.replace(",", "\t").replace(" = ", "\t=\t").encode(),
    "capitals": lambda text: re.sub(
        r"name|lat|lon|frequency\w*|station|reference", lambda m: m[0].upper(), text
    ).encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n  \n")).encode(),
    "a remark in a code page": lambda text: b"# K\xe4the\n" + text.encode("cp1252"),
    "a title": lambda text: ("My towers, May 2026\n\n" + text).encode(),
    "a word processor's signs": lambda text: re.sub(r'"(.*)"', r"“\1”", text).replace("-", "−").encode(),
    "degrees and minutes": lambda text: (
        text.replace("= 47.9", '= "47.9"').replace("47.9", "47° 54′ N").encode()
    ),
}


NO_TOML = {
    "semicolons and decimal commas": "at line 2",
    "capitals": "did you mean reference",
    "a title": "at line 1",
    "a word processor's signs": "at line 3",
}


@pytest.mark.parametrize("way", NO_TOML)
def test_a_site_file_that_is_no_toml_is_refused_with_the_place_of_its_fault(tmp_path, way):
    (tmp_path / "site.toml").write_bytes(WAYS[way](SITE))
    with pytest.raises(InputError, match=NO_TOML[way]):
        read_site(tmp_path / "site.toml")


@pytest.mark.parametrize("way", [way for way in WAYS if way not in NO_TOML])
def test_a_site_file_reads_like_the_clean_one(tmp_path, way):
    (tmp_path / "site.toml").write_bytes(WAYS[way](SITE))
    site = read_site(tmp_path / "site.toml")
    south = site.stations[0]
    assert (site.reference.height_m, site.mobile_height_m, len(site.stations), site.range_floor_m) == (
        520.5,
        520.5,
        3,
        None,
    )
    assert (south.name, south.frequency_hz, south.place.lat, south.place.lon) == (
        "Süd",
        93.7e6,
        pytest.approx(47.9),
        -11.55,
    )


@pytest.mark.parametrize("way", WAYS)
def test_a_list_reads_like_the_clean_one(tmp_path, way):
    (tmp_path / "list.csv").write_bytes(WAYS[way](LIST))
    records = [
        (r.name, r.frequency_hz, round(r.lat, 9), r.lon, r.erp_kw) for r in read_list(tmp_path / "list.csv")
    ]
    assert records == [("Süd", 93.7e6, 47.9, -11.55, 0.25), ("Nord", 95.5e6, 48.35, -11.6, 100)]


@pytest.mark.parametrize(
    ("right", "wrong", "words"),
    [
        ("93.7", "93700000", "did you mean 93.7?"),
        ("height_m", "height_ft", "did you mean height_m?"),
        ("lat = 48.1\n", "lat = 148.1\n", "swapped"),
        ("-11.55", "11.55", "check the signs"),
        ("520.5", '"520 m"', "without a unit"),
        ("95.5", "93.7", "share a frequency"),
        (SITE[SITE.rindex("[[") :], "", "has 2 stations"),
        ("[reference]", "version = 2\n[reference]", "upgrade"),
        ("[reference]", "[reference", "not valid TOML"),
    ],
)
def test_a_wrong_site_file_gets_one_line_with_the_remedy(refused, pair, tmp_path, right, wrong, words):
    (tmp_path / "site.toml").write_text(SITE.replace(right, wrong))
    line = refused("replay", tmp_path / "site.toml", *pair[1:])
    assert "site.toml" in line and words in line


def test_a_station_outside_the_recording_is_named(refused, pair, tmp_path):
    (tmp_path / "site.toml").write_text(pair[0].read_text().replace("101.3", "104.3"))
    assert '"E4" at 104.3 MHz is outside' in refused("replay", tmp_path / "site.toml", *pair[1:])


@pytest.mark.parametrize(
    "text",
    [
        "-91.21",
        "91°12'36\"W",
        "W 91 12 36",
        "91-12-36W",
        "91d12m36sW",
        "-91:12:36",
        "91° 12,6′ W",
        "-9.121e1",
    ],
)
def test_degrees_in_any_notation(text):
    assert degrees(text, "lon") == pytest.approx(-91.21)


@pytest.mark.parametrize("text", ["(91.21)", "91.21-"])
def test_an_accountants_minus_is_not_read_as_east(text):
    with pytest.raises(ValueError, match="write it like"):
        degrees(text, "lon")


def test_a_list_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(1 << 33)
    with pytest.raises(InputError, match="limit of 48 MB"):
        read_list(tmp_path / "huge.csv")


def test_a_log_of_version_1_opens(cli, pair, tmp_path):
    """Spelled out, so that renaming a field in the code cannot lock users out of their logs."""
    start = {"lat": 30.3, "lon": -91.1, "radius95_m": 1.0}
    settings = {
        "timing": {"interval_s": 2.0, "search_s": 3.0},
        "tracking": {"enabled": False, "start": start, "carrier": True},
    }
    block = {
        "type": "block",
        "version": 1,
        "role": "mobile",
        "receiver": "car",
        "run": 7,
        "station_hz": 100.7e6,
        "centre_hz": 101e6,
        "if_hz": 10.7e6,
        "rate_hz": 4e5,
        "index": 0,
        "count": 4,
        "time_s": 5.0,
        "tuning": 0,
        "scale": 1.0,
        "bits": 2,
        "lost": 94,
    }
    records = [
        {"stations_hz": [100.7e6, 100.9e6, 101.1e6, 101.3e6], "settings": settings},
        [msgpack.encode(block), b"\x1b"],
        *({"monotonic_s": s, "utc_s": s, "reference": None, "mobiles": {"car": ""}} for s in (5.0, 7.0)),
    ]
    path = tmp_path / "old.log"
    path.write_bytes(
        b"fmfix-log 1\n" + b"".join(len(r).to_bytes(4, "little") + r for r in map(msgpack.encode, records))
    )
    reader = LogReader(path)
    assert reader.opening.settings == Settings(Timing(2, 3), Tracking(False, Start(30.3, -91.1)))
    assert next(reader.events())[0].samples.tolist() == [3, 1, -1, -3]
    assert '"lost_samples":94' in cli("replay", pair[0], path, "--format", "jsonl").out
