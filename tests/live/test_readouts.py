"""The map in a real browser, and NMEA in the real gpsd."""

import json
import re
import select
import signal
import socket
import time
import urllib.error
import urllib.request
from contextlib import closing

import pytest
from msgspec.structs import replace
from playwright.sync_api import expect

from fmfix.files.scenario import town
from fmfix.files.site import read_site
from fmfix.playback.recorded import RecordedPair, replayed
from fmfix.readout import report as report_module
from fmfix.readout.nmea import Talker
from fmfix.readout.sockets import NmeaTcp
from fusion.engine import Settings
from fusion.fix import Ellipse, Fix, StationReport, iso_time
from hardware.captures.opening import open_capture
from receiver.bandpass import Bandpass
from testbed.processes import FMFIX, free_port, wait_for
from testbed.scenes import with_station

HOSTILE = "<img src=x onerror=alert(1)>"


def test_the_map_follows_the_demo_and_keeps_names_as_text(field, page):
    field.set_scene(with_station(town(moving=True), 0, name=HOSTILE))
    port = free_port()
    url = f"http://127.0.0.1:{port}/"
    command = (*FMFIX, "demo", "--scenario", field.air, "--web", port, "--seconds", 100)
    demo = field.start(*command).says("map at")
    page.goto(url)
    expect(page.locator("#state")).to_have_text("live", timeout=30_000)
    page.click("#everything")
    expect(page.locator("svg text", has_text=HOSTILE)).to_have_count(1)
    page.click("#follow")

    def marker():
        return page.evaluate("document.querySelector('.marker').parentNode.getAttribute('transform')")

    page.check("#curves")
    page.mouse.move(300, 300)
    page.mouse.down()
    page.mouse.move(320, 320)  # a drag holds the view still
    page.mouse.up()
    before = marker()
    wait_for(lambda: marker() != before, 10)
    expect(page.locator(".hyperbola")).to_have_count(6)
    expect(page.locator("#figures")).to_contain_text("±")
    expect(page.locator("#stations td").first).to_have_text(HOSTILE)
    assert page.locator("img").count() == 0
    assert page.errors == []
    assert all(request.startswith(url) for request in page.requests)
    assert page.request.get(url + "api/fix").json()["stations"][0]["name"] == HOSTILE
    with pytest.raises(urllib.error.HTTPError, match="403"):
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            urllib.request.Request(url + "api/fix", headers={"Host": "evil.example"})
        )
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360

    demo.stop()
    expect(page.locator(".mobile.stale")).to_have_count(1)
    field.start(*command)
    expect(page.locator("#state")).to_have_text("live", timeout=30_000)
    field.processes[-1].stop()


def test_the_map_promises_nothing_of_a_fix_that_three_masts_cannot_check(field, page):
    scene = town(moving=True)
    field.set_scene(replace(scene, station=scene.station[:3]))
    port = free_port()
    demo = field.start(*FMFIX, "demo", "--scenario", field.air, "--web", port, "--seconds", 100).says(
        "map at"
    )
    page.goto(f"http://127.0.0.1:{port}/")
    expect(page.locator("#state")).to_have_text("live", timeout=30_000)
    expect(page.locator("#unchecked")).to_be_visible()
    expect(page.locator("#promise")).to_contain_text("The FM fix is unchecked")
    expect(page.locator("#promise")).not_to_contain_text("19 times in 20")
    demo.stop()


def test_the_report_is_one_page_that_keeps_names_as_text(cli, pair, page, tmp_path):
    site, report = tmp_path / "site.toml", tmp_path / "report.html"
    flags = "--truth", pair[0].with_name("truth.gpx"), "--from", 0.1, "--to", 9, "--truth-offset", 0.01
    site.write_text(pair[0].read_text().replace("E1", HOSTILE).replace("E2", "$\\\\x$"))
    assert cli("replay", site, *pair[1:], "--report", report, *flags).code == 0
    page.goto(report.as_uri())
    expect(page.locator("summary b").first).to_have_text(HOSTILE)
    expect(page.locator("table.about")).to_contain_text("a fix every 1 s, tracked; clocks within 2 s")
    expect(page.locator("table.about")).to_contain_text("--from 0.1; --to 9; --truth-offset 0.01")
    expect(page.locator("mark")).to_contain_text("simulated")
    expect(page.locator("table.figures")).to_contain_text("Within their radius")
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 30
    page.get_by_text("The error of each fix").click()
    assert 0 < float(page.locator(".epochs tr").nth(1).inner_text().split("\t")[4]) < 20
    page.set_viewport_size({"width": 360, "height": 740})
    track = page.get_by_alt_text("The track")
    assert 300 < track.bounding_box()["width"] < 360
    page.get_by_text("Enlarge the track").click()
    assert (
        track.bounding_box()["width"] > 1200 and page.evaluate("document.documentElement.scrollWidth") <= 360
    )
    assert (page.requests, page.errors) == ([report.as_uri()], [])


