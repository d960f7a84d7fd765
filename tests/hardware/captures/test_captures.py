"""One simulated pair, saved in every form that people have."""

import json
import resource
import struct
import subprocess
import tarfile
import time
import zlib

import numpy as np
import pytest
import sigmf as sigmf_library
from msgspec.structs import replace
from scipy import signal
from scipy.io import wavfile

from fmfix.files.scenario import site_of, town
from fmfix.files.site import site_text
from hardware.captures.description import Description
from hardware.captures.opening import open_capture
from hardware.sim.sources import SimulatedCapture
from hardware.tuners.rtl2832 import true_rate_hz
from testbed.processes import FMFIX

RATE_HZ, CENTRE_HZ = 1_024_000, 101_000_000
FLAGS = ["--mobile-rate", "1.024M", "--mobile-centre", "101"]


def pairs(iq, dtype, scale=1.0, zero=0.0):
    values = np.column_stack([iq.real, iq.imag]) * scale + zero
    return (values if np.dtype(dtype).kind == "f" else np.rint(values)).astype(dtype)


def raw(name, dtype, *flags, scale=1.0, zero=0.0, tail=b""):
    def save(folder, iq):
        (folder / name).write_bytes(pairs(iq, dtype, scale, zero).tobytes() + tail)
        return folder / name, *flags

    return save


def wav(name, dtype, scale=1.0, zero=0.0):
    def save(folder, iq):
        wavfile.write(folder / name, RATE_HZ, pairs(iq, dtype, scale, zero))
        return (folder / name,)

    return save


def rf64_with_auxi(folder, iq):
    data = pairs(iq, "<i2", 200).tobytes()
    chunks = {
        b"ds64": struct.pack("<QQQI", 0, len(data), len(iq), 0),
        b"fmt ": struct.pack("<HHIIHH", 1, 2, RATE_HZ, 4 * RATE_HZ, 4, 16),
        b"auxi": struct.pack("<8H16xI32x", 2026, 1, 4, 1, 12, 0, 0, 30, CENTRE_HZ),
    }
    head = b"".join(name + struct.pack("<I", len(body)) + body for name, body in chunks.items())
    (folder / "big.wav").write_bytes(b"RF64\xff\xff\xff\xffWAVE" + head + b"data\xff\xff\xff\xff" + data)
    return (folder / "big.wav",)


def npy(dtype):
    def save(folder, iq):
        np.save(folder / "m.npy", iq.astype(dtype))
        return folder / "m.npy", *FLAGS

    return save


def sigmf(datatype, dtype, scale=1.0, zero=0.0, archive=False):
    def save(folder, iq):
        pairs(iq, dtype, scale, zero).tofile(folder / "m.sigmf-data")
        meta = {
            "global": {"core:datatype": datatype, "core:sample_rate": RATE_HZ},
            "captures": [{"core:sample_start": 0, "core:frequency": CENTRE_HZ}],
        }
        (folder / "m.sigmf-meta").write_text(json.dumps(meta))
        if archive:
            with tarfile.open(folder / "m.sigmf", "w") as tar:
                for name in ("m.sigmf-meta", "m.sigmf-data"):
                    tar.add(folder / name, f"m/{name}")
        return (folder / ("m.sigmf" if archive else "m.sigmf-meta"),)

    return save


def real_if(if_hz):
    def save(folder, iq):
        wide = signal.resample_poly(iq, 3, 1)
        (100 * wide * np.exp(2j * np.pi * if_hz / (3 * RATE_HZ) * np.arange(len(wide)))).real.astype(
            "<i2"
        ).tofile(folder / "if.bin")
        return (
            folder / "if.bin",
            "--mobile-iq-format",
            "rs16",
            "--mobile-rate",
            3 * RATE_HZ,
            "--mobile-centre",
            101,
            "--mobile-capture-if",
            if_hz,
        )

    return save


