"""What a GPS teaches on a simulated drive, and what a spoofer cannot."""

from dataclasses import replace as changed

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from fmfix.files.block_log import LogReader, LogWriter, Opening, logged
from fmfix.files.lessons import LessonsFile
from fmfix.files.scenario import on_ground, site_of
from fmfix.files.truth import distance_m
from fmfix.playback.replaying import fixes_of, preceded
from fmfix.simulator.sensors import simulated_reports, sound
from fusion.engine import Engine, Settings
from fusion.site import Place
from hardware.sim.route import shifted
from testbed.drives import drive
from testbed.scenes import route
from testbed.scoring import batches_of, scored

pytestmark = pytest.mark.xdist_group("learning")

SECONDS = 44
BIASES_M = (30.0, -30.0, 25.0, -20.0, 0.0, -5.0)


@pytest.fixture(scope="module")
def scene():
    scene = on_ground(drive(3, 0, "none", SECONDS), "none")
    stations = tuple(
        replace(s, delay_bias_m=bias_m, listed_off_m=(0.0, 0.0))
        for s, bias_m in zip(scene.station, BIASES_M, strict=True)
    )
    mobile = replace(scene.mobile, route=route((0, 18, 0), (30, 18, 200)), drops=())
    return replace(scene, station=stations, mobile=mobile, range_floor_m=30.0)


