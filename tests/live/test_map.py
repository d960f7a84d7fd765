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
from testbed.processes import free_port, wait_for

HOME = (52.0, -2.0)
MASTS_M = ((2e4, 0), (2e4, 0), (0, 2e4), (-2e4, 0), (0, -2e4))
AGREES = GpsVerdict(
    leader="gps",
    state="agrees",
    reason="it is 30 m from the FM fix",
    lat=52.00027,
    lon=-2.0,
    radius95_m=9.0,
    speed_m_s=11.0,
    course_deg=80.0,
)
SUSPECT = replace(AGREES, leader="fm", state="suspect", reason="<b>it leapt</b>", lat=52.02)
COUNT_TONES = (
    "window.tones = 0; OscillatorNode.prototype.start = OscillatorNode.prototype.stop = () => tones++"
)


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
            expect(page.locator(".marker" if fixes[-1].lat else ".tower").first).to_be_attached()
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
    assert len(boxes) == 6 and min(min(box["width"], box["height"]) for box in boxes) >= 44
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


def test_the_panel_shows_the_figures_of_the_source_that_leads_and_names_it(serve, page):
    web = serve(fix_at(0, gps=AGREES))
    expect(page.locator("#source")).to_have_text("From the GPS, checked by FM")
    expect(page.locator("#figures dd")).to_have_text(["9 m", "11.0 m/s", "80°"])
    expect(page.locator("#gps-state")).to_have_text("GPS leads, agrees")
    expect(page.locator("#position")).to_contain_text("52.00027")
    web.show(fix_at(0, gps=SUSPECT))
    expect(page.locator("#source")).to_have_text("From FM")
    expect(page.locator("#figures")).to_contain_text(re.compile("50 m.*14.0 ±1.0 m/s.*90°"))
    expect(page.locator("#gps.suspect")).to_contain_text("GPS suspect: FM leads <b>it leapt</b>")
    expect(page.locator("#position")).to_contain_text("52.0000")
    expect(page.locator(".false-gps")).to_have_count(1)
    page.locator("#streets").scroll_into_view_if_needed()
    expect(page.locator("#gps")).to_be_in_viewport()

    web.show(fix_at(0, gps=replace(AGREES, state="suspect", reason="the two disagree")))
    expect(page.locator("#gps.suspect")).to_contain_text("GPS suspect: GPS leads")
    expect(page.locator(".false-gps")).to_have_count(0)


def test_the_page_asks_for_a_touch_and_then_sounds_an_alarm_that_was_raised_before(serve, page):
    page.add_init_script(COUNT_TONES)
    serve(fix_at(0, gps=SUSPECT))
    expect(page.locator("#arm")).to_contain_text("The alarm is silent")
    assert page.evaluate("tones") == 0
    page.tap("#arm")
    expect(page.locator("#arm")).to_be_hidden()
    wait_for(lambda: page.evaluate("tones"), 5)


def test_the_sound_comes_back_with_the_page(serve, page):
    page.add_init_script(
        "window.AudioContext = class extends AudioContext { constructor() { super(); window.made = this } }"
    )
    serve(fix_at(0, gps=AGREES))
    page.tap("#arm")
    expect(page.locator("#arm")).to_be_hidden()
    page.evaluate("made.suspend()")  # as a phone does in the background
    expect(page.locator("#arm")).to_be_visible()
    page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")
    expect(page.locator("#arm")).to_be_hidden()


@pytest.mark.parametrize(
    "lock", ["undefined", "{ request: async () => (window.awake = { released: false }) }"]
)
def test_the_screen_is_kept_awake_or_else_the_page_says_so(serve, page, lock):
    page.add_init_script(f"Object.defineProperty(navigator, 'wakeLock', {{ value: {lock} }})")
    serve(fix_at(0, gps=AGREES))
    expect(page.locator("#sleepy")).to_be_visible(visible=lock == "undefined")
    assert page.evaluate("'awake' in window") == (lock != "undefined")


def test_an_alarm_outlasts_failed_polls_and_rings_until_it_is_acknowledged_or_over(serve, page):
    web, banner = serve(fix_at(0, gps=AGREES)), page.locator("#gps")
    page.route("**/page/state*", lambda route: route.abort())
    expect(page.locator("#state")).to_have_text("stopped")
    web.show(fix_at(0, gps=SUSPECT))
    page.unroute("**/page/state*")
    expect(banner).to_have_class("suspect ringing")
    page.tap("#acknowledge")
    page.reload()
    expect(banner).to_have_class("suspect")
    web.show(fix_at(0, gps=AGREES))
    expect(banner).to_have_class("agrees")
    web.show(fix_at(0, gps=SUSPECT))
    expect(banner).to_have_class("suspect ringing")
    serve()
    expect(banner).to_contain_text("fmfix has said nothing")
    expect(banner).to_have_class("suspect ringing")


@pytest.mark.parametrize(("width", "height"), [(360, 740), (667, 375), (568, 320)])
def test_the_place_the_controls_and_a_hunts_advice_are_in_view_on_a_phone(serve, page, width, height):
    page.set_viewport_size({"width": width, "height": height})
    sought = Transmitter(name="pirate", frequency_hz=99.9e6, reason="drive on", region=(HOME,))
    serve(fix_at(0, transmitters=(sought,), gps=AGREES), site=site_at(HOME, (Find("pirate", 99.9e6),)))
    for selector in ("#position", "#copy", "#follow", "#hunt", "#further", "#arm", "#finds p"):
        expect(page.locator(selector)).to_be_in_viewport(ratio=0.99)
    assert page.locator("#position").bounding_box()["height"] < 40  # one line


def test_the_page_follows_the_car_from_before_its_first_fix_and_after_a_restart(serve, page):
    web = serve(Fix(status="no_fix", reason="no lock yet", mobile="car", time=None, elapsed_s=0.0))
    web.show(fix_at(3000))
    for _ in range(2):
        expect(page.locator("#scale")).to_have_text("100 m")
        assert centre_of(page, ".ellipse") == pytest.approx(centre_of(page, "#map"), abs=2)
        serve(fix_at(-9000, 4000))
        expect(page.locator("#position")).to_contain_text("52.03")
    expect(page.locator(".hyperbola")).to_have_count(0)


def test_a_trackpads_many_small_steps_zoom_as_far_as_a_wheels_one(serve, page):
    serve(fix_at(0))

    def radius_px():
        return float(page.locator(".ellipse").get_attribute("ry"))

    before = radius_px()
    page.mouse.move(*centre_of(page, "#map"))
    for _ in range(20):
        page.mouse.wheel(0, -5)
    wait_for(lambda: radius_px() == pytest.approx(2**0.5 * before, rel=0.01), 5)
    page.mouse.wheel(0, 100)
    wait_for(lambda: radius_px() == pytest.approx(before, rel=0.01), 5)


def test_settings_are_kept_the_place_is_copied_and_missing_tiles_are_named(serve, page):
    page.route("https://tile.openstreetmap.org/**", lambda route: route.abort())
    page.context.grant_permissions(["clipboard-read"])
    serve(fix_at(0))
    for box in ("#dark", "#streets"):
        page.check(box)
    page.click("#everything")
    page.reload()
    expect(page.locator("#everything")).to_have_attribute("aria-pressed", "true")
    expect(page.locator("html")).to_have_class("dark")
    expect(page.locator("#no-tiles")).to_be_visible()
    page.click("#copy")
    assert page.evaluate("navigator.clipboard.readText()") == "52.0000, -2.0000"
