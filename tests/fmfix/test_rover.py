import time
from collections import deque
from contextlib import closing
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from fmfix.car.notes import LastPlan, Setting, packed
from fmfix.car.references import Membership, References
from fmfix.car.rover import Rover, RoverOptions
from fmfix.files.block_log import LogReader
from fmfix.files.site import read_site
from fmfix.readout.output import Hub
from fmfix.sensors.feeds import Sensors
from fusion.events import GpsReport
from receiver import wire
from testbed.processes import wait_for


def link_with(plan, *notes):
    return SimpleNamespace(notes=deque(notes), visits=deque(), plan=plan, remark="", address="", used_bytes=0)


@pytest.fixture
def link(pair):
    """To a server that offers the coded reference."""
    note = wire.Note(kind="setting", body=packed(Setting(site := read_site(pair[0]), 1.0)))
    work = {
        "stations_hz": site.stations_hz,
        "centres_hz": (99e6,),
        "dwell_s": 0.25,
        "if_hz": 10.7e6,
        "rate_hz": 4e5,
    }
    plan = wire.Plan(**work, sent_s=0.0, clock_s=1.7e9)
    return link_with(plan, note)


def test_the_engine_waits_until_the_server_has_timed_the_cars_clock(link, tmp_path):
    """Its log is opened when it starts."""
    link.plan = replace(link.plan, clock_s=0.0)
    with closing(Rover(Hub(), RoverOptions("car", log_path=tmp_path / "log"))) as rover:
        rover.follow(link, "")
        assert not (tmp_path / "log").exists()
        link.plan = replace(link.plan, clock_s=1.7e9)
        rover.follow(link, "")
        assert (tmp_path / "log").exists()


def test_a_log_begins_without_a_link_and_with_the_last_drives_stations_if_there_was_one(
    link, tmp_path, monkeypatch
):
    monkeypatch.setattr("fmfix.car.rover.ANSWER_S", -1.0)
    references = References([Membership(lambda: link, LastPlan(b"key"))])
    options = RoverOptions("car", log_path=tmp_path / "log", references=references)
    down, stations = link_with(None), []
    for drive in (down, link, down):
        with closing(Rover(Hub(), options)) as rover:
            rover.follow(drive, "")
        stations.append(LogReader(tmp_path / "log").opening.stations_hz)
    assert stations == [(), link.plan.stations_hz, link.plan.stations_hz]
    assert len(list(tmp_path.iterdir())) == 3


def test_a_suspicion_outlasts_a_restart_of_the_engine(link, pair):
    now_s, shown, reports = time.perf_counter() + link.plan.clock_s, [], []
    leaping = [GpsReport(utc_s=now_s + k - 4, lat=52.0 + 0.02 * (k > 2), lon=-2.0) for k in range(5)]
    gps = SimpleNamespace(latest=leaping[0], new_reports=lambda: [reports.pop(0) for _ in reports[:]])
    hub = SimpleNamespace(show=shown.append, learn=lambda *site: None)
    with closing(Rover(hub, RoverOptions("car", sensors=Sensors(gps=gps)))) as rover:
        reports += leaping
        wait_for(lambda: rover.follow(link, "") or shown)
        gps.latest = replace(leaping[-1], utc_s=now_s + 1)
        link.notes.append(wire.Note(kind="setting", body=packed(Setting(read_site(pair[0]), 1.001))))
        wait_for(lambda: rover.follow(link, "") or len(shown) > 1)
    assert [(fix.gps.state, fix.gps.leader) for fix in shown] == [("suspect", "fm")] * 2


def test_the_car_outlives_a_crash_of_its_engine_and_starts_another(link, monkeypatch):
    def crash(engine, event):
        engines.add(engine)
        raise ZeroDivisionError

    engines, shown = set(), []
    monkeypatch.setattr("fusion.engine.Engine.feed", crash)
    hub = SimpleNamespace(show=shown.append, learn=lambda *site: None)
    with closing(Rover(hub, RoverOptions("car"))) as rover:
        wait_for(lambda: rover.follow(link, "") or len(engines) == 2, 10)
        monkeypatch.undo()
        wait_for(lambda: rover.follow(link, "") or not rover._thread or not rover._thread.failure)
    assert any("the engine has crashed" in fix.reason for fix in shown)
