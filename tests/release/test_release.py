"""What each release wrote still opens whole, and what it offered is still there."""

import json
import re
import zipfile
import zlib
from pathlib import Path

import msgspec
import numpy as np
import pandas
import pytest
import zmq

import fmfix
from fmfix.files.archive import ArchiveReader
from fmfix.files.keys import Keyring, read_invitation, read_key
from fmfix.files.lessons import LessonsFile
from fmfix.files.scenario import read_scenario, site_of
from fmfix.files.site import read_site
from hardware.captures.description import Description
from hardware.captures.opening import open_capture
from receiver import wire
from receiver.coding import ans
from receiver.coding.transform import Cut
from testbed.scoring import run
from tests.release.promises import KINDS

OLD = Path(__file__).with_name("aae2146")
LATER = OLD.with_name("28b6c35")
THIRD = OLD.with_name("446852b")
FOURTH = OLD.with_name("e514fc4")
MOBILE = "30.324855,-91.084080"


@pytest.mark.parametrize("kind", KINDS)
def test_nothing_that_was_released_is_gone(kind):
    promised, offered = set(json.loads((FOURTH / "promises.json").read_text())[kind]), set(KINDS[kind]())
    # An argument that was needed may gain a default, and a new function may need arguments.
    offered_as_needed = {re.sub(r", [^,]*\)$", ", needed)", line) for line in offered}
    assert not promised - offered - offered_as_needed
    added = {line for line in offered - promised if "needed" in line and line.partition("(")[0] in promised}
    assert not added, "a new argument needs a default"


def test_the_site_file_and_the_scenario_open_and_agree():
    site, scenario = read_site(OLD / "site.toml"), read_scenario(OLD / "scenario.toml")
    assert (site.stations_hz, site.range_floor_m) == ((98.1e6, 98.5e6, 99.3e6, 99.6e6), 20)
    assert site_of(scenario).stations_hz == site.stations_hz
    assert (scenario.mobile.crystal_ppm, len(scenario.reflector), scenario.mobile.ground) == (-17, 1, "none")
    assert run(scenario, site=site)[-1].error_m < 20


def test_the_log_replays_to_its_place(cli):
    fix = json.loads(
        cli("replay", OLD / "site.toml", OLD / "server.log", "--format", "jsonl", "--truth", MOBILE).out
    )
    assert fix["time"].startswith("2026-01-01T12:00:00.4") and fix["error_m"] < 20


def test_the_recording_opens_with_its_hops_and_guards():
    recording = open_capture(OLD / "hopping.sigmf-meta", Description())
    assert [(s.start, s.centre_hz, s.settle) for s in recording.segments] == [
        (0, 100.9e6, 20480),
        (30720, 103.1e6, 20480),
        (92160, 100.9e6, 10240),
    ]
    assert recording.start_s == pytest.approx(1767268800.03, abs=1e-6)
    assert (
        b"".join(chunk.iq.tobytes() for chunk in recording.chunks())
        == (OLD / "hopping.sigmf-data").read_bytes()
    )


def test_the_keys_open_as_a_pair():
    assert zmq.curve_public(read_key(OLD / "server.key_secret", "secret")) == read_key(
        OLD / "server.key", "public"
    )


def test_blocks_of_every_width_decode_and_an_old_peer_is_told_to_upgrade():
    hello, plan, _, refusal, blocks = msgspec.msgpack.decode((OLD / "wire.msgpack").read_bytes())
    for samples in (wire.decode(blocks), wire.decode(wire.encode(wire.decode(blocks)))):
        assert [np.abs(block.samples.astype(int)).sum() for block in samples] == [30061, 29867, 29197, 28863]
    for greeting in (hello, plan):
        with pytest.raises(wire.WireError, match="upgrade the older one"):
            wire.decode(greeting)
    assert wire.encode(wire.Refusal(reason="full")) == refusal  # so the old peer can read that advice


