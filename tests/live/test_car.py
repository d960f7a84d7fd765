"""The three commands: a server with its own reference, and an invited mobile that shows its fixes."""

import json
import os
import re
import signal
import socket
import time
import urllib.error
import urllib.request
from itertools import islice
from pathlib import Path

import pytest
import zmq

import fmfix
from fmfix.files.keys import read_invitation
from hardware.captures.times import parse_time_s
from receiver import wire
from receiver.link import Link
from testbed.processes import FMFIX, free_port, wait_for


@pytest.fixture
def home(field, monkeypatch):
    monkeypatch.chdir(field.folder)
    return lambda *flags: field.serve("--invite", "car", "--public-address", field.address, *flags).says(
        "invitation"
    )


def get(url):
    try:
        return 200, urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=5).read()
    except urllib.error.HTTPError as error:
        return error.code, error.read()


def test_the_car_shows_its_own_fixes_says_when_the_link_is_down_and_comes_back(field, home, assert_right):
    own = "--reference", f"sim:{field.air}"
    server, port = home(*own, "--mobile", f"sim:{field.air}"), free_port()
    assert Path("car.invitation").stat().st_mode & 0o077 == 0
    car = field.start(
        *FMFIX,
        "receive",
        "mobile",
        "--invitation",
        "car.invitation",
        "--source",
        f"sim:{field.air}",
        "--format",
        "jsonl",
        "--phone",
        port,
    )
    field.await_fixes(server, mobile="mobile")
    assert_right(field.await_fixes(car, 3))
    assert {fix.mobile for fix in field.epochs(car)} == {"car"}

    token, root = re.search(rf":{port}/([\w-]+)/", car.text)[1], f"http://127.0.0.1:{port}/"
    assert "█" in car.text and len(token) > 20
    assert len(json.loads(get(f"{root}{token}/page/state")[1])["site"]["stations"]) == 4
    for route in ("", "api/fix", "page/state", "app.js", f"{token[:-1]}/", f"{token}x/api/fix", "%C3%A9/"):
        assert get(root + route) == (404, b"")

    pid = server.popen.pid
    os.kill(int(Path(f"/proc/{pid}/task/{pid}/children").read_text().split()[0]), signal.SIGKILL)
    server.says("--reference: has died")
    field.await_fixes(car, 2, time.time() + 2)
    assert server.stop() == 0
    stopped_s = time.time()
    wait_for(
        lambda: any("link to the server is down" in (f.reason or "") for f in field.epochs(car, stopped_s))
    )
    assert all(parse_time_s(fix.time) < stopped_s for fix in field.fixes(car))
    home(*own).says("still holds")
    field.await_fixes(car, after_s=time.time())
    assert car.stop() == 0


def test_an_invitation_admits_one_mobile_by_its_name_until_it_is_revoked(field, home, refused):
    home("--invite", "bike")
    invitation = read_invitation(Path("car.invitation"))
    assert 'only the mobile "car"' in refused("receive", "reference", "--invitation", "car.invitation")
    context = zmq.Context()

    def answered(link, role, name, words):
        hello = wire.Hello(role=role, receiver=name, host_s=0.0)
        wait_for(lambda: link.exchange(hello) or words in link.remark, 15, lambda: link.remark)
        return link.plan

    def new_link():
        return Link(context, f"tcp://{invitation.server}", invitation.keys)

    try:
        for role, name in (("reference", "car"), ("mobile", "bike"), ("mobile", "other")):
            assert answered(new_link(), role, name, 'admits only the mobile "car"') is None
        assert answered(link := new_link(), "mobile", "car", "connected")
        field.site.with_suffix(".keys").joinpath("invited", "car.key").unlink()
        assert answered(link, "mobile", "car", "revoked") is None
        assert answered(new_link(), "mobile", "car", "may have been revoked") is None
    finally:
        context.destroy(0)


def test_a_source_that_does_not_open_ends_the_server_with_its_cause(field):
    server = field.serve("--reference", field.folder / "none.cu8")
    assert server.wait() == 2 and "--reference: " in server.err[-1][1] and "no such file" in server.err[-1][1]


def start_car(field, *flags, name="car"):
    source = f"sim:{field.air}"
    joining = "receive", "mobile", "--invitation", f"{name}.invitation", "--source", source
    return field.start(*FMFIX, *joining, "--format", "jsonl", *flags)


