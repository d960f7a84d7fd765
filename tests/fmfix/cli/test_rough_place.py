"""A place that `plan` got with few digits is rough, until someone corrects it."""

import json

import pytest

import fmfix
from fmfix.files.site import read_site
from fmfix.files.text import rounding_deg


@pytest.mark.parametrize(
    ("text", "step_deg"),
    [
        ("42.0,-87.9", 0.1),
        ("35,-100", 1),
        ("52.2,0.1234", 1e-4),
        ("42,05; -87,70", 0.01),
        ("51°36'N, 3°1'W", 1 / 60),
    ],
)
def test_the_last_typed_digit_gives_the_rounding(text, step_deg):
    assert rounding_deg(text) == pytest.approx(step_deg)


def test_only_an_uncorrected_place_with_three_decimals_or_fewer_is_rough(cli, tmp_path):
    def planned(near):
        cli("plan", "example", "--near", near, "--stations", 4, "--output", tmp_path / "site.toml", "--force")
        return read_site(tmp_path / "site.toml")

    assert planned("35.0000,-100.0000").reference_rounding_deg == 0
    rough = planned("35.000,-100.000")
    text = (path := tmp_path / "site.toml").read_text()
    path.write_text(text.replace("\nlat = 35.00000000", "\nlat = 35.00012"))
    corrected = read_site(path)
    assert (rough.reference_rounding_deg, corrected.reference_rounding_deg) == (0.001, 0)

    _, *pair, _ = fmfix.simulate(rough, seconds=1.5)
    radii_m = [list(fmfix.replay(site, *pair))[-1].radius95_m for site in (rough, corrected)]
    assert radii_m[0] == pytest.approx(radii_m[1], rel=0.01)


def test_a_start_is_believed_no_further_than_its_last_digit(cli, pair, tmp_path):
    (site := tmp_path / "site.toml").write_text(pair[0].read_text().replace("floor_m = 0", "floor_m = 100"))
    flags = "--start", "30.325,-91.084", "--truth", pair[0].with_name("truth.gpx"), "--format", "jsonl"
    fix = json.loads(cli("replay", site, *pair[1:], *flags).out.splitlines()[0])
    assert 5 < fix["error_m"] < fix["radius95_m"] < 80
