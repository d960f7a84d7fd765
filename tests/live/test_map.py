"""The map in a real browser at a phone's size, on made-up fixes."""

import re
from contextlib import ExitStack, closing
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from fmfix.readout.web import Web
from fusion.fix import Ellipse, Fix, GpsVerdict, StationReport, Transmitter
from fusion.site import Find, Place, Site, Station
from hardware.sim.route import shifted
from testbed.processes import free_port

HOME = (52.0, -2.0)
MASTS_M = ((2e4, 0), (2e4, 0), (0, 2e4), (-2e4, 0), (0, -2e4))


def site_at(home, finds=()):
    stations = tuple(
        Station(f"S{k}", 98e6 + 4e5 * k, Place(*shifted(*home, *mast_m))) for k, mast_m in enumerate(MASTS_M)
    )
    return Site(Place(*home), stations, finds=finds)


def fix_at(east_m, north_m=0.0, mobile="car", home=HOME, **fields):
    lat, lon = shifted(*home, east_m, north_m)
    stations = tuple(
        StationReport(name=f"S{k}", used=k < 4, snr_db=25.0, residual_m=1.0, sigma_ns=30.0) for k in range(5)
    )
    ellipse = Ellipse(semi_major_m=50.0, semi_minor_m=40.0, bearing_deg=0.0)
    motion = {
        "speed_m_s": 14.0,
        "speed95_m_s": 1.0,
        "velocity_east_m_s": 14.0,
        "velocity_north_m_s": 0.0,
        "velocity95_m_s": 2.0,
    }
    return Fix(
        status="ok",
        mobile=mobile,
        time=None,
        elapsed_s=1.0,
        lat=lat,
        lon=lon,
        radius95_m=50.0,
        ellipse=ellipse,
        checked=True,
        stations=stations,
        **motion,
        **fields,
    )


@pytest.fixture
def serve(page):
    """Starts a map with these fixes, in place of the last one. The page is opened once."""
    port = free_port()
    page.set_viewport_size({"width": 360, "height": 740})
    with ExitStack() as stack:

        def start(*fixes, site=None):
            stack.close()
            if not fixes:
                return None
            web = stack.enter_context(closing(Web(("127.0.0.1", port), "test")))
            web.learn(site or site_at(HOME), 600.0)
            for fix in fixes:
                web.show(fix)
            if page.url == "about:blank":
                page.goto(f"http://127.0.0.1:{port}/")
            expect(page.locator(".marker").first).to_be_attached()
            return web

        yield start
    assert [error for error in page.errors if "ERR_" not in error] == []


def centre_of(page, selector):
    """Asked of the page in one step, since the map is drawn anew all the time."""
    return page.evaluate(
        "s => (b => [b.x + b.width / 2, b.y + b.height /"
        " 2])(document.querySelector(s).getBoundingClientRect())",
        selector,
    )


def touch(page, *steps):
    """Each step is the kind of event, and the fingers' places."""
    session = page.context.new_cdp_session(page)
    for kind, *fingers in steps:
        points = [{"x": x, "y": y, "id": k} for k, (x, y) in enumerate(fingers)]
        session.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})


def test_a_replay_is_not_live_and_a_stopped_program_shows_nothing_as_current(serve, page):
    web = serve(fix_at(0))
    web.mark(replay=True, simulated=True)
    expect(page.locator("#state")).to_have_text("replay")
    expect(page.locator("#simulated")).to_be_visible()
    web.mark(ended=True)
    expect(page.locator("#state")).to_have_text("replay ended")
    expect(page.locator(".stale")).to_have_count(0)
    expect(page.locator("#figures")).to_contain_text("14.0")
    serve()
    expect(page.locator("#state")).to_have_text("stopped")
    expect(page.locator("#figures")).not_to_contain_text(re.compile("14.0|90°"))
    expect(page.locator(".bars .lit")).to_have_count(0)


def test_follow_survives_a_slip_and_an_uneven_pinch_but_not_a_drag(serve, page):
    serve(fix_at(0))
    page.click("#follow")
    page.mouse.move(100, 200)
    page.mouse.down()
    page.mouse.move(102, 202)
    page.mouse.up()
    scale = page.locator("#scale").text_content()
    pinch = [("Start", (100, 200), (160, 200)), ("Move", (30, 200), (260, 200)), ("End", (30, 200))]
    touch(page, *pinch, ("Move", (30, 200), (300, 260)), ("End",))
    expect(page.locator("#scale")).not_to_have_text(scale)
    expect(page.locator("#follow")).to_have_attribute("aria-pressed", "true")
    touch(page, ("Start", (100, 200)), ("Move", (160, 260)), ("End",))
    expect(page.locator("#follow")).to_have_attribute("aria-pressed", "false")


