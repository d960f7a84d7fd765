"""The three commands: a server with its own reference, and an invited mobile that shows its fixes."""

import json
import os
import re
import signal
import time
import urllib.error
import urllib.request
from pathlib import Path

import pytest
import zmq

from fmfix.files.invitation import read_invitation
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
    assert not field.fixes(car, stopped_s + 0.5)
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
        assert answered(new_link(), "mobile", "car", "no answer") is None
    finally:
        context.destroy(0)


def test_a_source_that_does_not_open_ends_the_server_with_its_cause(field):
    server = field.serve("--reference", field.folder / "none.cu8")
    assert server.wait() == 2 and "--reference: " in server.err[-1][1] and "no such file" in server.err[-1][1]
