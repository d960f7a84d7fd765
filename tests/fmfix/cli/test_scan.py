import json

import numpy as np
import pytest
from msgspec.structs import replace

from fmfix.simulator.pair import write_pair
from hardware.captures.opening import open_capture
from hardware.source import to_complex
from testbed.scenes import ring, tower, with_station


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    scene = with_station(with_station(ring(0.4), 1, bandwidth_khz=10), 2, snr_db=-10)
    rival = tower("rival", 99.9, 50, 50, snr_db=29, listed=False)
    write_pair(replace(scene, station=(*scene.station, rival)), made := tmp_path_factory.mktemp("scan"))
    return made


def test_scan_lists_each_station_with_its_level_its_width_and_the_crystal(cli, folder):
    said = cli("scan", "--source", folder / "reference", "--format", "jsonl", "--plot", folder / "band.png")
    found = {round(s["frequency_hz"] / 1e6, 2): s for s in map(json.loads, said.out.splitlines())}
    assert {mhz: s["reason"] for mhz, s in found.items()} == dict.fromkeys((98.1, 98.5, 99.3, 99.6)) | {
        99.9: "a rival"
    }
    assert (found[98.1]["snr_db"], found[98.5]["bandwidth_hz"] / 1e3) == pytest.approx((30, 11), abs=2.5)
    assert float(said.err.split("crystal is ")[1].split()[0]) == pytest.approx(24, abs=4)
    assert (folder / "band.png").read_bytes()[1:4] == b"PNG"


def test_clipping_is_found_in_float_samples_too(cli, folder):
    samples = np.concatenate([to_complex(chunk.iq) for chunk in open_capture(folder / "mobile").chunks()])
    samples.view(np.float32).clip(-45, 45).tofile(path := folder / "loud_99MHz_2400ksps.cf32")
    assert "overload" in cli("scan", "--source", path).err
    assert cli("doctor", "--source", path).code == 1


def test_recordings_that_know_their_roles_are_not_swapped(refused, folder):
    assert "other roles" in refused("replay", folder / "site.toml", folder / "mobile", folder / "reference")
