"""Each estimator on a signal whose answer is a formula's."""

import numpy as np
import pytest

from fusion.channel import BANDS, legendre
from fusion.correlation.acquisition import carrier_offset, unambiguous_lag
from fusion.correlation.cross_spectra import cross_spectra, layout_for, reference_spectra
from fusion.correlation.interference import amplitude_slope, constant_modulus_instrument, m2m4_carrier_share
from fusion.correlation.reception import receptions
from fusion.correlation.snapshots import Series, delay_spread, fading_rate_hz2, legendre_fit, pulse_pair_hz
from fusion.correlation.tdoa import fit_delays, fit_lines

RATE_HZ, COUNT = 400e3, 40_000
LAYOUT = layout_for(RATE_HZ, 100e3)
TIMES_S = np.arange(COUNT) / RATE_HZ


def fm(seed, late_s=0.0, offset_hz=0.0):
    """Forty tones, 15 kHz RMS wide."""
    rng = np.random.default_rng(seed)
    tones_hz, phases = rng.uniform(100, 8e3, (40, 1)), rng.uniform(0, 7, (40, 1))
    swing = 15e3 / 20**0.5 / tones_hz * np.sin(2 * np.pi * tones_hz * (TIMES_S - late_s) + phases)
    return np.exp(1j * (swing.sum(axis=0) + 2 * np.pi * offset_hz * TIMES_S))


def real_if(signal, snr_db=60, seed=0):
    noise = np.random.default_rng(seed).normal(0, (0.5 * 10 ** (-snr_db / 10)) ** 0.5, COUNT)
    return ((signal * 1j ** np.arange(COUNT)).real + noise).astype(np.float32)[None]


def delay_s(ours, theirs):
    starts = np.arange(0, COUNT, LAYOUT.size)[None]
    spectra = cross_spectra(
        LAYOUT,
        reference_spectra(LAYOUT, real_if(ours)),
        real_if(theirs, seed=1),
        starts,
        0.0 * starts,
        np.zeros(1),
        0.0,
    )
    return fit_delays(spectra, LAYOUT.bands_hz).delay_s.mean()


def test_the_phase_slope_is_the_delay():
    assert delay_s(fm(0), fm(0, 0.8e-6) * np.exp(2j)) == pytest.approx(0.8e-6, abs=4e-9)


def test_a_rival_that_reaches_both_receivers_does_not_shift_the_delay():
    # Plain correlation would give the mean by power: 4 % of 3 µs.
    assert delay_s(fm(0) + 0.2 * fm(1), fm(0) + 0.2 * fm(1, -3e-6)) == pytest.approx(0, abs=30e-9)


def test_the_instrument_holds_the_station_and_not_the_interferer():
    station, other = fm(0), fm(1, offset_hz=20e3)
    instrument = constant_modulus_instrument(station + 0.1 * other, np.ones(COUNT))
    assert [abs(np.vdot(x, instrument)) / COUNT for x in (station, other)] == pytest.approx([1, 0], abs=0.01)


@pytest.mark.parametrize("snr", [1, 10, 100])
def test_m2m4_gives_the_carriers_share(snr):
    noise = np.random.default_rng(0).normal(0, (2 * snr) ** -0.5, 2 * COUNT).view(complex)
    share = m2m4_carrier_share(np.abs(fm(0) + noise).reshape(1, 20, -1) ** 2)[0]
    assert share / (1 - share) == pytest.approx(snr, rel=0.1)


def test_noise_a_rival_and_a_neighbour_are_told_apart():
    noisy, rival, neighbour = (
        receptions(LAYOUT, real_if(fm(0) + other, snr_db))[0]
        for other, snr_db in ((0, 15), (0.1 * fm(1), 50), (0.1 * np.exp(2j * np.pi * 78e3 * TIMES_S), 50))
    )
    assert 10 * np.log10([noisy.snr, rival.sir, neighbour.sir]) == pytest.approx([15, 20, 20], abs=1)
    assert (rival.adjacent, neighbour.adjacent) == (False, True)


def test_an_echo_in_quadrature_slopes_the_amplitude_by_its_size_times_its_delay():
    power = reference_spectra(LAYOUT, real_if(fm(0) + 0.1j * fm(0, 1e-6))).power
    assert amplitude_slope(power, LAYOUT.bands_hz)[0] == pytest.approx(0.1e-6, rel=0.1)


