"""The archive of `serve`: the coded reference, in one file for each hour.

A file opens with the line MAGIC. Each record is MARK, a length, the UTC time, a CRC-32, and the frames of one
coded visit as MessagePack. A reader finds the next MARK after any damage, so that costs only one record.
"""

import errno
import logging
import math
import struct
import time
import zlib
from collections.abc import Iterator
from datetime import UTC, datetime
from io import FileIO
from pathlib import Path
from typing import BinaryIO

import msgspec

from fmfix.files.writing import Retention
from hardware.captures.sigmf_writer import write_all
from hardware.errors import InputError
from receiver import wire
from receiver.coding.frame import CodedVisit

log = logging.getLogger(__name__)

NAME = b"fmfix-archive "
MAGIC = NAME + b"2\n"
MAGICS = (NAME + b"1\n", MAGIC)  # version 1 is the same, but its visits have codec 1
SUFFIX = ".fmfix-archive"
NAME_FORM = "%Y-%m-%dT%H%M%SZ"
MARK = b"\xf7FMV"
HEAD = struct.Struct("<4sIdI")
LONGEST_RECORD = wire.MAX_FRAME_BYTES + 2 * wire.MAX_HEADER_BYTES
HOUR_S = 3600
CHECK_S = 60.0  # between two looks at the limits, and between two tries of a disk that has failed


def is_archive(path: Path) -> bool:
    return path.suffix == SUFFIX or path.is_dir()


def _hours(folder: Path) -> list[tuple[float, Path]]:
    """The archive's files with their first times, oldest first. No other file is ever touched."""
    found = []
    for path in folder.glob(f"*{SUFFIX}"):
        try:
            began = datetime.strptime(path.name.partition("Z")[0] + "Z", NAME_FORM)
        except ValueError:
            continue
        found.append((began.replace(tzinfo=UTC).timestamp(), path))
    return sorted(found)


