"""Fading, on runs whose amplitude has the statistics that Rice's formulas give."""

from types import SimpleNamespace

import pytest

from fusion.channel import RADIO_SPEED_M_S
from fusion.ranging.multipath import RAYLEIGH_DEPTH, Fading

STATION_HZ = RADIO_SPEED_M_S / 3


def run(depth, speed_m_s=10.0, spread_m=200.0, noise_m=1.0):
    snapshots = SimpleNamespace(
        at_s=0.0,
        span_s=0.25,
        spread_s2=(spread_m / RADIO_SPEED_M_S) ** 2,
        noise_s2=(noise_m / RADIO_SPEED_M_S) ** 2,
        reference_slope_s=30 / RADIO_SPEED_M_S,
        reference_slope_s2=(1 / RADIO_SPEED_M_S) ** 2,
        level=(1 - depth) ** 0.5,
        fading_depth=depth,
        fading_rate_hz2=depth * (speed_m_s / 3) ** 2,
    )
    return SimpleNamespace(snapshots=snapshots, phase_residual_s=0.0)


def after(measurement, runs=40, speed_m_s=10.0):
    fading = Fading(STATION_HZ)
    for _ in range(runs):
        fading.add(measurement, speed_m_s)
    return fading


def test_rayleigh_fading_gives_its_depth_its_spread_and_the_speed():
    fading = after(measurement := run(RAYLEIGH_DEPTH))
    assert (fading.depth, fading.spread_m2**0.5) == pytest.approx((RAYLEIGH_DEPTH, 200), rel=0.01)
    assert fading.speed_m_s(measurement.snapshots) == pytest.approx(10, rel=0.1)
    assert fading.reference_echo_m2**0.5 == pytest.approx(30, rel=0.01)
    assert not fading.dominated


def test_only_travel_can_show_that_one_ray_dominates():
    assert after(run(0.02)).dominated
    assert not after(run(0.02), speed_m_s=0.0).dominated


def test_a_spread_that_the_noise_could_have_made_counts_as_none():
    assert after(run(0.02, spread_m=20, noise_m=20)).spread_m2 == 0