def test_pulse_pairs_give_the_frequency():
    cross = np.exp(2j * np.pi * 7.5 * 0.005 * np.arange(40))[None, :, None] * np.ones(BANDS)
    assert pulse_pair_hz(cross, np.ones((1, BANDS)), 0.005) == pytest.approx(7.5)


def test_the_series_has_the_terms_of_the_channel_and_the_variance_of_a_mean():
    terms, power = np.array([1, 0.5j, -0.2]), np.ones((1, 45, BANDS))
    found = legendre_fit(power * (legendre(45, 3) @ terms)[:, None], power, np.full((1, BANDS), 0.01))
    assert found.counts == 3 and found.terms[0, :3, 7] == pytest.approx(terms, abs=1e-3)
    assert found.variances == pytest.approx(0.01 / 45, rel=0.02)


def test_the_delay_spread_of_two_equal_rays_that_fade_is_half_their_distance():
    rng, rays = np.random.default_rng(0), np.exp(-2j * np.pi * np.outer([0, 400e-9], LAYOUT.bands_hz))
    terms = rng.normal(size=(400, 8, 4)).view(complex) @ rays
    found = delay_spread(Series(terms, np.full((400, 1), 8), np.full((400, BANDS), 1e-12)), LAYOUT.bands_hz)
    assert np.average(found.spread_s2, weights=(found.amplitude**2).mean(axis=1)) ** 0.5 == pytest.approx(
        200e-9, rel=0.05
    )


def test_the_fading_rate_of_clarkes_model_is_half_the_greatest_doppler_shift():
    rng, times_s = np.random.default_rng(0), np.arange(4000) / 200
    turns = 5 * np.cos(np.linspace(0, np.pi, 200))[:, None] * times_s + rng.uniform(size=(200, 1))
    assert fading_rate_hz2(np.abs(np.exp(2j * np.pi * turns).sum(axis=0)), 20) ** 0.5 == pytest.approx(
        2.5, rel=0.1
    )


def test_a_line_has_its_slope_and_the_variance_of_a_mean():
    times_s, ones = np.arange(9.0), np.ones((1, 9))
    line = fit_lines(times_s, 3 + 2 * times_s * ones, ones, 4 * ones)
    assert (line.at_s, line.value, line.slope, line.value_variance) == pytest.approx((4, 11, 2, 4 / 9))


def test_audio_is_found_where_it_lies_and_a_tone_nowhere():
    heard, tone = np.random.default_rng(0).normal(size=20_000), np.sin(0.3 * np.arange(20_000))
    assert unambiguous_lag(heard[7000:9000], heard, 25e3) == pytest.approx(7000, abs=0.1)
    assert unambiguous_lag(tone[:2000], tone, 25e3) is None


def test_the_ambiguity_function_peaks_at_the_lag_and_the_carriers_offset():
    lag, offset_hz, _ = carrier_offset(fm(0)[5:8005], fm(0, offset_hz=1234)[:8016], RATE_HZ)
    assert (lag, offset_hz) == pytest.approx((5, 1234), abs=0.5)


def test_a_station_whose_own_amplitude_is_uneven_keeps_its_delay():
    """As a relay's is, which sends its own echo on to both receivers."""
    rng, layout = np.random.default_rng(0), layout_for(400e3, 100e3)
    audio = np.convolve(rng.normal(size=40_000), np.hanning(41), "same")
    spectrum, bins_hz = np.fft.fft(np.exp(0.12j * np.cumsum(audio))), np.fft.fftfreq(40_000, 1 / 400e3)
    spectrum *= (1 + 0.4j * np.exp(-2j * np.pi * bins_hz * 5e-6)) * (np.abs(bins_hz) < 90e3)
    ours, theirs = (
        (np.fft.ifft(spectrum * np.exp(-2j * np.pi * bins_hz * delay_s)) * 1j ** np.arange(40_000)).real[None]
        for delay_s in (0, 300e-9)
    )
    starts = layout.size * np.arange(20)[None]
    reference = reference_spectra(layout, ours.astype(np.float32))
    spectra = cross_spectra(
        layout, reference, theirs.astype(np.float32), starts, 0.0 * starts, np.zeros(1), 0.0
    )
    assert fit_delays(spectra, layout.bands_hz).delay_s[0] == pytest.approx([300e-9] * 20, abs=3e-9)
