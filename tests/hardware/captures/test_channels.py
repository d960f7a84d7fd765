"""Captures with several channels, and forms that fmfix names and does not read."""

import json
import struct
import wave

import numpy as np
import pytest
import scipy.io

import fmfix
from fmfix.files.scenario import town
from hardware.captures.description import from_name
from hardware.captures.kraken import read_kraken
from hardware.sim.programme import phase_rad

RATE_HZ, COUNT, DELAY_S = 1e6, 120_000, 7.5e-6


@pytest.fixture(scope="module")
def channels():
    """One to a row. The third hears a station at 98.7 MHz later than the first, and the second is deaf."""
    rng, times_s = np.random.default_rng(0), np.arange(COUNT) / RATE_HZ
    station = town(moving=False).station[0]
    early, late = (
        np.exp(1j * (phase_rad((0,), station, times_s - d) - 2 * np.pi * 3e5 * times_s)) for d in (0, DELAY_S)
    )
    noise = rng.normal(0, 0.01, (3, COUNT, 2)) @ (1, 1j)
    return (np.array([early, 0 * early, late]) + noise).astype(np.complex64)


def in_turn(channels, scale, dtype):
    return (scale * np.ascontiguousarray(channels.T).view(np.float32)).round().astype(dtype).tobytes()


def raw(path, channels):
    path.write_bytes(in_turn(channels, 9000, "<i2"))
    return {"iq_format": "cs16", "rate_hz": RATE_HZ, "channels": 3}


def wav(path, channels):
    with wave.open(str(path), "wb") as file:
        file.setparams((6, 2, int(RATE_HZ), 0, "NONE", ""))
        file.writeframes(in_turn(channels, 9000, "<i2"))
    return {}


def sigmf(path, channels):
    whole = {"core:datatype": "ci8", "core:sample_rate": RATE_HZ, "core:num_channels": 3}
    path.with_name(path.name + ".sigmf-meta").write_text(json.dumps({"global": whole}))
    path.with_name(path.name + ".sigmf-data").write_bytes(in_turn(channels, 100, "i1"))
    return {}


def rows(path, channels):
    with path.open("wb") as file:
        np.save(file, channels)
    return {"rate_hz": RATE_HZ}


def columns(path, channels):
    return rows(path, np.ascontiguousarray(channels.T))


def kraken_frame(kind, number, part, end_ms=0):
    fields = (0x2BF7B95A, kind, b"test", 0, 3, 0, 99_000_000, 2_000_000, int(RATE_HZ), part.shape[1])
    header = struct.pack("II16sIIIQQQIQIIQII", *fields, 1_767_268_800_000 + end_ms, number, number, 0, 3, 32)
    return header.ljust(1024, b"\0") + part.tobytes()


def kraken(path, channels):
    parts = [kraken_frame(0, 5 + k, part) for k, part in enumerate(np.split(channels, 3, axis=1))]
    path.write_bytes(kraken_frame(3, 4, channels[::-1, :4000]) + b"".join(parts))
    return {}


def test_a_krakens_calibration_burst_is_a_gap_and_a_late_stamp_is_none(channels, tmp_path):
    ends_ms = (40, 400, 120, 160, 3200, 3240)  # each frame lasts for 40 ms
    frames = (kraken_frame(0, k, channels[:, :40_000], end_ms) for k, end_ms in enumerate(ends_ms))
    (path := tmp_path / "capture").write_bytes(b"".join(frames))
    segments = read_kraken(path, 1).segments
    assert [(s.start, s.index) for s in segments] == [(0, 0), (160_000, 3_160_000)]
    assert segments[1].time_s - segments[0].time_s == pytest.approx(3.16, abs=1e-3)


@pytest.mark.parametrize("write", [raw, wav, sigmf, rows, columns, kraken])
def test_any_channel_can_be_chosen_and_none_is_guessed(write, channels, tmp_path):
    said = write(path := tmp_path / "capture", channels) | {"centre_hz": 99e6}
    first, third = (fmfix.Capture(f"{path}#{number}", **said) for number in (1, 3))
    assert fmfix.tdoa(first, third, 98.7e6).delay_s == pytest.approx(DELAY_S, abs=2e-8)
    with pytest.raises(fmfix.InputError, match="holds 3 channels; choose one"):
        fmfix.tdoa(fmfix.Capture(path, **said), third, 98.7e6)
    with pytest.raises(fmfix.InputError, match="has no channel 4"):
        fmfix.tdoa(fmfix.Capture(f"{path}#4", **said), third, 98.7e6)


def test_tuners_in_turn_are_named_as_a_cause_of_a_wrong_rate(cli, channels, tmp_path):
    (path := tmp_path / "duo.cs16").write_bytes(in_turn(channels[::2], 9000, "<i2"))
    flags = ("--rate", "1M", "--centre", 99)
    assert "--channels 2" in cli("scan", "--source", path, *flags).err
    assert (
        cli("scan", "--source", f"{path}#2", "--channels", 2, *flags).out.splitlines()[1].startswith(" 98.70")
    )


def test_ten_milliseconds_are_enough_for_a_scan(cli, channels, tmp_path):
    channels[0, :10_000].tofile(path := tmp_path / "short_99MHz_1Msps.cf32")
    assert cli("scan", "--source", path).out.splitlines()[1].startswith(" 98.70")


def test_foreign_forms_are_named(refused, channels, tmp_path):
    flags = ("--iq-format", "cf32", "--rate", "1M", "--centre", 99)
    scipy.io.savemat(tmp_path / "x.mat", {"x": channels[0]})
    assert "is a MATLAB file; export" in refused("scan", "--source", tmp_path / "x.mat", *flags)
    (tmp_path / "x.h5").write_bytes(b"\x89HDF\r\n\x1a\n" + channels.tobytes())
    assert "HDF5" in refused("scan", "--source", tmp_path / "x.h5", *flags)
    for rate_hz in (48_000, 228_000):
        with wave.open(str(tmp_path / "x.wav"), "wb") as file:
            file.setparams((1, 2, rate_hz, 0, "NONE", ""))
            file.writeframes(
                (9000 * np.sin(2 * np.pi * 19e3 / rate_hz * np.arange(COUNT))).astype("<i2").tobytes()
            )
        assert "demodulated" in refused("scan", "--source", tmp_path / "x.wav", "--centre", 99)


def test_a_rate_in_hertz_is_not_taken_for_the_centre(tmp_path):
    said = from_name(tmp_path / "FM-101.3M_2026-03-04T05h06m07Z_2394000Hz_PCM8IQ.raw")
    assert (said.form, said.rate_hz, said.centre_hz, said.start_s) == (
        "cu8",
        2_394_000,
        101.3e6,
        1_772_600_767,
    )
    assert from_name(tmp_path / "band_2048000Hz.raw").centre_hz is None
