"""Read SigMF: a pair of files, or an archive that is read in place."""

import json
import re
import tarfile
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta, Struct, field

from hardware.description import Description, Samples
from hardware.errors import InputError
from hardware.recording import Segment
from hardware.sigmf_writer import sigmf_paths

MAX_META_BYTES = 128 << 20  # two days of hopping
Count = Annotated[int, Meta(ge=0, le=2**62)]


class Global(Struct):
    datatype: str = field(name="core:datatype")
    rate_hz: float | None = field(name="core:sample_rate", default=None)
    channels: int = field(name="core:num_channels", default=1)
    dataset: str | None = field(name="core:dataset", default=None)
    trailing_bytes: Count = field(name="core:trailing_bytes", default=0)
    offset: Count = field(name="core:offset", default=0)
    driver: str = field(name="fmfix:driver", default="")


class Capture(Struct):
    start: Count = field(name="core:sample_start", default=0)
    centre_hz: float | None = field(name="core:frequency", default=None)
    stamp: str | None = field(name="core:datetime", default=None)
    index: Count | None = field(name="core:global_index", default=None)
    header_bytes: Count = field(name="core:header_bytes", default=0)
    settle: Count | None = field(name="fmfix:settle_samples", default=None)
    lost: Count = field(name="fmfix:lost_samples", default=0)


class Metadata(Struct):
    whole: Global = field(name="global")
    captures: list[Capture] = []


def parse_time_s(text: str) -> float:
    """ISO 8601, and UTC unless it names a zone."""
    moment = datetime.fromisoformat(text.strip().replace("z", "Z"))
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _metadata(path: Path, text: bytes) -> Metadata:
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


def _segments(path: Path, meta: Metadata) -> tuple[Segment, ...]:
    """A centre of zero stands for one that is not said."""
    captures = sorted(meta.captures, key=lambda capture: capture.start) or [Capture()]
    if any(capture.header_bytes for capture in captures[1:]):
        raise InputError(f"{path}: headers between its captures are not supported; save it as plain SigMF")
    offset = min(meta.whole.offset, captures[0].start)
    segments, centre_hz = [], 0.0
    for capture in captures:
        centre_hz = capture.centre_hz or centre_hz
        try:
            time_s = parse_time_s(capture.stamp) if capture.stamp else None
        except (ValueError, OverflowError):
            raise InputError(
                f"{path}: core:datetime {capture.stamp!r} is not a time; write it like 2026-06-01T12:00:00Z"
            ) from None
        start = capture.start - offset
        segments.append(Segment(start, centre_hz, time_s, capture.settle, capture.index, capture.lost))
    return tuple(segments)


def _samples(path: Path, meta: Metadata, offset_bytes: int, size_bytes: int) -> Samples:
    found = re.fullmatch(r"([cr])(f32|f64|[iu](?:8|16|32))(_le|_be)?", meta.whole.datatype.strip().lower())
    if not found:
        raise InputError(f"{path}: core:datatype {meta.whole.datatype!r} is not a SigMF type, such as cu8")
    if meta.whole.channels != 1:
        raise InputError(f"{path}: holds {meta.whole.channels} channels; save each receiver by itself")
    dtype = np.dtype(f"{'>' if found[3] == '_be' else '<'}{found[2][0]}{int(found[2][1:]) // 8}")
    segments = _segments(path, meta)
    header_bytes = meta.captures[0].header_bytes if meta.captures else 0
    size_bytes -= header_bytes + meta.whole.trailing_bytes
    promised_bytes = segments[-1].start * dtype.itemsize * (1 if found[1] == "r" else 2)
    said = Description(None, meta.whole.rate_hz, segments[0].centre_hz or None, start_s=segments[0].time_s)
    return Samples(
        dtype,
        found[1] == "r",
        offset_bytes + header_bytes,
        size_bytes,
        said,
        segments,
        promised_bytes,
        meta.whole.driver,
    )


def read_pair(path: Path) -> tuple[Path, Samples]:
    meta_path, data_path = sigmf_paths(path)
    with meta_path.open("rb") as file:
        meta = _metadata(meta_path, file.read(MAX_META_BYTES + 1))
    if meta.whole.dataset:
        data_path = meta_path.with_name(Path(meta.whole.dataset).name or data_path.name)
    if not data_path.is_file():
        raise InputError(f"{data_path}: no such file; keep it beside {meta_path.name}")
    return data_path, _samples(meta_path, meta, 0, data_path.stat().st_size)


def read_archive(path: Path) -> Samples:
    try:
        with tarfile.open(path, "r:") as archive:
            members = [member for member in archive if member.isfile() and "/._" not in "/" + member.name]
            metas = [member for member in members if member.name.endswith(".sigmf-meta")]
            datas = [member for member in members if member.name.endswith(".sigmf-data")]
            if len(metas) != 1 or len(datas) != 1 or not (file := archive.extractfile(metas[0])):
                raise InputError(
                    f"{path}: holds {len(metas)} recordings, not one; unpack it with tar and name one"
                )
            meta = _metadata(path, file.read(MAX_META_BYTES + 1))
    except tarfile.TarError as error:
        raise InputError(
            f"{path}: not a whole, uncompressed archive ({error}); copy it again or unpack it"
        ) from None
    return _samples(path, meta, datas[0].offset_data, datas[0].size)