def test_a_stall_costs_only_its_epochs_and_the_archive_fills_the_gap_of_the_cars_log(field, home, cli):
    server = home("--reference", f"sim:{field.air}", "--archive", "archive")
    car = start_car(field, "--log", "car.log", "--observables", "rows.csv", "--no-private").says(
        "computing the fixes here"
    )
    before = field.await_fixes(car, 4)
    server.says("computes its own fixes")
    assert field.await_fixes(server, mobile="car")[-1] in field.fixes(car)

    server.popen.send_signal(signal.SIGSTOP)
    stalled_s = time.time()
    wait_for(lambda: any("down" in (fix.reason or "") for fix in field.epochs(car, stalled_s)))
    server.popen.send_signal(signal.SIGCONT)
    after = field.await_fixes(car, 3, time.time())
    for (shown_s, _), fix in zip(car.out, field.epochs(car), strict=False):
        assert fix.status != "ok" or shown_s - parse_time_s(fix.time) < 3.5
    assert all(fix.error_m < 3 * fix.radius95_m + 0.5 for fix in before + after)
    assert car.stop() == 0
    server.kill()

    def replayed(*files):
        fixes = map(json.loads, cli("replay", field.site, *files, "--format", "jsonl").out.splitlines())
        return [(fix["time"], fix["lat"]) for fix in fixes if fix["status"] == "ok"]

    assert {(fix.time, fix.lat) for fix in before + after} <= set(replayed("car.log"))
    assert len(replayed("archive", "car.log")) >= len(before + after)
    assert len(Path("rows.csv").read_text().splitlines()) > 4 * len(before)


def test_a_server_shows_only_the_car_that_shares_its_fixes(field, home, cli, assert_right):
    server = home("--reference", f"sim:{field.air}")
    assert cli("invite", field.site, "bike").code == 0
    car, bike = start_car(field), start_car(field, "--no-private", name="bike")
    assert_right(field.await_fixes(car, 3))
    field.await_fixes(bike, 2)
    field.await_fixes(server)
    assert {fix.mobile for fix in field.fixes(server)} == {"bike"}

    assert cli("invite", field.site, "car", "--revoke").code == 0
    assert cli("invite", field.site).out == "bike\n"
    wait_for(lambda: "revoked" in (field.epochs(car)[-1].reason or ""))
    start_car(field).says("may have been revoked")
    server.says('refused the revoked invitation of "car"')


def test_a_server_that_wants_samples_gets_none_of_a_car_and_starts_a_terminated_reference_again(field, home):
    server = home("--reference", f"sim:{field.air}", "--observables", "rows.csv")
    private = start_car(field)
    field.await_fixes(private, 2)
    assert (
        private.stop() == 0
        and not field.fixes(server)
        and len(Path("rows.csv").read_text().splitlines()) == 1
    )
    pid = server.popen.pid
    os.kill(int(Path(f"/proc/{pid}/task/{pid}/children").read_text().split()[0]), signal.SIGTERM)
    server.says("--reference: has died")


def test_record_and_doctor_take_an_invitation_and_the_recording_pairs_with_the_archive(field, home, cli):
    server, source = home("--reference", f"sim:{field.air}", "--archive", "archive"), f"sim:{field.air}"
    assert "E4" in cli("doctor", "car.invitation", "--source", source, "--seconds", 0.3).out
    assert (
        cli("record", "car.invitation", "trip", "--source", source, "--role", "mobile", "--seconds", 3).code
        == 0
    )
    server.stop()
    fixes = [
        field.truth.scored(fix) for fix in fmfix.replay(field.site, "archive", "trip") if fix.status == "ok"
    ]
    assert len(fixes) >= 2 and fixes[-1].error_m < 5


def test_an_invitation_with_a_damaged_key_is_refused_in_one_line(home, refused):
    home().stop()
    path = Path("car.invitation")
    path.write_text(re.sub(r'(secret_key = ").{5}', r"\1#####", path.read_text()))
    assert "damaged key" in refused("receive", "mobile", "--invitation", path)


def test_a_server_with_a_name_listens_on_ipv6_too(field, monkeypatch):
    monkeypatch.chdir(field.folder)
    port = free_port()
    field.start(*FMFIX, "serve", field.site, "--public-address", f"home.test:{port}").says("listening")
    for host in ("::1", "127.0.0.1"):
        socket.create_connection((host, port), 5).close()


def test_the_same_command_keeps_each_trip_and_outlasts_a_full_disk(field, home, program):
    home("--reference", f"sim:{field.air}")
    port, flags = free_port(), ("--output", "trip.jsonl", "--log", "trip.log")
    car = start_car(field, *flags)
    wait_for(lambda: Path("trip.jsonl").exists() and '"ok"' in Path("trip.jsonl").read_text())
    assert car.stop() == 0
    first = {Path(name).read_bytes() for name in ("trip.jsonl", "trip.log")}

    joining = "receive", "mobile", "--invitation", "car.invitation", "--source", f"sim:{field.air}"
    car = field.start(program("prlimit"), "--fsize=600", *FMFIX, *joining, *flags, "--nmea-tcp", port)
    car.says("Going on without this output").says("Going on without a log")
    with socket.create_connection(("127.0.0.1", port), 10) as plotter:
        assert any(line.startswith("$GPRMC") and ",A," in line for line in islice(plotter.makefile(), 60))
    assert car.stop() == 0
    assert {path.read_bytes() for path in Path().glob("trip.*Z.*")} == first
