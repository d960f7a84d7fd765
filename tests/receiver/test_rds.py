import numpy as np
import pytest
from msgspec.structs import replace

from fmfix.files.scenario import town
from fmfix.planner.scan import Scanner
from hardware.captures.description import Description
from hardware.captures.opening import open_capture
from hardware.captures.raw import array_samples, gathered
from hardware.rds_code import check_word
from hardware.sim.programme import half_symbols
from hardware.sim.sources import SimulatedCapture
from receiver.rds import Identity, groups_in, identity_of, same_programme


def heard(tmp_path, stations, centres_hz=(100.4e6,), seconds=1.6, crystal_ppm=90.0):
    scene = town(moving=False)
    scene = replace(
        scene, seconds=seconds, station=stations, reference=replace(scene.reference, crystal_ppm=crystal_ppm)
    )
    iq, segments = gathered(SimulatedCapture(scene, "reference", centres_hz, 0.25).chunks())
    scanner = Scanner(
        open_capture(
            array_samples(tmp_path, iq, None, segments),
            Description(rate_hz=scene.rate_hz, centre_hz=segments[0].centre_hz),
        )
    )
    found = scanner.named(scanner.listen([round(1e6 * s.frequency_mhz) for s in stations]))
    return [hearing.identity for _, hearing in sorted(found.items())]


def test_the_check_word_is_that_of_the_standards_examples():
    assert (check_word(0x0001), check_word(0xFFFF)) == (0b0110111001, 0b0011001101)


def test_only_a_station_with_rds_gets_a_name(tmp_path):
    a, b, c, _ = town(moving=False).station
    stations = (replace(a, name="Radio 10", pi="C201"), b, replace(c, stereo=False))
    assert heard(tmp_path, stations) == [Identity("C201", "Radio 10"), Identity(), Identity()]


def test_a_hopping_recording_gives_the_code_from_its_short_visits(tmp_path):
    a, *_, d = town(moving=False).station
    found = heard(tmp_path, (replace(a, pi="D3C2"), replace(d, pi="1234")), (100.4e6, 103e6))
    assert [identity.pi for identity in found] == ["D3C2", "1234"]


def test_noise_has_no_identity():
    rng = np.random.default_rng(0)
    assert (
        identity_of([g for _ in range(40) for g in groups_in(rng.normal(size=220_000), 220e3)]) == Identity()
    )


def test_a_name_is_not_made_of_two_names_or_of_a_failed_block():
    def groups(name, places):
        return [[0xC201, k, 0, ord(name[2 * k]) << 8 | ord(name[2 * k + 1])] for k in places]

    assert identity_of(groups("OLD NAME", (0, 1, 2)) + groups("new text", (0, 3))) == Identity("C201")
    assert identity_of([*groups("Caf\x82 FM ", (0, 1, 2)), [0xC201, 3, 0, None]]) == Identity("C201")
    assert identity_of(groups("Caf\x82 FM ", range(4))) == Identity("C201", "Café FM")
    assert identity_of(groups("Radio 10", (0,))) == Identity()


@pytest.mark.parametrize(("pilot_off_hz", "ari_hz"), [(17.0, 0.0), (-45.0, 0.0), (0.0, 3500.0)])
def test_a_pilot_that_is_off_or_the_old_traffic_signal_costs_no_name(pilot_off_hz, ari_hz):
    times_s, symbols = np.arange(440_000) / 220e3, half_symbols("D318", "ANTENNE")
    turns = 3 * (19e3 + pilot_off_hz) * times_s
    rds = symbols[(turns // 24).astype(int) % len(symbols)] * np.sin(np.pi * (turns / 24 % 1))
    ari = ari_hz * (1 + 0.3 * np.sin(2 * np.pi * 125 * times_s) + 0.6 * np.sin(2 * np.pi * 34.9 * times_s))
    frequency_hz = 1500 * rds * np.sin(2 * np.pi * turns) + ari * np.cos(2 * np.pi * turns)
    noise_hz = np.random.default_rng(0).normal(0, 800, len(times_s))
    assert identity_of(groups_in(frequency_hz + noise_hz, 220e3)) == Identity("D318", "ANTENNE")


@pytest.mark.parametrize(
    ("listed", "heard", "place", "is_same"),
    [
        ("D312", "D712", (50, 9), True),  # a region has opted out
        ("C0A1", "C5A1", (52, -2), False),  # the first is a local station's
        ("C201", "C301", (52, -2), False),  # neither names a region
        ("54A8", "57A8", (42, -88), False),  # they spell call signs
    ],
)
def test_only_a_digit_that_names_a_region_may_differ(listed, heard, place, is_same):
    assert same_programme(listed, heard, place) == is_same
