"""Open a capture in any form that people have.

Forms that fmfix does not read are known by their first bytes, so that they are not taken for raw samples.
"""

import logging
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from hardware.captures import kraken, sigmf_reader
from hardware.captures.description import Description, Samples, from_name, one_channel, split_channel
from hardware.captures.raw import read_npy, read_raw
from hardware.captures.recording import RATES_HZ, Lanes, Recording, Segment, Storage, upright
from hardware.captures.sdriq import read_sdriq
from hardware.captures.sigmf_reader import read_pair
from hardware.captures.sigmf_writer import sigmf_paths
from hardware.captures.uff import read_uff
from hardware.captures.wav import read_wav
from hardware.errors import InputError, option

log = logging.getLogger(__name__)

EXPORT = "save the samples with numpy.save, or as raw cf32"
FORMS = (
    (
        rb"MATLAB \d",
        "a MATLAB file; export its samples there with fwrite(f, [real(x(:)) imag(x(:))].', 'float32'),"
        " and read that as cf32",
    ),
    (rb"\x89HDF\r\n", f"an HDF5 file, such as Digital RF writes; {EXPORT}"),
    (rb"TDSm", f"a TDMS file of LabVIEW's; {EXPORT}"),
    (rb"BLUE(EEEI|IEEE)", f"a MIDAS BLUE file; {EXPORT}"),
    (
        rb"[\x07\x09]\x07\x02\x00\x04strt",
        "a GNU Radio file with metadata in it; write it with a plain File Sink",
    ),
    (rb"ZIQ_", "a ZIQ file of SatDump's; convert it there to cs16 or cf32"),
    (rb"fLaC", "a FLAC file; if it holds IQ, decode it to WAV with flac -d"),
    (
        rb"OggS\x00|ID3[\x02-\x04]\x00",
        "compressed sound, which is demodulated; fmfix needs IQ, so record the baseband",
    ),
    (rb"PK\x03\x04|\x1f\x8b\x08|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd", "compressed; unpack it first"),
)

TWO_FREQ_RATES_HZ = (2e6, 2.048e6)  # what librtlsdr-2freq's author uses, and the program's own default
MULTIPLEX_HZ = 60e3
TWO_FREQ_SETTLE_S = 0.1  # it retunes between buffers of 65 ms
# Each format: the endings of its names, the openings of its files, and its reader.
FORMATS: tuple[tuple[tuple[str, ...], tuple[bytes, ...], Callable[[Path], Samples]], ...] = (
    ((".wav",), (b"RIFF", b"RF64", b"BW64"), read_wav),
    ((".npy",), (b"\x93NUMPY",), read_npy),
    (sigmf_reader.ENDINGS, (), sigmf_reader.read_archive),
    ((".sdriq",), (), read_sdriq),
    ((".uff",), (b"<?xml", b"<SDR>"), read_uff),
)


def refuse_foreign(path: Path, opening: bytes) -> None:
    for pattern, remedy in FORMS:
        if re.match(pattern, opening, re.DOTALL):
            raise InputError(f"{path}: is {remedy}")


def _samples(path: Path, channel: int | None, known: Description) -> Samples:
    if path.is_file():
        with path.open("rb") as file:
            if file.read(len(kraken.SYNC)) == kraken.SYNC:
                return kraken.read_kraken(path, channel)
    return one_channel(path, _container(path, known), channel, known.channels)


def _container(path: Path, known: Description) -> Samples:
    if path.suffix == ".sigmf-meta" or (
        sigmf_paths(path)[0].is_file() and (path.suffix == ".sigmf-data" or not path.exists())
    ):
        return read_pair(path)
    with path.open("rb") as file:
        opening = file.read(12)
    name = path.name.lower()
    if not opening:
        raise InputError(f"{path}: the recording is empty; copy or record it again")
    for endings, openings, read in FORMATS:
        if opening.startswith(openings) or name.endswith(endings):
            return read(path)
    if name.endswith((".gz", ".xz", ".zip", ".bz2", ".zst")):
        raise InputError(f"{path}: is compressed; unpack it first")
    if name.endswith(".sigmf-data") and known.form is None:
        raise InputError(f"{sigmf_paths(path)[0]}: no such file; keep it beside {path.name}")
    refuse_foreign(path, opening)
    return read_raw(path, known.form)


