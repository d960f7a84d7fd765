"""What the engine does between the stages."""

from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs

from fmfix.files.scenario import site_of
from fmfix.playback.replaying import fixes_of
from fusion.engine import Engine, Settings
from fusion.events import Lesson, Lessons, Tick
from fusion.stages import Stages
from testbed.scenes import ring, route, with_mobile, with_station
from testbed.scoring import batches_of, scored

SCENE = with_station(ring(3, range_floor_m=50), 0, delay_bias_m=60)
SITE = site_of(SCENE)


@pytest.fixture(scope="module")
def batches():
    return list(batches_of(SCENE, SITE, Settings()))


def test_a_bias_that_is_given_while_the_engine_runs_corrects_the_next_fix(batches):
    leg = Lesson([60.0, 0, 0, 0, 0, 0], [0.01] * 6, [0.0] * 6, [2500.0] * 6)

    def teach(result):
        if result.fix.elapsed_s < 1.5:
            crystals_ppm = (SCENE.reference.crystal_ppm, SCENE.mobile.crystal_ppm)
            engine.feed(Lessons(stations_hz=SITE.stations_hz, crystals_ppm=crystals_ppm, legs=(leg, leg)))

    engine = Engine(SITE, Settings(), [teach])
    first, _, third = (scored(SCENE, fix) for fix in fixes_of(engine, (batch for batch in batches)))
    assert first.error_m > 12 and third.error_m < 1


def test_a_fault_of_the_arithmetic_is_logged_and_not_blamed_on_the_measurements(batches, monkeypatch, caplog):
    def broken(*arguments):
        raise np.linalg.LinAlgError("meant")

    monkeypatch.setattr(Stages, "locate", broken)
    fixes = list(fixes_of(Engine(SITE, Settings()), (batch for batch in batches)))
    assert "fmfix's own arithmetic" in fixes[0].reason and "LinAlgError: meant" in caplog.text


def test_the_order_of_the_sites_stations_does_not_matter(batches):
    ours, reversed_ = (
        list(fixes_of(Engine(site, Settings()), (batch for batch in batches)))[-1]
        for site in (SITE, replace(SITE, stations=SITE.stations[::-1]))
    )
    assert (ours.lat, ours.lon) == pytest.approx((reversed_.lat, reversed_.lon), abs=1e-7)


def test_an_exception_resets_its_mobile_alone_and_is_logged_with_its_traceback(batches, monkeypatch, caplog):
    def with_a_bike():
        for batch in batches:
            yield batch
            if batch[0].header.role == "mobile":
                yield [
                    replace(block, header=structs.replace(block.header, receiver="bike")) for block in batch
                ]

    def locate(stages, epoch, calibration, sound=Stages.locate):
        if (epoch.mobile, epoch.from_s) == ("bike", 0):
            raise ZeroDivisionError
        return sound(stages, epoch, calibration)

    alone = list(fixes_of(Engine(SITE, Settings()), (batch for batch in batches)))
    monkeypatch.setattr(Stages, "locate", locate)
    fixes = list(fixes_of(Engine(SITE, Settings(), from_peers=True), with_a_bike()))
    assert [fix for fix in fixes if fix.mobile == "mobile"] == alone
    assert [fix.status for fix in fixes if fix.mobile == "bike"][-1] == "ok"
    record = caplog.records[0]
    assert '"bike"' in record.getMessage() and record.exc_info[0] is ZeroDivisionError


def test_a_stall_of_the_reference_costs_its_epochs_and_neither_the_lock_nor_the_track():
    scene = with_mobile(ring(9), route=route((0, 12, 40)))
    events = []
    for batch in batches_of(scene, SITE, Settings()):
        at_s = batch[0].header.index / batch[0].header.rate_hz
        events.append(Tick(at_s, at_s, "", {"mobile": ""}))
        if batch[0].header.role == "mobile" or not 2 < at_s < 7:
            events.append(batch)
    results = []
    fixes = list(fixes_of(Engine(site_of(scene), Settings(), [results.append]), (event for event in events)))
    assert len({m.clock for result in results for m in result.epoch.measurements}) == 1
    assert sum("waiting for the reference" in (fix.reason or "") for fix in fixes) >= 2
    # A new track would count the way moved from the end of the stall.
    track = results[-1].outcome.track
    assert np.hypot(*track.moved_m) == pytest.approx(12 * track.at_s, rel=0.1)
    assert scored(scene, fixes[-1]).error_m < 1


def test_a_missing_receiver_is_named_every_second_although_the_ticks_do_not_divide_one():
    engine = Engine(SITE, Settings())
    ticks = (Tick(at_s, at_s, None, {"mobile": ""}) for at_s in np.arange(0, 60.5, 0.12))
    assert len([fix for tick in ticks for fix in engine.feed(tick)]) == 60
