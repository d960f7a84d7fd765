"""The log of `serve` or of a car: everything that its engine was fed, in order.

After the line MAGIC come records, each a 32-bit little-endian length and MessagePack. The first is
the Opening. Each of the rest is a Tick, or the frames of one wire message, or a byte string that holds the
MessagePack of a GPS's report, of the car's speed or of the lessons.
"""

import logging
import os
import time
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from io import FileIO
from pathlib import Path
from typing import BinaryIO

import msgspec

from fmfix.files.writing import Retention, set_aside, set_aside_files
from fusion.engine import Event, Settings
from fusion.events import GpsReport, Lessons, Tick, WheelSpeed
from hardware.captures.sigmf_writer import write_all
from hardware.errors import InputError
from receiver import wire
from receiver.block import MAX_STATIONS
from receiver.coding.frame import CodedVisit

log = logging.getLogger(__name__)

NAME = b"fmfix-log "
MAGIC = NAME + b"3\n"
# Version 1 is the same, but holds no coded reference and no GPS. The visits of version 2 have codec 1,
# and it holds no speeds.
MAGICS = (NAME + b"1\n", NAME + b"2\n", MAGIC)
LONGEST_RECORD = (MAX_STATIONS + 1) * wire.MAX_FRAME_BYTES
_RECORDS = msgspec.msgpack.Decoder(Tick | list[bytes] | bytes)
_TAGGED = msgspec.msgpack.Decoder(GpsReport | WheelSpeed | Lessons)


@dataclass(frozen=True, slots=True)
class Opening:
    stations_hz: tuple[float, ...]  # none, if the car has never reached its server
    settings: Settings
    simulated: bool = False


def _record_of(content: object) -> bytes:
    data = msgspec.msgpack.encode(content)
    return len(data).to_bytes(4, "little") + data


def write_opening(file: FileIO, opening: Opening) -> None:
    write_all(file, MAGIC + _record_of(opening))


def write_event(file: FileIO, event: Event) -> None:
    if isinstance(event, GpsReport | WheelSpeed | Lessons):
        write_all(file, _record_of(msgspec.msgpack.encode(event)))
    else:
        write_all(file, _record_of(event if isinstance(event, Tick) else wire.encode(event)))


class LogWriter:
    """The log of a live run. An earlier one is kept under a dated name, and a full disk ends only the log."""

    def __init__(
        self, path: Path, opening: Opening, replace: bool = False, retention: Retention | None = None
    ) -> None:
        self.opening = opening
        self._path = path
        self._retention = retention or Retention()
        self._lessons: Lessons | None = None  # that the run began with
        self._file: FileIO | None = None
        try:
            self._begin_file(replace)
        except OSError as error:
            self._give_up(error)

    def _begin_file(self, replace: bool = False) -> None:
        self.close()
        if not replace and (aside := set_aside(self._path)):
            log.info("%s: the earlier log is kept as %s", self._path, aside)
        self._prune()
        self._file = FileIO(self._path, "w")
        write_opening(self._file, self.opening)
        if self._lessons:
            write_event(self._file, self._lessons)

    def _prune(self) -> None:
        """Only whole files are deleted, and the next one may take a quarter of the limit."""
        total_bytes = self._retention.most_bytes / 4
        for path in reversed([path for path in set_aside_files(self._path) if is_log(path)]):
            total_bytes += path.stat().st_size
            is_old = time.time() - path.stat().st_mtime > self._retention.longest_s
            if is_old or total_bytes > self._retention.most_bytes:
                path.unlink()

    def write(self, event: Event) -> None:
        try:
            if self._file and self._file.seekable() and self._file.tell() > self._retention.most_bytes / 4:
                self._begin_file()
            if self._file:
                write_event(self._file, event)
        except OSError as error:
            self._give_up(error)
        if isinstance(event, Lessons):
            self._lessons = event

    def _give_up(self, error: OSError) -> None:
        log.warning("%s. Going on without a log", InputError.of_file(error, self._path))
        self.close()

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._file = None


def logged(events: Generator[Event, None, None], writer: LogWriter | None) -> Generator[Event, None, None]:
    with closing(events):
        for event in events:
            if writer:
                writer.write(event)
            yield event


def is_log(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(NAME)) == NAME


def _record(file: BinaryIO) -> bytes:
    size = int.from_bytes(file.read(4), "little")
    if size > LONGEST_RECORD or len(data := file.read(size)) < size:
        raise ValueError("cut off")
    return data


def _decoded(data: bytes) -> Event | wire.Message:
    record = _RECORDS.decode(data)
    if isinstance(record, bytes):
        return _TAGGED.decode(record)
    return record if isinstance(record, Tick) else wire.decode(record)


class LogReader:
    def __init__(self, path: Path) -> None:
        self.path, self.share = path, 0.0
        with path.open("rb") as file:
            magic = file.read(len(MAGIC))
            if magic not in MAGICS:
                remedy = (
                    "upgrade fmfix"
                    if magic.startswith(NAME)
                    else "if it is a recording, MOBILE is missing: name the reference's and the mobile's"
                )
                raise InputError(f"{path}: is not a log of this fmfix serve; {remedy}")
            try:
                self.opening = msgspec.msgpack.decode(_record(file), type=Opening)
            except (ValueError, msgspec.DecodeError):
                raise InputError(f"{path}: the log is cut off at its start; copy it again") from None

    def events(self) -> Generator[Event, None, None]:
        size = self.path.stat().st_size
        with self.path.open("rb") as file:
            for event in read_events(file, self.path):
                self.share = file.tell() / size
                yield event


def read_events(file: BinaryIO, path: Path) -> Generator[Event, None, None]:
    """Of a log whose opening is sound."""
    size = file.seek(0, os.SEEK_END)
    file.seek(len(MAGIC))
    _record(file)
    while (at := file.tell()) < size:
        try:
            event = _decoded(_record(file))
        except (ValueError, msgspec.DecodeError):
            log.warning("%s: cut off or damaged at byte %d; using what comes before", path, at)
            return
        if isinstance(event, Tick | CodedVisit | GpsReport | WheelSpeed | Lessons | list):
            yield event
