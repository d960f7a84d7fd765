"""A car's stations fade fully for a second, and then stop fading at once."""

from types import SimpleNamespace

import pytest

from fusion.ranging.multipath import RAYLEIGH_DEPTH
from fusion.ranging.signal_quality import RelayWatch

STATIONS_HZ = (99.2e6, 99.6e6, 100.3e6, 100.8e6)
CRYSTALS_RATE = 20e-6


def visit(at_s, depth, dopplers_hz):
    return [
        SimpleNamespace(
            station_hz=station_hz,
            at_s=at_s,
            tuning=(100e6, 100e6),
            snapshots=SimpleNamespace(
                at_s=at_s,
                span_s=0.22,
                level=1.0,
                fading_depth=depth,
                fading_rate_hz2=depth * 4.0**2,
                spread_s2=depth * 1e-12,
                frequency_hz=doppler_hz - CRYSTALS_RATE * station_hz,
            ),
        )
        for station_hz, doppler_hz in zip(STATIONS_HZ, dopplers_hz, strict=True)
    ]


@pytest.mark.parametrize(
    ("dopplers_hz", "relayed"),
    [((-4, -4, -4, -4), True), ((3, -4, 1, -2), False)],
    ids=["all by one cable", "out in the open"],
)
def test_only_stations_that_share_one_doppler_shift_have_come_by_a_relay(dopplers_hz, relayed):
    watch = RelayWatch()
    for at_s in (0.0, 0.25, 0.5, 0.75):
        assert not watch.relayed(visit(at_s, RAYLEIGH_DEPTH, (3, -4, 1, -2)))
    steady = [run for at_s in (1.0, 1.25, 1.5, 1.75) for run in visit(at_s, 1e-6, dopplers_hz)]
    assert watch.relayed(steady) == relayed


@pytest.mark.parametrize(
    ("crawls", "relayed"), [(True, False), (False, True)], ids=["a braking", "a slow drive into a tunnel"]
)
def test_echoes_that_vanish_show_a_relay_unless_the_car_was_seen_to_brake(crawls, relayed):
    """At 7 m/s the fading may end within a second for either reason, so its speed does not tell."""
    speeds_m_s = (7, 7, 7, 7, 5, 3.5, 2.5, 1.5, 0.5, 0, 0)
    runs = []
    for k, speed_m_s in enumerate(speeds_m_s):
        share = speed_m_s / 12  # of the speed at which `visit` fades fully
        in_the_street = crawls or speed_m_s == 7
        dopplers_hz = [share * hz for hz in (3, -4, 4, -3)] if in_the_street else [-2] * 4
        runs += visit(0.25 * k, max(RAYLEIGH_DEPTH * share**2, 1e-6), dopplers_hz)
    assert RelayWatch().relayed(runs) == relayed


@pytest.mark.parametrize(("depth", "relayed"), [(1e-3, False), (1e-6, True)], ids=["walks on", "a relay"])
def test_a_shallow_fading_whose_spread_drops_is_a_relay_only_if_it_ends_too(depth, relayed):
    """The levels drift as the walker goes, and one moment's spread is ten times that of the next."""
    runs = []
    for k in range(12):
        early = k < 8
        for run in visit(0.25 * k, 3e-3 if early else depth, (3, -4, 4, -3) if early else [-2] * 4):
            run.snapshots.level = 1.3**k
            run.snapshots.spread_s2 = 8e-12 if early else 8e-13
            run.snapshots.fading_rate_hz2 = 1e-3 if early else depth / 3
            runs.append(run)
    assert RelayWatch().relayed(runs) == relayed
