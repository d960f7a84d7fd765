"""The FM fixes decide which side of a GPS log's leap is true."""

import numpy as np
import pytest

import fmfix
from fmfix.files.truth import read_truth
from testbed.gps import nmea_text


def errors_m(pair, false):
    """Against a log of a minute around the recording, whose points of these seconds lie 22 km off."""
    true = read_truth(str(pair[0].with_name("truth.gpx")))
    seconds = np.arange(-30, 30, 0.1)
    times_s = true.times_s[0] + seconds
    lats, lons = (np.interp(times_s, true.times_s, axis) for axis in (true.lats, true.lons))
    return [
        fix.error_m
        for fix in fmfix.replay(*pair, truth=fmfix.Truth(times_s, lats + 0.2 * false(seconds), lons))
    ]


@pytest.mark.parametrize(
    "false",
    [lambda t: t > 5, lambda t: t < -3, lambda t: (t < -0.05) | (t > 3), lambda t: (t > -20) & (t < -5)],
)
def test_the_true_side_is_scored_however_short_it_is(pair, false, caplog):
    assert errors_m(pair, false) == errors_m(pair, lambda t: 0 * t)
    assert "leaps 22." in caplog.text


@pytest.mark.parametrize("false", [lambda t: t > -25, lambda t: t < 25, lambda t: abs(t) < 20])
def test_the_false_side_is_not_scored_however_long_it_is(pair, false):
    assert set(errors_m(pair, false)) == {None}


def test_a_replay_passes_no_place_of_a_gps_on_before_it_has_a_verdict(cli, pair, tmp_path):
    log = "".join(nmea_text(1_767_268_800 + k, (30.3, -91.0)) for k in range(-9, 4))
    (path := tmp_path / "gps.nmea").write_text(log)
    lines = cli("replay", *pair, "--gps", path, "--format", "nmea").out.splitlines()
    assert [line[7:13] for line in lines if "GGA" in line] == ["120002"]