class ArchiveWriter:
    """A full disk pauses the archive, and not the server."""

    def __init__(self, folder: Path, retention: Retention) -> None:
        self._folder = folder
        self._retention = retention
        self._file: FileIO | None = None
        self._hour = -1
        self._check_s = self._retry_s = -math.inf
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError.of_file(error, folder) from None

    def write(self, visit: CodedVisit) -> None:
        """The visit's time must be in UTC. One without a time could never be found again, and is left out."""
        utc_s, now_s = visit.header.time_s, time.monotonic()
        if utc_s is None or utc_s < 0 or now_s < self._retry_s:
            return
        data = msgspec.msgpack.encode(wire.encode(visit))
        try:
            if self._file is None or utc_s // HOUR_S != self._hour or self._is_too_large(self._file):
                self._begin_file(utc_s)
            assert self._file is not None
            write_all(self._file, HEAD.pack(MARK, len(data), utc_s, zlib.crc32(data)) + data)
            if now_s > self._check_s:
                self._check_s = now_s + CHECK_S
                self._prune(utc_s)
        except OSError as error:
            if self._retry_s == -math.inf:
                log.warning("%s. The archive goes on when it can", InputError.of_file(error, self._folder))
            self._retry_s = now_s + CHECK_S
            self._check_s = -math.inf
            self.close()
            if error.errno == errno.ENOSPC and self._retention != Retention():
                self._drop_oldest()
        else:
            self._retry_s = -math.inf

    def _is_too_large(self, file: FileIO) -> bool:
        """Only whole files are deleted, so under a small limit an hour takes several."""
        return file.tell() > self._retention.most_bytes / 4

    def _begin_file(self, utc_s: float) -> None:
        """Never an old one, whose last record a kill may have cut off."""
        self.close()
        stem = datetime.fromtimestamp(utc_s, UTC).strftime(NAME_FORM)
        path, number = self._folder / f"{stem}{SUFFIX}", 1
        while path.exists():
            number += 1
            path = self._folder / f"{stem}_{number}{SUFFIX}"
        self._file, self._hour = FileIO(path, "x"), int(utc_s // HOUR_S)
        write_all(self._file, MAGIC)
        self._check_s = -math.inf

    def _prune(self, utc_s: float) -> None:
        hours = _hours(self._folder)
        total_bytes = sum(path.stat().st_size for _, path in hours)
        for began_s, path in hours:
            too_old = (began_s // HOUR_S + 1) * HOUR_S < utc_s - self._retention.longest_s
            in_use = self._file is not None and Path(self._file.name) == path
            if (too_old or total_bytes > self._retention.most_bytes) and not in_use:
                total_bytes -= path.stat().st_size
                path.unlink()

    def _drop_oldest(self) -> None:
        """Whoever set a limit wants the newest hours rather than the oldest."""
        if len(hours := _hours(self._folder)) > 1:
            try:
                hours[0][1].unlink()
            except OSError:
                return
            self._retry_s = 0.0

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._file = None


class ArchiveReader:
    def __init__(self, path: Path) -> None:
        """`path` is the archive's folder, or one of its files."""
        self.path = path
        self._hours = _hours(path) if path.is_dir() else [(math.nan, path)]
        self._warned: set[Path] = set()
        if not self._hours:
            raise InputError(
                f"{path}: holds no {SUFFIX} files; name a recording, or the folder of serve --archive"
            )

    def visits(self, from_s: float, to_s: float) -> Iterator[CodedVisit]:
        """Those that begin between these UTC times."""
        for began_s, path in self._hours:
            if began_s > to_s or (began_s // HOUR_S + 1) * HOUR_S < from_s:
                continue
            with path.open("rb") as file:
                magic = file.read(len(MAGIC))
                if magic not in MAGICS and not MAGIC.startswith(
                    magic
                ):  # as an empty file on a full disk does
                    self._complain(path, "upgrade fmfix" if magic.startswith(NAME) else "copy it again")
                if magic in MAGICS or not magic.startswith(NAME):
                    yield from _visits(file, path, from_s, to_s)

    def _complain(self, path: Path, remedy: str) -> None:
        """One bad file of a folder costs only its own hour."""
        fault = f"{path}: is damaged, or no archive of this fmfix; {remedy}"
        if path == self.path:
            raise InputError(fault)
        if path not in self._warned:
            self._warned.add(path)
            log.warning("%s. Going on with what can be read", fault)

    def describe(self) -> str:
        if not self.path.is_dir():
            return "another time"
        return f"{self._hours[0][1].stem} to the hour of {self._hours[-1][1].stem}"


def _visits(file: BinaryIO, path: Path, from_s: float, to_s: float) -> Iterator[CodedVisit]:
    while len(head := file.read(HEAD.size)) == HEAD.size:
        start = file.tell() - HEAD.size
        mark, size, utc_s, crc = HEAD.unpack(head)
        visit = None
        if mark == MARK and size <= LONGEST_RECORD:
            if not from_s <= utc_s <= to_s:
                file.seek(size, 1)
                continue
            visit = _visit_of(file.read(size), crc)
        if visit:
            yield visit
        elif _seek_mark(file, start + 1):
            log.warning("%s: damaged at byte %d; going on after it", path, start)


def _visit_of(data: bytes, crc: int) -> CodedVisit | None:
    if zlib.crc32(data) != crc:
        return None
    try:
        message = wire.decode(msgspec.msgpack.decode(data, type=list[bytes]))
    except (wire.WireError, msgspec.DecodeError):
        return None
    return message if isinstance(message, CodedVisit) else None


def _seek_mark(file: BinaryIO, start: int) -> bool:
    """Go to the next record, or to the end if there is none."""
    file.seek(start)
    while len(chunk := file.read(1 << 20)) >= len(MARK):
        if (found := chunk.find(MARK)) >= 0:
            file.seek(found - len(chunk), 1)
            return True
        file.seek(1 - len(MARK), 1)
    return False
