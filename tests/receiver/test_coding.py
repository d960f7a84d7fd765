"""The coder of the reference's signal."""

from collections import Counter
from dataclasses import replace as changed
from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import replace

from fmfix.files.scenario import site_of
from fmfix.playback.replaying import fixes_of
from fusion.correlation.reception import measure_figures
from fusion.engine import Engine, Settings
from receiver import wire
from receiver.coding import entropy
from receiver.coding.coder import Analysed, decode, encode_station
from receiver.coding.frame import CodedVisit, DamagedFrame
from receiver.coding.rate_control import Budget, by_usefulness
from receiver.coding.transform import Cut, analyse, synthesize
from testbed.scenes import ring, with_station
from testbed.scoring import batches_of, coded, scored

SCENE = with_station(with_station(ring(3), 0, snr_db=-8), 1, snr_db=12)
SITE = site_of(SCENE)


@pytest.fixture(scope="module")
def batches():
    return list(batches_of(SCENE, SITE, Settings()))


@pytest.fixture(scope="module")
def events(batches):
    return list(coded(batches, SITE, 2000))


def visits(events):
    return [event for event in events if isinstance(event, CodedVisit)]


@pytest.mark.parametrize(("count", "rate_hz", "if_hz"), [(9001, 4e5, 10.7e6), (20_000, 1e6, 0.3e6)])
def test_the_transform_by_itself_loses_nothing(count, rate_hz, if_hz):
    times_s = np.arange(count) / rate_hz
    samples = np.cos(2 * np.pi * (if_hz + 2e3) * times_s + 20 * np.sin(2 * np.pi * 1.5e3 * times_s))
    cut = Cut.of(count, rate_hz, if_hz)
    assert synthesize(analyse(samples, cut), cut)[300:-300] == pytest.approx(samples[300:-300], abs=5e-3)


def test_the_entropy_coder_gives_back_the_rounded_values_in_nearly_the_bits_of_their_entropy():
    sigmas = np.geomspace([1, 1e5], [4, 1], 6400).T
    values = np.random.default_rng(0).normal(0, sigmas).astype(np.float32)
    payload = entropy.pack(values, entropy.levels_of(entropy.group_powers(values), 1.0), 1.0, -2)
    assert entropy.unpack(payload, 6400, 1.0, -2)[0][:, 64:] == pytest.approx(np.rint(values)[:, 64:])
    assert 8 * len(payload) == pytest.approx(np.sum(np.log2(2 * np.pi * np.e * sigmas**2) / 2), rel=0.03)


def test_a_coarser_step_costs_fewer_bits_and_is_sized_by_the_stations_own_noise(batches):
    batch = next(batch for batch in batches[4:] if batch[0].header.role == "reference")
    weak, strong = (Analysed.of(batch[k], measure_figures(batch)[k]) for k in (1, 2))
    assert weak.noise == pytest.approx(10**-1.2 / 2, rel=0.3)
    assert len(encode_station(strong, 4).payload) < 0.8 * len(encode_station(strong, 1).payload)
    assert encode_station(weak, 1).step > 2 * encode_station(strong, 1).step


@pytest.mark.parametrize("kbps", [300, 2000])
def test_the_rate_keeps_to_its_budget_and_uses_most_of_it(kbps):
    # At the lower rate a visit is sent only every other second, so the scene must be longer than that.
    scene = replace(SCENE, seconds=6)
    sent = visits(coded(batches_of(scene, SITE, Settings()), SITE, kbps))
    bits = 8 * sum(len(frame) for visit in sent for frame in wire.encode(visit))
    assert 0.6 * kbps < bits / 1e3 / scene.seconds < kbps


def test_each_masts_best_station_comes_before_any_second_best():
    assert by_usefulness({1.0: 9, 2.0: 8, 3.0: 1}, {1.0: 0, 2.0: 0, 3.0: 1}) == [1.0, 3.0, 2.0]


def test_the_coded_reference_gives_the_fix_and_the_figures_that_were_measured_before(batches, events):
    plain, ours = (
        list(fixes_of(Engine(SITE, Settings()), (e for e in run)))[-1] for run in (batches, events)
    )
    assert scored(SCENE, ours).error_m < min(1.5 * ours.radius95_m, 1.0)
    assert ours.stations[0].reason == plain.stations[0].reason == "too weak at the reference"
    assert ours.stations[1].snr_db == pytest.approx(plain.stations[1].snr_db, abs=1.5)


def test_a_flipped_bit_or_a_cut_anywhere_in_a_frame_fails_its_checksum(events):
    head, body = wire.encode(visits(events)[1])
    for at in np.random.default_rng(0).integers(len(body), size=20):
        flipped = body[:at] + bytes([body[at] ^ 1]) + body[at + 1 :]
        for damaged in (flipped, body[:at], body[:at] + body[at + 4 :]):
            with pytest.raises(wire.WireError, match="checksum"):
                wire.decode([head, damaged])


def with_payload(visit, station, payload):
    return changed(visit, stations=(replace(station, payload=payload),))


def test_nonsense_under_a_good_checksum_is_refused(events):
    visit = visits(events)[1]
    station = visit.stations[2]
    for payload in (b"", station.payload[:-1], np.random.default_rng(0).bytes(4000), b"\xff" * 400):
        with pytest.raises(DamagedFrame):
            decode(with_payload(visit, station, payload))


def test_a_payload_that_lacks_its_start_or_its_end_is_refused_under_a_good_checksum(events):
    for visit in visits(events):
        station = visit.stations[-1]
        for payload in (station.payload[:-4], station.payload[8:]):
            with pytest.raises(DamagedFrame):
                decode(with_payload(visit, station, payload))


@pytest.mark.parametrize(("change", "cause"), [({"codec": 3}, "upgrade"), ({"count": 1 << 18}, "limit")])
def test_a_later_codec_and_an_oversized_frame_are_refused_before_any_decoding(events, change, cause):
    visit = visits(events)[1]
    stations = tuple(replace(visit.stations[0], station_hz=9e7 + 1e5 * k) for k in range(64))
    with pytest.raises(wire.WireError, match=cause):
        wire.decode(wire.encode(CodedVisit(replace(visit.header, **change), stations)))


def test_a_damaged_frame_costs_no_fix(events):
    visit = visits(events)[5]
    damaged = with_payload(visit, visit.stations[2], b"\xff" * 400)
    fixes = list(fixes_of(Engine(SITE, Settings()), (damaged if e is visit else e for e in events)))
    assert [fix.status for fix in fixes] == ["ok"] * 3


@pytest.mark.parametrize("bits", [72_000, 78_000, 84_000, 100_000])
def test_a_tuning_with_one_station_and_one_with_three_do_not_starve_each_other(bits):
    def station(station_hz):
        header, figures = SimpleNamespace(station_hz=station_hz), SimpleNamespace(worth=1.0)
        return SimpleNamespace(header=header, figures=figures, bits=lambda coarseness: bits)

    budget, sent = Budget(600, {}, 0.25), Counter()
    for centre_hz, stations_hz in [(99e6, (98e6, 99e6, 100e6)), (103e6, (103e6,))] * 40:
        allowed_hz = budget.allow(centre_hz, list(map(station, stations_hz)), 0.25).stations_hz & set(
            stations_hz
        )
        budget.spend(bits * len(allowed_hz))
        sent.update(allowed_hz)
    assert len(sent) == 4 and min(sent.values()) >= 18 and bits * sent.total() < 600e3 * 20
