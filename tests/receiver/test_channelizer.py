from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest
from scipy import signal

from receiver.bandpass import Bandpass, alias_hz
from receiver.channelizer import Channelizer, channel_taps

RATE_HZ = 2.4e6


def channelized(samples, offsets_hz, band, cuts=(), rate_hz=RATE_HZ, index=0):
    channelizer = Channelizer(rate_hz, offsets_hz, band, index)
    pairs = samples.astype(np.complex64).view(np.float32).reshape(-1, 2)
    parts = [channelizer.push([pairs[a:b]], b == len(pairs)) for a, b in pairwise([0, *cuts, len(pairs)])]
    parts = [(at, out) for at, out in parts if out.size]
    assert all(at + out.shape[1] == later for (at, out), (later, _) in pairwise(parts))
    return channelizer, parts[0][0], np.hstack([out for _, out in parts])


@pytest.mark.parametrize(
    ("band", "mirrored"),
    [
        (Bandpass(), True),
        (Bandpass(10.5e6, 400e3), False),
        (Bandpass(10.7e6, 480e3), False),
        (Bandpass(450e3, 600e3), True),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_it_equals_the_literal_chain_however_the_input_is_cut(band, mirrored, seed):
    rng, offsets_hz = np.random.default_rng(seed), [-700e3, 50e3, 312_345.0]
    samples, first = rng.normal(size=(60_000, 2)) @ [1, 1j], [0, 12_360, 2**33 * 60][seed]
    channelizer, index, streams = channelized(
        samples, offsets_hz, band, sorted(rng.integers(1, 60_000, 5 * seed)), index=first
    )
    assert (alias_hz(band.if_hz, band.rate_hz) < 0) == mirrored
    step, n = round(RATE_HZ / band.rate_hz), np.arange(len(samples))
    for offset_hz, if_hz, stream in zip(offsets_hz, channelizer.ifs_hz, streams, strict=True):
        assert abs(if_hz - band.if_hz) < 400
        # Filter around the nearest bin, mix up to the IF, take the real part, keep every M-th sample.
        bin_hz = offset_hz - (if_hz - band.if_hz)
        taps = channel_taps(RATE_HZ)
        shifted = taps * np.exp(2j * np.pi * bin_hz / RATE_HZ * (np.arange(len(taps)) - len(taps) // 2))
        up = Fraction(if_hz - offset_hz).limit_denominator(1000) / round(RATE_HZ)
        turns = float(up * first % 1) + float(up) * n
        literal = (signal.fftconvolve(samples, shifted, "same") * np.exp(2j * np.pi * turns)).real[::step]
        expected = literal[index - first // step :][: len(stream)]
        assert len(stream) > 0.98 * len(literal)
        assert np.std(stream - expected) < 0.02 * np.std(expected)


def test_a_neighbour_is_seventy_decibels_down():
    tones = [np.exp(2j * np.pi * hz / RATE_HZ * np.arange(50_000)) for hz in (300e3, 403e3)]
    wanted, neighbour = (channelized(tone, [300e3], Bandpass())[2].std() for tone in tones)
    assert wanted == pytest.approx(0.5**0.5, rel=0.01)
    assert 20 * np.log10(neighbour / wanted) < -68


def test_a_rate_that_would_alias_is_refused_with_the_nearest_that_work():
    with pytest.raises(ValueError, match=r"alias.* 400000 and 407548 S/s"):  # 2H/m for m = 54 and 53
        Bandpass(10.7e6, 404e3)
