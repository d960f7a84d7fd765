"""Each estimator on a channel whose answer is a formula's."""

from types import SimpleNamespace

import numpy as np
import pytest

from fusion.channel import BANDS, RADIO_SPEED_M_S, SIZE, SampleCovariance, basis_of
from fusion.measurement import Snapshots
from fusion.ranging.channel_fit import ChannelFits
from fusion.ranging.delay_profile import PowerDelayProfile
from fusion.ranging.first_path import (
    Edge,
    blended_first_path,
    capon_spectra,
    find_edges,
    log_likelihood,
    posterior_first_path,
)
from fusion.ranging.runs import first_path_range_rates

BANDS_HZ = 3200.0 * (np.arange(BANDS) - (BANDS - 1) / 2)
BASIS = basis_of(BANDS_HZ)


def rays(delays_m, powers, noise=1e-6):
    steering = BASIS.rays(np.array(delays_m, float))
    return SampleCovariance(
        steering * powers @ steering.conj().T + noise * np.eye(SIZE), noise * np.eye(SIZE), 1, 1
    )


def find_edge(sample, basis):
    return find_edges([sample], basis)[0]


def match(fits, profile, near_m, reach_m):
    found = fits.match(profile[None], np.array([near_m]), np.array([reach_m]))
    return found.ranges_m[0], found.variances_m2[0]


def test_capon_resolves_two_rays_that_are_a_tenth_of_the_inverse_bandwidth_apart():
    sample, tried = rays([0, 300], [1, 0.25]), BASIS.rays(np.array([0, 150, 300.0]))
    first, between, second = capon_spectra(sample.power, sample.noise, tried)
    assert first / second == pytest.approx(4, rel=0.02) and between < 0.1 * second


def test_the_edge_is_at_a_first_ray_that_is_weaker_than_its_echo():
    assert find_edge(rays([-120, 250], [0.2, 1]), BASIS).first_m == pytest.approx(-120, abs=15)


def test_twenty_db_more_noise_hides_a_spread_ten_times_as_wide():
    quiet, noisy = (find_edge(rays([0], [1], noise), BASIS).least_spread_m for noise in (1e-6, 1e-4))
    assert noisy / quiet == pytest.approx(10)


def test_unequal_snapshots_count_as_their_effective_number():
    assert (rays([0], [1]) + rays([0], [1]) * 3).independent == pytest.approx(16 / 10)


@pytest.mark.parametrize(
    ("mean_m", "spread_m", "adrift"),
    [(0, 100, False), (900, 100, True), (-900, 100, True), (900, 1000, False), (-900, 1000, True)],
)
def test_a_profile_is_adrift_by_its_first_path_and_not_by_late_echoes_from_hills(mean_m, spread_m, adrift):
    profile = PowerDelayProfile(BASIS)
    for _ in range(12):
        profile.add(rays([0], [1]), mean_m, independent=2.0)
    assert profile.is_adrift(spread_m) == adrift


@pytest.fixture
def two_rays_from_1040_m():
    turns = np.outer([40, 340], BANDS_HZ / RADIO_SPEED_M_S)
    terms = np.random.default_rng(0).normal(0, 0.2, (6, 4)).view(complex) @ np.exp(-2j * np.pi * turns)
    return ChannelFits(
        [Snapshots(terms, np.full(BANDS, 1e-5), BANDS_HZ, 0, 0.25, 1000 / RADIO_SPEED_M_S, *[0.0] * 8)]
    )


def test_a_run_matches_its_profile_at_its_range(two_rays_from_1040_m):
    range_m, _ = match(two_rays_from_1040_m, rays([0, 300], [0.5, 0.5]).power, 1100, 300)
    assert range_m == pytest.approx(1040, abs=5)


def test_a_match_beyond_the_search_is_as_uncertain_as_the_search_is_wide(two_rays_from_1040_m):
    range_m, variance_m2 = match(two_rays_from_1040_m, rays([0, 300], [0.5, 0.5]).power, 1200, 100)
    assert (range_m, variance_m2**0.5) == pytest.approx((1100, 100), abs=5)


def test_a_sharp_edge_is_believed_and_a_blunt_one_gives_way_to_a_mean_delay_that_is_late():
    sharp, blunt = Edge(0, 20, 1.0, np.zeros(0)), Edge(-900, 9020, 1.0, np.zeros(0))
    (sharp_m, sharp_m2), (blunt_m, blunt_m2) = (
        blended_first_path(edge, 300, 200, 1000, diffuse) for edge, diffuse in ((sharp, 0), (blunt, 1))
    )
    # A fifth of the sharp edge's width, and what a thousand snapshots leave of the spread.
    assert (sharp_m2**0.5, blunt_m2**0.5) == pytest.approx((4, 25), rel=0.05)
    # Each estimate counts by its inverse variance. Without a direct ray, the mean is late by the spread.
    assert (sharp_m, blunt_m) == pytest.approx((300 * 4**2 / (4**2 + 25**2), 300 - 200), abs=1)


def one_snapshot(rng, first_m, spread_m):
    """Of a direct ray and 40 echoes that die away exponentially, and its mean delay."""
    delays_m = first_m + np.r_[0, rng.exponential(spread_m, 40)]
    gains = np.r_[0.35**0.5, rng.normal(0, (0.65 / 80) ** 0.5, 80).view(complex)]
    channel = BASIS.rays(delays_m) @ gains + rng.normal(0, 5e-7**0.5, 2 * SIZE).view(complex)
    sample = SampleCovariance(np.outer(channel, channel.conj()), 1e-6 * np.eye(SIZE), 1, 1)
    return sample, (gains @ delays_m / gains.sum()).real


def test_one_snapshot_gives_the_first_path_and_not_the_mean_delay_with_an_error_that_holds():
    rng = np.random.default_rng(0)
    samples, means_m = zip(*(one_snapshot(rng, -200, 300) for _ in range(200)), strict=True)
    firsts_m, variances_m2 = np.transpose(
        [posterior_first_path([log_likelihood(sample, BASIS)], [0], 300) for sample in samples]
    )
    assert np.median(firsts_m) == pytest.approx(-200, abs=30) and np.median(means_m) > -80
    assert 0.88 < np.mean((firsts_m + 200) ** 2 < 4 * variances_m2) < 0.99


def test_a_masts_stations_each_count_from_their_own_shift_and_narrow_the_error():
    rng, shifts_m = np.random.default_rng(1), [-150, -150, 100, 100, 100, 250]
    each = [log_likelihood(one_snapshot(rng, -100 - shift_m, 300)[0], BASIS) for shift_m in shifts_m]
    first_m, variance_m2 = posterior_first_path(each, shifts_m, 300)
    assert first_m == pytest.approx(-100, abs=2 * variance_m2**0.5) and variance_m2 < 60**2


def test_a_steady_rays_turning_is_its_range_rate():
    run = SimpleNamespace(
        snapshots=SimpleNamespace(at_s=0, span_s=0.25, frequency_hz=1.0),
        snr=1e3,
        station_hz=RADIO_SPEED_M_S / 3,
    )
    ray = np.exp(2j * np.pi * 3.0 * 0.25 * np.arange(17) / 17)
    assert first_path_range_rates([run], ray[None], [12.0])[0].rate_m_s == pytest.approx(-3.0 * (1 + 3))
