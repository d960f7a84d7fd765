"""Read SigMF: a pair of files, or an archive. A compressed archive is unpacked to a temporary file."""

import atexit
import json
import lzma
import math
import re
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from itertools import pairwise
from pathlib import Path, PurePosixPath
from typing import IO, Annotated

import msgspec
import numpy as np
from msgspec import Meta, Struct, field

from hardware.captures.description import MOST_CHANNELS, Description, Samples
from hardware.captures.recording import Segment
from hardware.captures.sigmf_writer import EXTENSION, sigmf_paths
from hardware.captures.times import parse_time_s
from hardware.errors import InputError

MAX_META_BYTES = 128 << 20  # two days of hopping
STAMP_JITTER_S = 0.1  # a segment stamped further than this from its sample count follows a gap
Count = Annotated[int, Meta(ge=0, le=2**62)]

ENDINGS = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
TIGHTEST, SMALL_BYTES = 50, 32 << 20  # radio samples are mostly noise, and pack to a tenth at best
MOST_MEMBERS = 1000


class Extension(Struct):
    name: str
    optional: bool = True


class Global(Struct):
    datatype: str = field(name="core:datatype")
    rate_hz: float | None = field(name="core:sample_rate", default=None)
    channels: int = field(name="core:num_channels", default=1)
    dataset: str | None = field(name="core:dataset", default=None)
    trailing_bytes: Count = field(name="core:trailing_bytes", default=0)
    offset: Count = field(name="core:offset", default=0)
    extensions: list[Extension] | dict = field(name="core:extensions", default=[])  # once a mapping
    driver: str = field(name="fmfix:driver", default="")
    role: str = field(name="fmfix:role", default="")
    description: str = field(name="core:description", default="")


class SigmfCapture(Struct):
    start: Count = field(name="core:sample_start", default=0)
    centre_hz: float | None = field(name="core:frequency", default=None)
    stamp: str | None = field(name="core:datetime", default=None)
    index: Count | None = field(name="core:global_index", default=None)
    header_bytes: Count = field(name="core:header_bytes", default=0)
    settle: Count | None = field(name="fmfix:settle_samples", default=None)
    lost: Count = field(name="fmfix:lost_samples", default=0)
    gain_db: Annotated[float, Meta(ge=-100, le=100)] = field(name="fmfix:gain_db", default=0.0)


class Metadata(Struct):
    whole: Global = field(name="global")
    captures: list[SigmfCapture] = []


def read_metadata(path: Path, text: bytes) -> Metadata:
    if len(text) > MAX_META_BYTES:
        raise InputError(f"{path}: the metadata is over the limit of 128 MB; split the recording")
    if not text.strip():
        raise InputError(f"{path}: the metadata is empty; copy or record it again")
    try:
        return msgspec.convert(json.loads(text), Metadata, strict=False)
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: not valid SigMF ({error}); correct that field") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: the metadata is cut off or not JSON ({error}); copy it again") from None


def _follows_on(segment: Segment, before: Segment, rate_hz: float | None) -> bool:
    """Whether a segment says nothing new. Some recorders begin one with every buffer."""
    samples = segment.start - before.start
    counted = segment.index is None or before.index is None or segment.index - before.index == samples
    late_s = 0.0
    if rate_hz and segment.time_s is not None and before.time_s is not None:
        late_s = abs(segment.time_s - before.time_s - samples / rate_hz)
    same = (segment.centre_hz, segment.lost, segment.gain_db) == (
        before.centre_hz,
        before.lost,
        before.gain_db,
    )
    return same and counted and not segment.settle and late_s < STAMP_JITTER_S


def _segments(
    path: Path, captures: list[SigmfCapture], offset: int, rate_hz: float | None
) -> tuple[Segment, ...]:
    """A centre of zero stands for one that is not said."""
    segments: list[Segment] = []
    centre_hz = 0.0
    for capture in captures:
        centre_hz = capture.centre_hz or centre_hz
        try:
            time_s = parse_time_s(capture.stamp) if capture.stamp else None
        except (ValueError, OverflowError):
            raise InputError(
                f"{path}: core:datetime {capture.stamp!r} is not a time; write it like 2026-06-01T12:00:00Z"
            ) from None
        segment = Segment(
            capture.start - offset,
            centre_hz,
            time_s,
            capture.settle,
            capture.index,
            capture.lost,
            capture.gain_db,
        )
        if not segments and (early := segment.start):
            # Samples before the first capture are read as part of it.
            time_s = time_s and time_s - early / (rate_hz or math.inf)
            segment = replace(segment, start=0, time_s=time_s, index=segment.index and segment.index - early)
        if not (segments and _follows_on(segment, segments[-1], rate_hz)):
            segments.append(segment)
    return tuple(segments)


