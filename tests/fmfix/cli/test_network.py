import csv
import io
import json
import math
from itertools import combinations

import pytest

import fmfix
from hardware.sim.route import shifted
from tests.fmfix.files.test_files import WAYS

POINTS_M = {
    "A": (0, 0),
    "B": (100.5, 0),
    "C": (0, 80),
    "Süd": (40, -30),
    "=1+1": (70, 55),
    "P": (20, 30),
    "Q": (120, 70),
    "R": (55, 10),
}
ANCHORS = "name,x,y\nA,0,0\nB,100.5,0\nC,0,80\n"
RANGES = "a,b,range_m\n" + "".join(
    f"{a},{b},{math.dist(POINTS_M[a], POINTS_M[b]):.6f}\n" for a, b in combinations(POINTS_M, 2)
)


def saved(folder, anchors=ANCHORS, ranges=RANGES, way=str.encode):
    (folder / "anchors.csv").write_bytes(way(anchors))
    (folder / "ranges.csv").write_bytes(way(ranges))
    return folder / "anchors.csv", folder / "ranges.csv"


@pytest.mark.parametrize("way", WAYS)
def test_files_read_like_the_clean_ones(tmp_path, way):
    nodes = fmfix.locate_network(*saved(tmp_path, way=WAYS[way])).nodes
    assert {node.name: (round(node.x, 4), round(node.y, 4)) for node in nodes} == POINTS_M


def test_the_csv_names_the_liar_and_gives_a_loose_node_no_position(cli, tmp_path):
    files = saved(tmp_path, ranges=RANGES.replace("P,Q,107.7", "P,Q,507.7") + "a,loose,12\n")
    result = cli("network", *files, "--rejected", tmp_path / "liars.csv", "--plot", tmp_path / "net.svg")
    rows = list(csv.reader(io.StringIO(result.out)))
    assert (rows[0], rows[5][0], rows[-1]) == (
        ["name", "x", "y", "radius95_m", "status"],
        "'=1+1",
        ["loose", "", "", "", "too_few_links"],
    )
    assert [float(value) for value in rows[5][1:3]] == pytest.approx((70, 55), abs=1e-4)
    assert [line[:9] for line in (tmp_path / "liars.csv").read_text().splitlines()[1:]] == ["P,Q,507.7"]
    assert '"loose" is unknown' in result.err


def test_anchors_in_degrees_give_positions_in_degrees_at_each_time(cli, tmp_path):
    places = {name: shifted(-33.9, 151.2, *point_m) for name, point_m in POINTS_M.items()}
    anchors = "name,lat,lon\n" + "".join(f"{name},{places[name][0]},{places[name][1]}\n" for name in "ABC")
    ranges = "time,a,b,range_m\n" + "".join(
        f"{time},{line}\n" for time in (10, 9) for line in RANGES.splitlines()[1:]
    )
    features = json.loads(
        cli("network", *saved(tmp_path, anchors, ranges), "--format", "geojson", "--method", "drgd").out
    )["features"]
    assert [feature["properties"]["time"] for feature in features] == [9] * 8 + [10] * 8
    assert features[-2]["geometry"]["coordinates"] == pytest.approx(places["Q"][::-1], abs=1e-8)


@pytest.mark.parametrize(
    ("anchors", "ranges", "words"),
    [
        (ANCHORS + "b,5,5\n", RANGES, 'line 5: the anchor "b" is on line 3 too'),
        (ANCHORS.replace("0,80", "50,0"), RANGES, "in a line"),
        ("name,x,y,z\nA,0,0,0\nB,100.5,0,0\nC,0,0,80\n", RANGES, "upright plane"),
        (ANCHORS, RANGES + "P,p,3\n", "to itself"),
        (ANCHORS, RANGES + "P,Q,3,5\n", "more cells than the header"),
        (ANCHORS, RANGES.replace("range_m", "feet"), "a,b,range_m"),
    ],
)
def test_a_wrong_file_gets_one_line(refused, tmp_path, anchors, ranges, words):
    assert words in refused("network", *saved(tmp_path, anchors, ranges))


def test_the_demo_needs_no_files_and_its_seed_fixes_the_result(cli):
    first, second = (cli("network", "--demo", "--method", "drgd") for _ in range(2))
    assert first == second
    assert first.out.count(",ok") > 30 and "rounds" in first.err


def test_the_ending_of_the_output_chooses_the_format_unless_one_is_asked_for(cli, tmp_path):
    path = tmp_path / "nodes.jsonl"
    cli("network", "--demo", "--output", path)
    assert path.read_text().startswith('{"')
    cli("network", "--demo", "--output", path, "--format", "csv")
    assert path.read_text().startswith("name,x,y,radius95_m,status")