def _segments(
    samples: Samples, known: Description, centre_hz: float, rate_hz: float, count: int
) -> tuple[Segment, ...]:
    if known.second_centre_hz is not None:
        settle = min(round(TWO_FREQ_SETTLE_S * rate_hz), count // 12)
        return (
            Segment(0, centre_hz, known.start_s, 0),
            Segment(count // 3, known.second_centre_hz, settle=settle),
            Segment(2 * count // 3, centre_hz, settle=settle),
        )
    first, *rest = samples.segments or [Segment(0, centre_hz)]
    # What overrides the first capture moves the later ones with it.
    later_s = None if known.start_s is None or first.time_s is None else known.start_s - first.time_s
    higher_hz = centre_hz - first.centre_hz
    moved = (
        replace(
            s,
            centre_hz=s.centre_hz + higher_hz,
            time_s=None if later_s is None or s.time_s is None else s.time_s + later_s,
        )
        for s in rest
    )
    return replace(first, centre_hz=centre_hz, time_s=known.start_s), *moved


def _storage(samples: Samples) -> Storage:
    lanes = Lanes(samples.channel, samples.channels, 1 if samples.real else 2)
    return Storage(
        samples.path, samples.dtype, np.array(samples.extents), samples.packed, samples.held, lanes
    )


def _is_sound(samples: Samples, rate_hz: float) -> bool:
    """Real samples of an IF have their power far up. Sound and multiplex have theirs below 60 kHz."""
    if rate_hz < RATES_HZ[0]:
        return True
    with _storage(samples).reader() as read:
        values = np.nan_to_num(read(0, 1 << 16).astype(float)).clip(-1e12, 1e12)
    if len(values) < 1024:
        return False
    power = np.abs(np.fft.rfft(values - values.mean())) ** 2
    return bool(power[np.fft.rfftfreq(len(values), 1 / rate_hz) < MULTIPLEX_HZ].sum() > 0.9 * power.sum())


def open_capture(source: Path | Samples, given: Description | None = None) -> Recording:
    """What is given comes first, then the metadata, then the file's name."""
    path, channel = split_channel(source) if isinstance(source, Path) else (source.path, None)
    given, named = given or Description(), from_name(path)
    try:
        samples = _samples(path, channel, given.over(named)) if isinstance(source, Path) else source
    except OSError as error:
        raise InputError.of_file(error, path) from None
    known = given.over(samples.said).over(named)
    rate_hz, centre_hz = known.rate_hz, known.centre_hz
    if rate_hz is None and known.second_centre_hz is not None:
        rate_hz = TWO_FREQ_RATES_HZ[0]
    if samples.real and rate_hz and _is_sound(samples, rate_hz):
        raise InputError(
            f"{path}: holds demodulated sound or multiplex, which has lost the signal's delay;"
            " fmfix needs IQ,"
            " so record the baseband"
        )
    needs = {
        f"its sample rate ({option('rate')}, such as 2.4e6)": rate_hz,
        f"its centre frequency ({option('centre')}, such as 98.1e6)": centre_hz,
        f"the IF of its real samples ({option('capture-if')})": known.if_hz if samples.real else 0,
    }
    if rate_hz is None or centre_hz is None or None in needs.values():
        missing = " and ".join(need for need, value in needs.items() if value is None)
        silent = "nothing in the file or its name says" if samples.held is None else "an array does not say"
        raise InputError(f"{path}: {silent} {missing}; give that")

    centre_hz, side = upright(centre_hz, rate_hz, known.if_hz if samples.real else None, bool(known.swap_iq))
    storage = _storage(samples)
    count = samples.size_bytes // (storage.value_bytes * (1 if samples.real else 2) * samples.channels)
    segments = _segments(samples, known, centre_hz, rate_hz, count)
    shown = path if path.name.lower().endswith(sigmf_reader.ENDINGS) else samples.path
    recording = Recording(
        shown if channel is None else shown.with_name(f"{shown.name}#{channel}"),
        storage,
        rate_hz,
        segments,
        count,
        bool(known.swap_iq),
        side,
        samples.driver,
        known.doubt,
        samples.role,
        samples.simulated,
    )
    with storage.reader() as read:
        some = np.concatenate([read(count * k // 4, 256) for k in range(4)])
    if some.dtype.kind == "f" and np.isfinite(some).mean() <= 0.5:
        raise InputError(
            f"{recording.path}: its samples are NaN; check {option('iq-format')}, or record again"
        )
    if samples.promised_bytes > samples.size_bytes:
        log.warning(
            "%s: cut off at %.2f s; using what is there. Copy it again for the rest",
            recording.path,
            recording.seconds,
        )
    return recording