def samples_of(path: Path, meta: Metadata, data_path: Path, offset_bytes: int, size_bytes: int) -> Samples:
    whole, captures = meta.whole, sorted(meta.captures, key=lambda capture: capture.start) or [SigmfCapture()]
    for extension in whole.extensions if isinstance(whole.extensions, list) else ():
        if not extension.optional and extension.name != EXTENSION["name"]:
            raise InputError(
                f"{path}: needs the SigMF extension {extension.name!r}, which fmfix does not know; if"
                f" the samples"
                ' can be read without it, mark it "optional": true'
            )
    found = re.fullmatch(r"([cr])(f32|f64|[iu](?:8|16|32))(_le|_be)?", whole.datatype.strip().lower())
    if not found:
        raise InputError(f"{path}: core:datatype {whole.datatype!r} is not a SigMF type, such as cu8")
    # The SigMF library writes an IQ WAV as two real channels.
    if not 0 < whole.channels <= MOST_CHANNELS:
        raise InputError(f"{path}: core:num_channels is {whole.channels}; it must be 1 to {MOST_CHANNELS}")
    width = whole.channels * (2 if found[1] == "c" else 1)
    real = width % 2 == 1
    dtype = np.dtype(f"{'>' if found[3] == '_be' else '<'}{found[2][0]}{int(found[2][1:]) // 8}")
    sample_bytes, end = width * dtype.itemsize, offset_bytes + size_bytes - whole.trailing_bytes

    # That library counts from the file's first sample. The specification counts from core:offset.
    offset = min(whole.offset, captures[0].start) if captures[-1].start * sample_bytes >= size_bytes else 0
    headed = [(0, captures[0].header_bytes)]
    headed += [((c.start - offset) * sample_bytes, c.header_bytes) for c in captures[1:] if c.header_bytes]
    extents = []
    for (start, header_bytes), (stop, _) in pairwise([*headed, (end, 0)]):
        offset_bytes += header_bytes
        extents.append((offset_bytes, max(0, min(stop - start, end - offset_bytes))))
        offset_bytes += stop - start
    segments = _segments(path, captures, offset, whole.rate_hz)
    said = Description(None, whole.rate_hz, segments[0].centre_hz or None, start_s=segments[0].time_s)
    promised_bytes = (captures[-1].start - offset) * sample_bytes
    return Samples(
        data_path,
        dtype,
        real,
        extents,
        said,
        segments,
        promised_bytes,
        whole.driver,
        role=whole.role,
        channels=width if real else width // 2,
        simulated=bool(re.search("(?i)synthetic|simulated", whole.description)),
    )


def read_pair(path: Path) -> Samples:
    meta_path, data_path = sigmf_paths(path)
    with meta_path.open("rb") as file:
        meta = read_metadata(meta_path, file.read(MAX_META_BYTES + 1))
    if meta.whole.dataset:
        data_path = meta_path.with_name(Path(meta.whole.dataset).name or data_path.name)
    if not data_path.is_file():
        raise InputError(f"{data_path}: no such file; keep it beside {meta_path.name}")
    return samples_of(meta_path, meta, data_path, 0, data_path.stat().st_size)


def _unpacked(path: Path, source: IO[bytes], size_bytes: int) -> Path:
    if size_bytes > shutil.disk_usage(tempfile.gettempdir()).free:
        raise InputError(
            f"{path}: unpacks to {size_bytes >> 20} MB, more than the temporary folder has free;"
            f" unpack it elsewhere"
        )
    with tempfile.NamedTemporaryFile(prefix="fmfix-", delete=False) as copy:
        atexit.register(Path(copy.name).unlink, missing_ok=True)
        shutil.copyfileobj(source, copy)
    return Path(copy.name)


def _check_size(path: Path, unpacked_bytes: int, members: int) -> None:
    if unpacked_bytes > max(SMALL_BYTES, TIGHTEST * path.stat().st_size) or members > MOST_MEMBERS:
        raise InputError(
            f"{path}: unpacks to over {TIGHTEST} times its size or {MOST_MEMBERS} files, which no recording"
            " does; if you trust it, unpack it yourself"
        )


def _read(path: Path, stack: ExitStack) -> Samples:
    opened: Callable[[str], IO[bytes]]
    offsets: dict[str, int] = {}
    if path.suffix.lower() == ".zip":
        packed = stack.enter_context(zipfile.ZipFile(path))
        sizes, opened = {m.filename: m.file_size for m in packed.infolist() if not m.is_dir()}, packed.open
        _check_size(path, sum(sizes.values()), len(sizes))
    else:
        plain = path.suffix.lower() == ".sigmf"
        tar = stack.enter_context(tarfile.open(path, "r:" if plain else "r:*"))  # noqa: SIM115
        for count, member in enumerate(tar):  # before the next header is sought, by unpacking this member
            _check_size(path, (member.offset_data + member.size) * (not plain), count)
        sizes, opened = {m.name: m.size for m in tar if m.isfile()}, tar.extractfile  # type: ignore[assignment]
        offsets = {m.name: m.offset_data for m in tar if plain}
    names = [name for name in sizes if "/._" not in "/" + name]  # macOS adds those
    metas = [name for name in names if name.endswith(".sigmf-meta")]
    if len(metas) != 1:
        raise InputError(f"{path}: holds {len(metas)} recordings, not one; unpack it and name one")
    meta = read_metadata(path, opened(metas[0]).read(MAX_META_BYTES + 1))
    own = PurePosixPath(meta.whole.dataset or "").name
    data = next((n for n in names if PurePosixPath(n).name == own or n.endswith(".sigmf-data")), None)
    if data is None:
        raise InputError(f"{path}: holds metadata but no samples; archive the recording again")
    if data in offsets:
        return samples_of(path, meta, path, offsets[data], sizes[data])
    return samples_of(path, meta, _unpacked(path, opened(data), sizes[data]), 0, sizes[data])


def read_archive(path: Path) -> Samples:
    try:
        with ExitStack() as stack:
            return _read(path, stack)
    except (
        tarfile.TarError,
        zipfile.BadZipFile,
        EOFError,
        zlib.error,
        lzma.LZMAError,
        RuntimeError,
    ) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{path}: not a whole SigMF archive ({cause}); copy it again or unpack it") from None