def test_the_car_has_a_label_zooming_keeps_it_and_another_site_is_framed_anew(serve, page):
    serve(fix_at(19_000, 500))
    expect(page.locator("svg text", has_text="car")).to_have_count(1)
    before = centre_of(page, ".marker")
    for _ in range(5):
        page.click("#closer")
    assert centre_of(page, ".marker") == pytest.approx(before, abs=2)
    serve(fix_at(0, mobile="boat", home=(-33.0, 151.0)), site=site_at((-33.0, 151.0)))
    expect(page.locator("svg text", has_text="boat")).to_be_in_viewport()


def test_a_mast_unfolds_by_keyboard_and_not_by_scrolling(serve, page):
    serve(fix_at(0))
    expect(page.locator("#total")).to_have_text("4 of 5 stations used, on 3 of 4 masts")
    page.locator("tr.mast button").scroll_into_view_if_needed()
    x, y = centre_of(page, "tr.mast")
    touch(page, ("Start", (x, y)), ("Move", (x, y + 60)), ("End",))
    expect(page.locator("#stations tr")).to_have_count(4)
    page.locator("tr.mast button").focus()
    page.wait_for_event("response")  # the focus must outlast an update
    page.wait_for_event("response")
    page.keyboard.press("Enter")
    expect(page.locator("#stations tr")).to_have_count(6)
    assert all(
        word in page.locator("#glossary").text_content() for word in ("HDOP", "SIR", "Resid.", "Echo", "Lost")
    )


def test_buttons_fit_a_thumb_and_the_night_has_a_dark_style(serve, page):
    serve(fix_at(0))
    boxes = [button.bounding_box() for button in page.locator("button:visible").all()]
    assert len(boxes) == 5 and min(min(box["width"], box["height"]) for box in boxes) >= 44
    expect(page.locator("#north")).to_have_text("N")
    expect(page.locator("body")).to_have_css("background-color", "rgb(255, 255, 255)")
    page.emulate_media(color_scheme="dark")
    expect(page.locator("body")).to_have_css("background-color", "rgb(11, 16, 22)")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_a_hunt_explains_its_dots_keeps_them_in_view_and_gives_a_distance(serve, page):
    region = tuple(shifted(*HOME, 900 * k, 600 * k) for k in range(1, 9))
    sought = Transmitter(name="pirate", frequency_hz=99.9e6, reason="drive on", region=region)
    web = serve(fix_at(0, transmitters=(sought,)), site=site_at(HOME, (Find("pirate", 99.9e6),)))
    expect(page.locator("#finds")).to_contain_text("Each purple dot")
    for dot in (page.locator(".maybe").first, page.locator(".maybe").last):
        expect(dot).to_be_in_viewport()
    placed = replace(sought, lat=region[1][0], lon=region[1][1], radius95_m=80.0, ellipse=fix_at(0).ellipse)
    web.show(fix_at(0, transmitters=(placed,)))
    expect(page.locator("#finds")).to_contain_text("2.2 km away")


def test_several_mobiles_and_a_long_trail(serve, page):
    web = serve(*(fix_at(5.0 * k) for k in range(900)), fix_at(0, 3000, "van"))
    web.show(fix_at(4500))
    points = "[...document.querySelectorAll('.trail')].map(line => line.points.length).join()"
    expect(page.locator(".trail").first).to_have_attribute("points", re.compile(r"^(\S+ ){900}\S+$"))
    assert page.evaluate(points) == "901,1"
    page.select_option("#choice", "van")
    expect(page.locator("#position")).to_contain_text("52.027")


def test_a_sound_gps_leads_and_a_suspect_one_raises_the_alarm(serve, page):
    lat, lon = shifted(*HOME, 0, 30)
    verdict = GpsVerdict(
        leader="gps", state="agrees", reason="it is 30 m from the FM fix", lat=lat, lon=lon, radius95_m=9.0
    )
    web = serve(fix_at(0, gps=verdict))
    expect(page.locator("#gps-state")).to_have_text("GPS leads, agrees")
    expect(page.locator("#position")).to_contain_text("52.00027")
    page.evaluate(
        "window.tones = 0; OscillatorNode.prototype.start = OscillatorNode.prototype.stop = () => tones++; 0"
    )
    page.click("#follow")
    web.show(
        fix_at(
            0, gps=replace(verdict, leader="fm", state="suspect", reason="<b>it leapt</b>", lat=lat + 0.02)
        )
    )
    expect(page.locator("#gps.suspect")).to_contain_text("GPS suspect: FM leads <b>it leapt</b>")
    expect(page.locator("#position")).to_contain_text("52.0000")
    expect(page.locator(".false-gps")).to_have_count(1)
    assert page.evaluate("tones") > 0
    page.locator("#streets").scroll_into_view_if_needed()
    expect(page.locator("#gps")).to_be_in_viewport()

    web.show(fix_at(0, gps=replace(verdict, state="suspect", reason="the two disagree")))
    expect(page.locator("#gps.suspect")).to_contain_text("GPS suspect: GPS leads")
    expect(page.locator(".false-gps")).to_have_count(0)