def other_rate_centre_and_length(folder, iq):
    wide = signal.resample_poly(iq[: len(iq) * 2 // 3], 2, 1)
    wide = wide * np.exp(2j * np.pi * 250e3 / (2 * RATE_HZ) * np.arange(len(wide)))
    return raw("x_100.75MHz_2048ksps.cf32", "<f4")(folder, wide)


def riff(*chunks):
    """Each chunk is a name, a body, and perhaps a size that is not the body's."""
    parts = (name + struct.pack("<I", *(size or [len(body)])) + body for name, body, *size in chunks)
    return b"RIFF\0\0\0\0WAVE" + b"".join(parts)


def fmt(bits):
    return b"fmt ", struct.pack("<HHIIHH", 1, 2, RATE_HZ, RATE_HZ * bits // 4, bits // 4, bits)


def made(name, content):
    def save(folder, iq):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(content(iq))
        return (folder / name,)

    return save


def in_24_bits(iq):
    return riff(fmt(24), (b"data", pairs(iq, "<i4", 5e4).view("u1").reshape(-1, 4)[:, :3].tobytes()))


def in_many_chunks(iq):
    parts = np.array_split(pairs(iq, "<i2", 200), 2000)
    return riff(fmt(16), *(c for part in parts for c in ((b"kiwi", bytes(10)), (b"data", part.tobytes()))))


def sdriq(iq):
    head = struct.pack("<IQQI4x", RATE_HZ, CENTRE_HZ, 0, 24)
    return head + struct.pack("<I", zlib.crc32(head)) + pairs(iq, "<i4", 5e4).tobytes()


def uff(iq, more=""):
    head = (
        f'<SDR><Sample><Samplerate Unit="Hz" Value="{RATE_HZ}"/><Channels Container="int16" Ordering="LSB">'
        '<Channel Value="I"/><Channel Value="Q"/></Channels></Sample><Datablocks>'
        f'<Datablock Count="{2 * len(iq)}"><Frequency Value="101000" Unit="KHz"/>'
        f"</Datablock></Datablocks>{more}</SDR>"
    )
    return head.encode().ljust(5000, b"\0") + pairs(iq, "<i2", 200).tobytes()


def edited_sigmf(edit):
    def save(folder, iq):
        (path,) = sigmf("ci16_le", "<i2", 200)(folder, iq)
        edit(meta := json.loads(path.read_text()))
        path.write_text(json.dumps(meta))
        return (path,)

    return save


def every_4_ms(meta):
    meta["captures"] = [
        {"core:sample_start": k, "core:frequency": CENTRE_HZ} for k in range(0, RATE_HZ, 4096)
    ]


def by_the_sigmf_library(name, **options):
    def save(folder, iq):
        recording = sigmf_library.fromarray(iq[: len(iq) // 2].astype(np.complex64))
        recording.sample_rate = RATE_HZ
        recording.add_capture(0, {"core:frequency": CENTRE_HZ})
        recording.tofile(folder / name, **options)
        return (folder / name,)

    return save


FORMS = {
    "24-bit WAV": made("m_101MHz.wav", in_24_bits),
    "WAV in many chunks": made("m_101MHz.wav", in_many_chunks),
    "WAV whose size is short": made(
        "m_101MHz.wav", lambda iq: riff(fmt(16), (b"data", pairs(iq, "<i2", 200).tobytes(), 4000))
    ),
    "sdriq": made("m.sdriq", sdriq),
    "uff": made("m.uff", uff),
    "SigMF in segments of 4 ms": edited_sigmf(every_4_ms),
    "the SigMF library's gzip": by_the_sigmf_library("m.sigmf.gz"),
    "the SigMF library's zip": by_the_sigmf_library("m.sigmf.zip"),
    "cu8 that ends on half a sample": raw("m.bin", "u1", *FLAGS, zero=127.5, tail=b"\x80"),
    "cs8": raw("m.cs8", "i1", *FLAGS, zero=-0.5),
    "cs16": raw("m.dat", "<i2", *FLAGS, "--mobile-iq-format", "cs16", scale=200),
    "Gqrx": raw("gqrx_20260101_120000_101000000_1024000_fc.raw", "<f4", scale=1e-3),
    "8-bit WAV": wav("SDRSharp_20260101_120000Z_101000000Hz_IQ.wav", "u1", zero=127.5),
    "16-bit WAV": wav("HDSDR_20260101_120000Z_101000kHz_RF.wav", "<i2", 200),
    "float WAV": wav("baseband_101000000Hz.wav", "<f4", 1e-2),
    "RF64": rf64_with_auxi,
    "complex64": npy(np.complex64),
    "complex128": npy(np.complex128),
    "SigMF ci16_be": sigmf("ci16_be", ">i2", 200),
    "SigMF cu32_le": sigmf("cu32_le", "<u4", 1e6, 2**31),
    "SigMF cf64_le archive": sigmf("cf64_le", "<f8", 1e-6, archive=True),
    "real IF, upright": real_if(9_984_000),
    "real IF, mirrored": real_if(11_520_000),
    "another rate, centre and length": other_rate_centre_and_length,
}


@pytest.fixture(scope="module")
def iq(pair):
    return (np.fromfile(pair[2].with_suffix(".sigmf-data"), np.uint8, 2 * RATE_HZ) - 127.5).view(complex)


def fixes_of(result):
    assert result.code == 0, result.err
    return [fix for fix in map(json.loads, result.out.splitlines()) if fix["status"] == "ok"]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_position(cli, pair, iq, tmp_path, form):
    fix = fixes_of(
        cli(
            "replay",
            *pair[:2],
            *FORMS[form](tmp_path, iq),
            "--format",
            "jsonl",
            "--truth",
            pair[0].with_name("truth.gpx"),
        )
    )[0]
    assert fix["error_m"] < fix["radius95_m"] < 1.5


def test_a_wav_whose_size_has_wrapped_at_4_gib_is_read_to_its_end(tmp_path, caplog):
    with (path := tmp_path / "m_101MHz.wav").open("wb") as file:
        file.write(riff(fmt(16), (b"data", b"", 4000)))
        file.seek((1 << 32) + 3996, 1)
        file.write(struct.pack("<2h", 300, -500))
    recording = open_capture(path, Description())
    assert recording.count == (1 << 30) + 1000 and "reading them all" in caplog.text
    *_, last = (chunk.iq[-1].tolist() for chunk in recording.chunks())
    assert last[0] / last[1] == pytest.approx(-0.6)


@pytest.mark.parametrize(
    ("name", "reading"),
    [
        ("SDRSharp_20260101_070000Z_101000000Hz_IQ.wav", "local time"),
        ("2026_01_01/07-00-00_101000000Hz.wav", "local time"),
        ("baseband_101000000Hz_12-00-00_01-01-2026.wav", "UTC"),
    ],
)
def test_a_time_in_doubt_is_read_so_that_it_matches(cli, pair, iq, tmp_path, monkeypatch, name, reading):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "EST5")
        time.tzset()
        result = cli("replay", *pair[:2], *made(name, in_24_bits)(tmp_path, iq), "--format", "jsonl")
    time.tzset()
    assert fixes_of(result)[0]["time"].startswith("2026-01-01T12:00:0")
    assert f"read as {reading}, which matches" in result.err


def test_sdr_consoles_time_and_centre_are_read(tmp_path):
    xml = '<Definition RadioCenterFreq="101000000" UTCSeconds="1767268800"/>'.encode("utf-16-le")
    (tmp_path / "m.wav").write_bytes(riff(fmt(16), (b"auxi", xml), (b"data", bytes(400_000))))
    recording = open_capture(tmp_path / "m.wav", Description())
    assert (recording.start_s, *recording.centres_hz) == (1767268800, 101e6)


def test_a_sigmf_extension_that_is_needed_and_unknown_is_refused(refused, pair, iq, tmp_path):
    needed = {"core:extensions": [{"name": "packed", "version": "1.0.0", "optional": False}]}
    assert "'packed'" in refused(
        "replay", *pair[:2], *edited_sigmf(lambda meta: meta["global"].update(needed))(tmp_path, iq)
    )


@pytest.mark.parametrize("rate_hz", [2e6, 2.048e6])
def test_three_part_captures_of_librtlsdr_2freq(cli, tmp_path, rate_hz):
    scene = replace(town(False), seconds=1.5, rate_hz=rate_hz)
    scene = replace(scene, mobile=replace(scene.mobile, start_s=0.0, clock_error_s=0.0))
    (tmp_path / "site.toml").write_text(site_text(site_of(scene), ""))
    for role in ("reference", "mobile"):
        chunks = SimulatedCapture(scene, role, [101e6, 103e6], 1.5 / 3).chunks()
        (tmp_path / role).write_bytes(b"".join(chunk.iq.tobytes() for chunk in chunks))
    result = cli(
        "replay",
        *(tmp_path / n for n in ("site.toml", "reference", "mobile")),
        "--centre",
        "101,103",
        "--format",
        "jsonl",
        "--truth",
        f"{scene.mobile.lat},{scene.mobile.lon}",
    )
    assert all(fix["error_m"] < min(2, 2 * fix["radius95_m"]) for fix in fixes_of(result))


def test_what_is_missing_is_asked_for_by_its_flag(refused, pair, iq, tmp_path):
    assert "--rate" in refused(
        "replay", *pair[:2], *raw("m.bin", "u1", "--centre", 101, zero=127.5)(tmp_path, iq)
    )
    assert "--centre" in refused("replay", *pair[:2], *wav("m.wav", "<i2")(tmp_path, iq))
    assert "--iq-format" in refused("replay", *pair[:2], *raw("m.raw", "<f4", *FLAGS)(tmp_path, iq))


@pytest.mark.parametrize(
    ("content", "cause"), [(None, "no such file"), (b"", "empty"), (b'{"global": {"core:da', "cut off")]
)
def test_a_missing_empty_or_cut_off_recording_is_named(refused, pair, tmp_path, content, cause):
    path = tmp_path / "m.sigmf-meta"
    if content is not None:
        path.write_bytes(content)
    line = refused("replay", *pair[:2], path)
    assert line.startswith(str(path)) and cause in line


def test_where_nothing_matches_the_likely_cause_is_named(cli, pair, iq, tmp_path):
    def cause(saved):
        result = cli("replay", *pair[:2], *saved)
        assert result.code == 1
        return result.err

    assert "--mobile-swap-iq" in cause(raw("m.cf32", "<f4", *FLAGS)(tmp_path, iq.conj()))
    assert "--mobile-rate 1024000" in cause(
        raw("m.cf32", "<f4", *FLAGS, "--mobile-rate", "1.2M")(tmp_path, iq)
    )
    assert "no common moment" in cause(raw("m.cf32", "<f4", *FLAGS)(tmp_path, iq[::-1].conj()))


def test_a_full_disk_leaves_a_recording_that_opens(field):
    limit = 3_000_001
    done = subprocess.run(
        [*FMFIX, "record", field.site, field.folder / "out", "--source", f"sim:{field.air}"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert done.returncode == 2 and "whole" in done.stderr.splitlines()[-1]
    assert (
        sum(len(chunk.iq) for chunk in open_capture(field.folder / "out.sigmf-meta").chunks()) == limit // 2
    )


def test_an_old_qt_dab_file_is_dated_by_its_end_and_a_new_one_by_its_start(tmp_path):
    def start_s(text):
        (path := tmp_path / "m.uff").write_bytes(uff(np.zeros(RATE_HZ, complex), f'<Time Value="{text}"/>'))
        return open_capture(path).start_s

    assert start_s("2024-03-01 12:00:00") - start_s("Fri Mar  1 12:00:00 2024") == 1.0


def test_a_dongles_true_rate_is_not_the_one_asked_for():
    assert true_rate_hz(2.4e6) == 2.4e6
    assert true_rate_hz(1e6) == pytest.approx(1_000_000.026491, abs=1e-6)  # as rtl_test prints it


def test_record_turns_a_capture_into_sigmf(cli, pair, iq, tmp_path):
    (source,) = FORMS["Gqrx"](tmp_path, iq)
    assert cli("record", pair[0], tmp_path / "copy", "--source", source).code == 0
    truth = pair[0].with_name("truth.gpx")
    fix = fixes_of(cli("replay", *pair[:2], tmp_path / "copy", "--format", "jsonl", "--truth", truth))[0]
    assert fix["error_m"] < 1
