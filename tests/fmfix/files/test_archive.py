"""The archive of the coded reference."""

import errno
from contextlib import closing

import pytest
from msgspec.structs import replace

import fmfix
from fmfix.files import archive
from fmfix.files.archive import ArchiveReader, ArchiveWriter
from fmfix.files.block_log import LogReader, LogWriter, Opening
from fmfix.files.scenario import site_of, town
from fmfix.files.writing import Retention
from fmfix.simulator.pair import write_pair
from fusion.engine import Settings
from fusion.events import GpsReport
from receiver.coding.frame import CodedVisit
from testbed.scoring import batches_of, coded

NOON_S = town(True).start_unix_s
SCENE = replace(town(True), seconds=4, start_unix_s=NOON_S - 2)  # across the turn of an hour
SITE = site_of(SCENE)


@pytest.fixture(scope="module")
def batches():
    return list(batches_of(SCENE, SITE, Settings()))


@pytest.fixture(scope="module")
def visits(batches):
    return [event for event in coded(batches, SITE, 2000) if isinstance(event, CodedVisit)]


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    write_pair(SCENE, folder := tmp_path_factory.mktemp("pair"))
    return folder


def write(folder, visits, **limits):
    with closing(ArchiveWriter(folder, Retention(**limits))) as writer:
        for visit in visits:
            writer.write(visit)
    return sorted(folder.iterdir())


def read(folder):
    return [visit.stations for visit in ArchiveReader(folder).visits(0, 4e9)]


def later(visit, seconds):
    return CodedVisit(replace(visit.header, time_s=visit.header.time_s + seconds), visit.stations)


def test_an_archive_or_a_log_gives_fixes_as_good_as_the_recordings_across_the_turn_of_an_hour(
    batches, visits, pair, tmp_path
):
    files = write(tmp_path / "archive", [later(visits[0], -7200), *visits])
    assert [path.stem[11:] for path in files] == ["095958Z", "115958Z", "120000Z"]
    with closing(LogWriter(tmp_path / "server.log", Opening(SITE.stations_hz, Settings()))) as log:
        for batch in batches:
            log.write(batch)
    for reference in (pair / "reference", tmp_path / "archive", tmp_path / "server.log"):
        fixes = list(fmfix.replay(SITE, reference, pair / "mobile", truth=pair / "truth.gpx"))
        assert [fix.status for fix in fixes[:4]] == ["ok"] * 4 and fixes[0].elapsed_s < 1.1
        assert max(fix.error_m for fix in fixes[1:4]) < 0.5


def test_calibrate_takes_an_archive(cli, visits, pair, tmp_path):
    write(tmp_path / "archive", visits)
    (site := tmp_path / "site.toml").write_text((pair / "site.toml").read_text())
    place = f"{SCENE.mobile.lat},{SCENE.mobile.lon}"
    assert (
        cli("calibrate", site, tmp_path / "archive", pair / "mobile", "--at", place).out.count("bias_m") == 4
    )


def test_an_archive_of_another_day_is_refused_with_both_dates(refused, visits, pair, tmp_path):
    write(tmp_path, [later(visit, 86_400) for visit in visits])
    said = refused("replay", pair / "site.toml", tmp_path, pair / "mobile")
    assert "2026-01-02T115958Z" in said and "2026-01-01T11:59:58" in said


def test_a_kill_or_a_damaged_byte_costs_one_visit(visits, tmp_path):
    first, last = write(tmp_path, visits)
    data = bytearray(first.read_bytes())
    data[len(data) // 2] ^= 1
    first.write_bytes(data)
    last.write_bytes(last.read_bytes()[:-100])
    assert len(read(tmp_path)) == len(visits) - 2
    write(tmp_path, visits[-1:])
    assert read(tmp_path)[-1] == visits[-1].stations


def test_the_oldest_hours_go_at_a_limit_and_nothing_else_does(visits, tmp_path):
    (own := tmp_path / "notes.txt").write_text("mine")
    hours = [later(visits[0], 3600 * k) for k in range(6)]
    assert len(write(tmp_path, hours, longest_s=7200)) == 3 + 1
    size = max(path.stat().st_size for path in tmp_path.iterdir())
    assert len(write(tmp_path, [later(visits[0], 3600 * 6)], most_bytes=2.5 * size)) == 2 + 1
    assert own.exists()


def test_a_full_disk_pauses_the_archive_with_one_warning(visits, tmp_path, monkeypatch, caplog):
    def full(file, data):
        file.write(data[:5])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(archive, "CHECK_S", 0.0)
    with closing(ArchiveWriter(tmp_path, Retention())) as writer:
        writer.write(visits[0])
        with monkeypatch.context() as disk:
            disk.setattr(archive, "write_all", full)
            writer.write(visits[1])
            writer.write(visits[2])
        writer.write(visits[3])
    assert read(tmp_path) == [visits[0].stations, visits[3].stations]
    assert caplog.text.count("no space left") == 1


def test_a_file_of_zeros_costs_only_its_own_hour(visits, tmp_path, caplog):
    write(tmp_path, visits)
    (tmp_path / "2026-01-01T110000Z.fmfix-archive").write_bytes(bytes(100_000))
    assert len(read(tmp_path)) == len(visits) and caplog.text.count("110000Z") == 1


def test_a_capped_log_keeps_the_newest_events_in_files_that_each_open(tmp_path):
    (other := tmp_path / "trip.2020-01-01T000000Z.log").write_text("not one of ours")
    with closing(
        LogWriter(tmp_path / "trip.log", Opening((), Settings()), retention=Retention(40_000))
    ) as writer:
        for k in range(3000):
            writer.write(GpsReport(utc_s=float(k), lat=52.0, lon=-2.0))
    logs = set(tmp_path.iterdir()) - {other}
    kept = sorted(report.utc_s for log in logs for report in LogReader(log).events())
    assert other.exists() and 20_000 < sum(log.stat().st_size for log in logs) <= 40_200
    assert kept == list(range(3000 - len(kept), 3000))