@pytest.fixture(scope="module")
def replay(scene):
    batches = list(batches_of(scene, site_of(scene), Settings()))

    def run(first, seconds=SECONDS, writer=None, site=None):
        """The fixes, and all that was taught."""
        taught = []
        engine = Engine(site or site_of(scene), Settings(), keep_lessons=taught.append)
        events = preceded(first, (batch for batch in batches[: len(batches) * seconds // SECONDS]))
        return [scored(scene, fix) for fix in fixes_of(engine, logged(events, writer))], taught

    return run


@pytest.fixture(scope="module")
def lessons(scene, replay):
    return replay(simulated_reports(scene, SECONDS))[1][-1]


def test_what_was_learnt_holds_once_the_gps_is_jammed(scene, replay):
    fixes, _ = replay(simulated_reports(scene, SECONDS, lambda t, true_m: true_m if t < 38 else None))
    assert (fixes[10].gps.state, fixes[-2].gps.state) == ("agrees", "lost")
    assert fixes[-2].error_m < 0.4 * fixes[10].error_m
    assert fixes[-2].error_m < fixes[-2].radius95_m


def test_a_suspicion_takes_the_lessons_back(scene, replay):
    fixes, taught = replay(
        simulated_reports(scene, SECONDS, lambda t, true_m: true_m + 1.5 * t + 900 * (t > 38))
    )
    assert [len(lessons.legs) for lessons in taught][-2:] == [3, 0]
    assert fixes[-2].error_m == pytest.approx(fixes[10].error_m, abs=3)


def test_lessons_serve_the_next_drive_but_not_another_dongle(replay, lessons):
    reference_ppm, mobile_ppm = lessons.crystals_ppm
    other = replace(lessons, crystals_ppm=(reference_ppm, mobile_ppm + 10))
    # On a real band, the two crystals' common error comes out several ppm different on each drive.
    same = replace(lessons, crystals_ppm=(reference_ppm + 12, mobile_ppm + 12))
    alone_m, taught_m, other_m = (replay(first, 5)[0][-2].error_m for first in ([], [same], [other]))
    assert taught_m < 0.4 * alone_m and other_m == alone_m


def test_a_gps_that_lies_from_the_start_loses_the_lead_only_on_the_second_day(scene, replay, lessons):
    lies = list(simulated_reports(scene, 5, lambda t, true_m: true_m + 1000j))
    first_day, second_day = (replay([*earlier, *lies], 5)[0][-1].gps for earlier in ([], [lessons]))
    assert (first_day.state, first_day.leader) == ("suspect", "gps")
    assert (second_day.state, second_day.leader) == ("suspect", "fm")


@pytest.mark.parametrize("off_m", [(500, -500), (-2500, 3500)])
def test_a_rough_reference_has_radii_that_hold_until_a_drive_has_surveyed_it(scene, replay, off_m, caplog):
    caplog.set_level("INFO", "fusion")
    true = site_of(scene).reference
    rough = changed(
        site_of(scene),
        reference=Place(*shifted(true.lat, true.lon, *off_m), true.height_m),
        reference_rounding_deg=0.1,
    )
    fixes, taught = replay(simulated_reports(scene, SECONDS), site=rough)
    assert all(fix.error_m < fix.radius95_m and fix.gps.leader == "gps" for fix in fixes[1:])
    assert fixes[5].error_m > 100
    found = taught[-1].reference
    assert distance_m((found.lat, found.lon), (true.lat, true.lon)) < found.radius95_m < 60
    assert "surveyed the reference at" in caplog.text

    next_day = replay([taught[-1]], 5, site=rough)[0][-2]
    assert next_day.error_m < 15 and next_day.radius95_m < 100


def test_a_log_keeps_the_gps_and_gives_the_same_verdicts(scene, replay, lessons, tmp_path):
    writer = LogWriter(tmp_path / "log", Opening(site_of(scene).channels_hz, Settings()))
    fixes, _ = replay([lessons, *simulated_reports(scene, 5, sound)], 5, writer)
    writer.close()
    again = list(fixes_of(Engine(site_of(scene), Settings()), LogReader(tmp_path / "log").events()))
    assert [(fix.gps, fix.lat) for fix in again] == [(fix.gps, fix.lat) for fix in fixes]
    assert again[-1].gps.state == "agrees"


def test_the_file_of_lessons_is_for_one_setup(scene, lessons, tmp_path):
    path, site = tmp_path / "new" / "lessons.json", site_of(scene)
    LessonsFile(path, site, "rtlsdr:0").write(lessons)
    assert LessonsFile(path, site, "rtlsdr:0").read() == LessonsFile(path, site).read() == lessons
    assert LessonsFile(path, site, "rtlsdr:1").read().legs == ()
    moved = changed(site, reference=Place(site.reference.lat + 1e-4, site.reference.lon))
    assert LessonsFile(path, moved, "rtlsdr:0").read() is None
    assert np.isfinite(msgspec.json.decode(path.read_bytes())["lessons"]["legs"][0][0]).all()


@pytest.mark.parametrize("content", [bytes(2000), b"[reference]", b'{"fmfix_lessons": 1, "setup": "'])
def test_a_damaged_file_of_lessons_is_set_aside_and_a_new_one_begun(
    scene, lessons, tmp_path, content, caplog
):
    (path := tmp_path / "lessons.json").write_bytes(content)
    file = LessonsFile(path, site_of(scene))
    assert file.read() is None and "set aside" in caplog.text
    file.write(lessons)
    assert LessonsFile(path, site_of(scene)).read() == lessons
    assert [aside.read_bytes() for aside in tmp_path.glob("lessons.*Z.json")] == [content]


def test_the_lessons_of_a_later_release_or_of_another_dongle_are_not_lost(scene, lessons, tmp_path):
    (path := tmp_path / "lessons.json").write_text(later := '{"fmfix_lessons": 2}')
    file = LessonsFile(path, site_of(scene))
    assert file.read() is None
    file.write(lessons)
    assert path.read_text() == later

    LessonsFile(path, site_of(scene), "rtlsdr").write(lessons)
    assert LessonsFile(path, site_of(scene), "rtlsdr:0").read() == lessons
    file = LessonsFile(path, site_of(scene), "rtlsdr:1")
    file.read()
    file.write(replace(lessons, legs=()))
    (aside,) = tmp_path.glob("lessons.*Z.json")
    assert LessonsFile(aside, site_of(scene)).read() == lessons