def positions(gpsd):
    """The position reports that gpsd sends next. It may send none for a fix that comes before it listens."""
    found = []
    while select.select([gpsd], [], [], 0.05 if found else 0.5)[0]:
        found += [r for r in map(json.loads, gpsd.recv(1 << 20).splitlines()) if r["class"] == "TPV"]
    return found


@pytest.mark.parametrize(("lat", "lon"), [(48.1234567, 11.7654321), (-33.8567891, -70.6512345)])
def test_gpsd_takes_fmfix_for_a_gps_receiver(field, program, lat, lon):
    nmea_port, gpsd_port = free_port(), free_port()
    good = {
        "status": "ok",
        "lat": lat,
        "lon": lon,
        "height_m": 12.0,
        "radius95_m": 400.0,
        "hdop": 1.1,
        "velocity_east_m_s": 3.0,
        "velocity_north_m_s": -4.0,
        "ellipse": Ellipse(semi_major_m=480.0, semi_minor_m=240.0, bearing_deg=90.0),
        "stations": (StationReport(name="A", used=True),) * 4,
    }
    with closing(NmeaTcp(("127.0.0.1", nmea_port), Talker(m_per_hdop=19))) as nmea:
        field.start(
            program("gpsd"), "-N", "-n", "-b", "-D", 3, "-S", gpsd_port, f"tcp://127.0.0.1:{nmea_port}"
        ).says("running with effective user")
        with socket.create_connection(("127.0.0.1", gpsd_port), 10) as client:
            client.sendall(b'?WATCH={"enable":true,"json":true}\n')
            reports = []
            for k in range(12):
                nmea.show(
                    Fix(
                        mobile="m",
                        time=iso_time(time.time() + k),
                        elapsed_s=k,
                        **good if k < 8 else {"status": "no_fix"},
                    )
                )
                # Each fix waits for gpsd's word on the last, since it would merge those that come at once.
                reports += positions(client)
    last = [report for report in reports if report["mode"] >= 2][-1]
    assert (last["lat"], last["lon"]) == pytest.approx((lat, lon), abs=1e-7)
    assert (last["speed"], last["track"]) == pytest.approx((5.0, 143.1), abs=0.05)
    # gpsd promises 95 % on each axis, which is 0.8 of the ellipse's half-width.
    assert (last["epx"], last["epy"], last["eph"]) == pytest.approx((384, 192, 400), rel=0.02)
    assert reports[-1]["mode"] == 1 and "lat" not in reports[-1]


def test_a_report_says_that_it_was_cut_short_and_prints_its_folded_plots(pair, page, tmp_path, monkeypatch):
    monkeypatch.setattr(report_module, "UNFOLDED", 0)
    report = report_module.Report(read_site(pair[0]), "trial", None, {}, simulated=True)

    def watch(result):
        report.watch(result.epoch, result.delay_spectra())
        report.add(result.fix)

    inputs = RecordedPair(read_site(pair[0]), *(open_capture(path) for path in pair[1:]), Bandpass())
    list(replayed(inputs, Settings(), watchers=[watch]))
    report.write(path := tmp_path / "report.html", lambda share: None, ["this replay was stopped"])
    page.goto(path.as_uri())
    expect(page.locator("mark").last).to_have_text("This replay was stopped.")
    folded = "[...document.querySelectorAll('details img')].map(image => image.checkVisibility())"
    assert page.evaluate(folded) == [False] * 12
    page.emulate_media(media="print")
    assert page.evaluate(folded) == [True] * 12
    assert path.stat().st_size / page.locator("img").count() < 16e3


def test_ctrl_c_marks_the_report(field, pair):
    report = field.folder / "report.html"
    replay = field.start(*FMFIX, "replay", *pair, "--report", report, "--speed", 0.01, "--format", "jsonl")
    replay.says('"status"').stop()
    assert re.search(r"stopped after [4-6]\d% of the signals, at 1 s, so the report", report.read_text())


def test_a_second_ctrl_c_hurries_the_report_and_keeps_it(cli, pair, tmp_path, monkeypatch):
    def interrupting(*arguments):
        signal.raise_signal(signal.SIGINT)
        return "<svg/>"

    monkeypatch.setattr(report_module.charts, "phase", interrupting)
    result = cli("replay", *pair, "--report", report := tmp_path / "report.html")
    assert "the drawing was interrupted" in result.err
    assert "The drawing was interrupted" in report.read_text() and report.read_text().count("Mast of") == 1


def test_a_report_is_not_named_as_a_pdf(refused, pair, tmp_path):
    assert "end the name in .html" in refused("replay", *pair, "--report", tmp_path / "trip.pdf")
