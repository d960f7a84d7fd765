"""The pairing and its lock, on simulated air with ideal crystals, so that each delay is geometry's."""

import numpy as np
import pytest
from msgspec.structs import replace

from fmfix.files.scenario import site_of
from fusion.channel import RADIO_SPEED_M_S
from fusion.correlation import lock
from fusion.correlation.correlator import Correlator, Timing
from fusion.engine import Settings
from fusion.site import Geometry
from testbed.outings import outing
from testbed.scenes import ring, with_mobile, with_station
from testbed.scoring import batches_of, epochs_of


def ideal(seconds):
    scene = with_mobile(ring(seconds), crystal_ppm=0, drift_ppm_s=0)
    return replace(scene, reference=replace(scene.reference, crystal_ppm=0, drift_ppm_s=0))


def test_the_lock_measures_each_stations_delay_on_one_unbroken_carrier():
    scene = ideal(1.0)
    geometry, (epoch,) = Geometry(site_of(scene)), epochs_of(scene)
    ranges_m, _ = geometry.differences_m(geometry.ground.point_m(scene.mobile.lat, scene.mobile.lon))
    for station_hz, row in geometry.rows.items():
        runs = [m for m in epoch.measurements if m.station_hz == station_hz]
        expected_s = ranges_m[row] / RADIO_SPEED_M_S - scene.mobile.start_s
        assert [m.delay_s for m in runs] == pytest.approx([expected_s] * 4, abs=10e-9)
        assert len({m.carrier.arc for m in runs[1:]}) == 1


def test_the_lock_begins_a_new_clock_at_a_loss_of_five_samples():
    scene = with_mobile(ideal(2.0), drops=((1.0, 5),))
    runs = [m for epoch in epochs_of(scene) for m in epoch.measurements if m.station_hz == 98.1e6]
    assert len({m.clock for m in runs}) == 2
    assert runs[-1].delay_s - runs[0].delay_s == pytest.approx(-5 / scene.rate_hz, abs=10e-9)


def test_a_station_that_was_off_the_air_joins_the_lock_again():
    epochs = epochs_of(with_station(ideal(3.0), 0, off_s=(0, 1.0)))
    assert [any(m.station_hz == 98.1e6 for m in epoch.measurements) for epoch in epochs] == [
        False,
        True,
        True,
    ]


def test_a_first_run_on_a_false_peak_does_not_make_the_true_path_pass_for_a_far_echo(monkeypatch):
    scene = with_mobile(outing(7, "houses", "drive", masts=6, tunings=1, seconds=2), drops=())
    stations_hz, measure_visit, spoilt = site_of(scene).stations_hz, lock.measure_visit, []
    batches = list(batches_of(scene, site_of(scene), Settings()))

    def last_delay_s():
        *_, epoch = Correlator(stations_hz, Timing()).epochs(batches)
        return [m.delay_s for m in epoch.measurements if m.station_hz == stations_hz[0]][-1]

    def early_at_first(*arguments):
        visit = measure_visit(*arguments)
        if visit and not spoilt and stations_hz[0] in visit.guess.stations_hz:
            spoilt.append(visit)
            visit.delays_s[visit.guess.stations_hz.index(stations_hz[0])] -= 26e-6
        return visit

    true_s = last_delay_s()
    monkeypatch.setattr(lock, "measure_visit", early_at_first)
    assert last_delay_s() == pytest.approx(true_s, abs=1e-6) and spoilt


def test_the_pairing_cuts_even_epochs_and_finds_the_hosts_skew():
    scene = with_mobile(ideal(1.2), clock_error_s=0.4)
    correlator = Correlator(site_of(scene).stations_hz, Timing(interval_s=0.5))
    epochs = list(correlator.epochs(batches_of(scene, site_of(scene), Settings())))
    spans_s = np.array([(epoch.from_s, epoch.to_s) for epoch in epochs])
    assert spans_s == pytest.approx(np.array([(0, 0.5), (0.5, 1), (1, 1.2)]), abs=0.01)
    assert epochs[-1].zero_time_s == pytest.approx(scene.start_unix_s, abs=1e-3)
    assert correlator.pairings["mobile"].skew_s == pytest.approx(0.4, abs=1e-3)


def test_the_pairing_closes_its_epochs_without_a_mobile_that_has_fallen_silent():
    scene = ideal(4.0)
    sent = batches_of(scene, site_of(scene), Settings())
    sent = [batch for batch in sent if batch[0].header.role == "reference" or batch[0].header.index < 200_000]
    correlator = Correlator(site_of(scene).stations_hz, Timing())
    epochs = [
        e
        for batch in sent
        for name in correlator.add_batch(batch)
        for e in correlator.pairings[name].advance()
    ]
    assert [epoch.mobile_heard for epoch in epochs] == [True, False, False]
