"""Write chunks as SigMF that is whole at every moment."""

import json
from datetime import UTC, datetime
from io import FileIO
from pathlib import Path
from types import TracebackType

import numpy as np

from hardware.errors import InputError
from hardware.source import Chunk

EXTENSION = {"name": "fmfix", "version": "1.2.0", "optional": True}
DATATYPES = {"cu8": "u1", "ci8": "i1", "ci16_le": "<i2", "cf32_le": "<f4"}
CLOSING = b"\n]}\n"


def sigmf_paths(path: Path) -> tuple[Path, Path]:
    """The metadata and data files that a name stands for."""
    stem = str(path).removesuffix(".sigmf-meta").removesuffix(".sigmf-data")
    return Path(stem + ".sigmf-meta"), Path(stem + ".sigmf-data")


def datatype_for(dtype: np.dtype, real: bool) -> str:
    """The one that holds a source's chunks without loss."""
    same = (name for name, own in DATATYPES.items() if np.dtype(own).str[1:] == dtype.str[1:])
    return "cf32_le" if real and dtype.kind == "u" else next(same, "cf32_le")


def refuse_to_overwrite(*paths: Path) -> None:
    for path in paths:
        if path.is_file():
            raise InputError(f"{path}: exists already; choose another name, or add --force to replace it")


def write_all(file: FileIO, data: bytes) -> None:
    """An unbuffered write may be partial, as on a full disk, where only the next one raises."""
    view = memoryview(data)
    while view:
        view = view[file.write(view) :]


def write_before_closing(file: FileIO, at: int, data: bytes, closing: bytes, old_closing: bytes) -> None:
    """Replace the closing that stands at `at` by more data and a new one. A failure leaves the file whole."""
    file.seek(at)
    try:
        write_all(file, data + closing)
        if len(data + closing) < len(old_closing):
            file.truncate()
    except OSError:
        # Putting the old ending back needs no new space.
        file.seek(at)
        file.write(old_closing)
        file.truncate()
        raise


class SigmfWriter:
    """Each retune appends one capture to the metadata in a single write, so a kill loses nothing."""

    def __init__(
        self,
        path: Path | tuple[Path, Path],
        rate_hz: float,
        description: str,
        force: bool = False,
        driver: str = "",
        role: str = "",
        datatype: str = "cu8",
    ) -> None:
        self.meta_path, self.data_path = sigmf_paths(path) if isinstance(path, Path) else path
        self._dtype = np.dtype(DATATYPES[datatype])
        if not force:
            refuse_to_overwrite(self.meta_path, self.data_path)
        header = {
            "core:datatype": datatype,
            "core:sample_rate": rate_hz,
            "core:version": "1.2.0",
            "core:recorder": "fmfix",
            "core:description": description,
            "core:extensions": [EXTENSION],
        } | {f"fmfix:{key}": value for key, value in (("driver", driver), ("role", role)) if value}
        opening = f'{{"global": {json.dumps(header)},\n"annotations": [],\n"captures": ['.encode()
        self._meta = FileIO(self.meta_path, "w")
        self._data = FileIO(self.data_path, "w")
        write_all(self._meta, opening + CLOSING)
        self._meta_end = len(opening)
        self._held: list[Chunk] = []  # a guard, until its length is known
        self._tuning: int | None = None
        self.count = 0

    def write(self, chunk: Chunk) -> None:
        if chunk.tuning != self._tuning:
            if self._held and self._held[0].tuning != chunk.tuning:
                self._begin_capture()
            self._held.append(chunk)
            if chunk.settled:
                self._begin_capture()
        else:
            self._append(chunk)

    def _append(self, chunk: Chunk) -> None:
        write_all(self._data, chunk.iq.astype(self._dtype, copy=False).tobytes())
        self.count += len(chunk.iq)

    def _begin_capture(self) -> None:
        held, self._held = self._held, []
        first = held[0]
        capture: dict[str, object] = {
            "core:sample_start": self.count,
            "core:global_index": first.index,
            "core:frequency": first.centre_hz,
            "fmfix:settle_samples": sum(len(c.iq) for c in held if not c.settled),
        }
        if first.time_s is not None:
            stamp = datetime.fromtimestamp(first.time_s, UTC)
            capture["core:datetime"] = stamp.strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        if first.lost:
            capture["fmfix:lost_samples"] = first.lost
        if first.gain_db:
            capture["fmfix:gain_db"] = round(first.gain_db, 2)
        entry = (b"\n" if self._tuning is None else b",\n") + json.dumps(capture).encode()
        write_before_closing(self._meta, self._meta_end, entry, CLOSING, CLOSING)
        self._meta_end += len(entry)
        self._tuning = first.tuning
        for chunk in held:
            self._append(chunk)

    def __enter__(self) -> "SigmfWriter":
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        with self._meta, self._data:
            if self._held and not isinstance(error, OSError):
                self._begin_capture()
            if extra := self._data.tell() % (2 * self._dtype.itemsize):  # a full disk can split a sample
                self._data.truncate(self._data.tell() - extra)
