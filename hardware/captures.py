"""Open a capture in any form that people have."""

import logging
import tokenize
from dataclasses import replace
from pathlib import Path

import numpy as np

from hardware import sigmf_reader
from hardware.description import RAW_FORMS, Description, Samples, from_name
from hardware.errors import InputError
from hardware.recording import Recording, Segment, upright
from hardware.sigmf_writer import sigmf_paths
from hardware.source import BYTE_ZERO
from hardware.wav import read_wav

log = logging.getLogger(__name__)

TWO_FREQ_RATE_HZ = 2e6
TWO_FREQ_SETTLE_S = 0.1  # it retunes between buffers of 65 ms
BYTE_SPREAD = (
    58  # mean distance from BYTE_ZERO: under this in cu8, and 64 or more in some byte of other types
)


def _npy(path: Path) -> Samples:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, tokenize.TokenError) as error:
        raise InputError(f"{path}: not a whole array of samples ({error}); save it again") from None
    pairs = array.ndim == 2 and array.shape[1] == 2 and array.dtype.kind != "c" and array.flags.c_contiguous
    if array.dtype.kind not in "cfiu" or not (pairs or array.size == max(array.shape, default=0)):
        raise InputError(f"{path}: holds {array.dtype} of shape {array.shape}; save one row of complex64")
    return Samples(array.real.dtype, array.dtype.kind != "c" and not pairs, array.offset, array.nbytes)


def _looks_like_bytes(path: Path) -> bool:
    size = path.stat().st_size
    values = np.fromfile(path, np.uint8, 1 << 18, offset=size // 16 * 8)
    lanes = values[: len(values) // 4 * 4].reshape(-1, 4)
    return len(lanes) < 256 or bool(np.abs(lanes - BYTE_ZERO).mean(axis=0).max() < BYTE_SPREAD)


def _raw(path: Path, form: str | None) -> Samples:
    if form is None and not _looks_like_bytes(path):
        raise InputError(f"{path}: its bytes are not rtl_sdr's cu8; give --iq-format cs8, cs16 or cf32")
    form = form or "cu8"
    return Samples(np.dtype(RAW_FORMS[form[1:]]), form[0] == "r", 0, path.stat().st_size)


def _container(path: Path, known: Description) -> tuple[Path, Samples]:
    if path.suffix == ".sigmf-meta" or (
        sigmf_paths(path)[0].is_file() and (path.suffix == ".sigmf-data" or not path.exists())
    ):
        return sigmf_reader.read_pair(path)
    with path.open("rb") as file:
        opening = file.read(12)
    suffix = path.suffix.lower()
    if not opening:
        raise InputError(f"{path}: the recording is empty; copy or record it again")
    if opening[:4] in (b"RIFF", b"RF64", b"BW64") or suffix == ".wav":
        return path, read_wav(path)
    if opening.startswith(b"\x93NUMPY") or suffix == ".npy":
        return path, _npy(path)
    if suffix == ".sigmf":
        return path, sigmf_reader.read_archive(path)
    if suffix in (".gz", ".xz", ".zip", ".bz2", ".zst"):
        raise InputError(f"{path}: is compressed; unpack it first")
    if suffix == ".sigmf-data" and known.form is None:
        raise InputError(f"{sigmf_paths(path)[0]}: no such file; keep it beside {path.name}")
    return path, _raw(path, known.form)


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


def open_capture(path: Path, given: Description | None = None) -> Recording:
    """What is given comes first, then the metadata, then the file's name."""
    given, named = given or Description(), from_name(path.name)
    try:
        data_path, samples = _container(path, given.over(named))
    except OSError as error:
        raise InputError.of_file(error, path) from None
    known = given.over(samples.said).over(named)
    rate_hz, centre_hz = known.rate_hz, known.centre_hz
    if rate_hz is None and known.second_centre_hz is not None:
        rate_hz = TWO_FREQ_RATE_HZ
    needs = {
        "its sample rate (--rate, such as 2.4M)": rate_hz,
        "its centre frequency (--centre, in MHz)": centre_hz,
        "the IF of its real samples (--capture-if, in MHz)": known.if_hz if samples.real else 0,
    }
    if rate_hz is None or centre_hz is None or None in needs.values():
        missing = " and ".join(need for need, value in needs.items() if value is None)
        raise InputError(f"{path}: nothing in the file or its name says {missing}; give that")

    centre_hz, side = upright(centre_hz, rate_hz, known.if_hz if samples.real else None, bool(known.swap_iq))
    count = samples.size_bytes // (samples.dtype.itemsize * (1 if samples.real else 2))
    segments = _segments(samples, known, centre_hz, rate_hz, count)
    recording = Recording(
        data_path,
        samples.dtype,
        rate_hz,
        segments,
        count,
        samples.offset_bytes,
        bool(known.swap_iq),
        side,
        samples.driver,
    )
    if samples.promised_bytes > samples.size_bytes:
        log.warning(
            "%s: cut off at %.2f s; using what is there. Copy it again for the rest",
            data_path,
            recording.seconds,
        )
    return recording