def test_a_scenario_with_echoes_gives_the_samples_that_it_gave(cli, tmp_path):
    assert cli("simulate", tmp_path, "--scenario", LATER / "scenario.toml").code == 0
    old, new = (
        np.concatenate([chunk.iq for chunk in open_capture(folder / "mobile.sigmf-meta").chunks()]).astype(
            int
        )
        for folder in (LATER, tmp_path)
    )
    assert np.abs(old - new).max() <= 1 and np.mean(old != new) < 0.01


def test_a_calibrated_site_keeps_its_biases():
    station = read_site(LATER / "site.toml").stations[0]
    assert (station.bias_m, station.bias_sigma_m) == (12.5, 8.0)


def test_the_invitation_opens_and_its_server_still_admits_it():
    invitation, keyring = read_invitation(THIRD / "car.invitation"), Keyring(THIRD / "site.toml")
    assert (invitation.name, invitation.server) == ("car", "127.0.0.1:5555")
    assert keyring.invited() == {invitation.keys.public: "car"}
    assert zmq.curve_public(keyring.server_key()) == invitation.keys.server


def test_a_site_and_a_scenario_that_seek_a_transmitter_open_and_agree():
    site = read_site(THIRD / "site.toml")
    assert [(find.name, find.frequency_hz) for find in site.finds] == [("F", 99.9e6)]
    assert site_of(read_scenario(THIRD / "scenario.toml")).channels_hz == site.channels_hz


def test_a_log_gives_observables_and_profiles_in_the_forms_that_it_gave(cli, tmp_path):
    table, profiles = tmp_path / "observables.csv", tmp_path / "profiles.npz"
    cli("replay", THIRD / "site.toml", THIRD / "server.log", "--observables", table, "--profiles", profiles)
    old, new = pandas.read_csv(THIRD / table.name), pandas.read_csv(table)
    assert list(new.columns[: len(old.columns)]) == list(old.columns)
    for column in ("station", "frequency_hz", "used", "tower_east_m", "version"):
        assert list(new[column]) == list(old[column])
    assert list(new.range_difference_m) == pytest.approx(list(old.range_difference_m), abs=old.sigma_m.min())
    with np.load(THIRD / profiles.name) as old, np.load(profiles) as new:
        assert {name: new[name].shape for name in old} == {name: old[name].shape for name in old}
        # Processors differ in the last bit of a sinh.
        assert np.allclose(new["delay_m"], old["delay_m"], rtol=1e-14) and new["version"] == 1


def test_the_archive_decodes_to_the_very_coefficients_that_it_did():
    """coefficients.json has each station's three lengths, and a CRC of its values in steps."""
    found = []
    for visit in ArchiveReader(FOURTH / "archive").visits(0, 4e9):
        for station in (station for station in visit.stations if station.amplitude):
            cut = Cut.of(visit.header.count, visit.header.rate_hz, station.if_hz)
            values, _ = ans.unpack(station.payload, cut.bins, 1.0, station.least_level)
            found.append([cut.count, cut.padded, cut.bins, zlib.crc32(values.astype("<i4").tobytes())])
    assert found == json.loads((FOURTH / "coefficients.json").read_text())


def test_the_cars_log_the_archive_and_the_pack_replay_to_the_place_that_they_gave(tmp_path):
    with zipfile.ZipFile(FOURTH / "piece.zip") as piece:
        piece.extractall(tmp_path)
    old = json.loads((tmp_path / "fixes.jsonl").read_text())
    for files in (
        (FOURTH / "site.toml", FOURTH / "car.log"),
        (FOURTH / "site.toml", FOURTH / "archive", FOURTH / "car.log"),
        (tmp_path / "site.toml", tmp_path / "signals.log"),
    ):
        (fix,) = fmfix.replay(*files, truth=(old["lat"], old["lon"]))
        assert fix.time == old["time"] and fix.error_m < old["radius95_m"] / 2
    assert next(fmfix.replay(FOURTH / "site.toml", FOURTH / "car.log")).gps.state == "agrees"


def test_the_lessons_open_with_all_their_legs():
    lessons = LessonsFile(FOURTH / "lessons.json", read_site(FOURTH / "site.toml"), "rtlsdr").read()
    assert (len(lessons.legs), lessons.crystals_ppm, lessons.legs[0].misses_m[0]) == (4, (41.2, -16.0), 34.42)
