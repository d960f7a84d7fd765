"""The log of `serve` or of a car: everything that its engine was fed, in order.

After the line MAGIC come records, each a 32-bit little-endian length and MessagePack. The first is
the Opening. Each of the rest is a Tick, or the frames of one wire message, or a byte string that holds the
MessagePack of a GPS's report or of its lessons.
"""

import logging
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from io import FileIO
from pathlib import Path
from typing import BinaryIO

import msgspec

from fusion.engine import Settings
from fusion.events import Event, Tick
from fusion.gps import GpsReport, Lessons
from hardware.captures.sigmf_writer import write_all
from hardware.errors import InputError
from receiver import wire
from receiver.block import MAX_STATIONS
from receiver.coding.frame import CodedVisit

log = logging.getLogger(__name__)

NAME = b"fmfix-log "
MAGIC = NAME + b"2\n"
MAGICS = (NAME + b"1\n", MAGIC)  # version 1 is the same, but holds no coded reference and no GPS
LONGEST_RECORD = (MAX_STATIONS + 1) * wire.MAX_FRAME_BYTES
_RECORDS = msgspec.msgpack.Decoder(Tick | list[bytes] | bytes)
_GPS_EVENTS = msgspec.msgpack.Decoder(GpsReport | Lessons)


@dataclass(frozen=True, slots=True)
class Opening:
    stations_hz: tuple[float, ...]
    settings: Settings
    simulated: bool = False


class LogWriter:
    """A full disk ends the log, and not the fixes."""

    def __init__(self, path: Path, opening: Opening) -> None:
        self._path, self._file = path, FileIO(path, "w")
        try:
            write_all(self._file, MAGIC)
            self._record(opening)
        except OSError as error:
            raise InputError.of_file(error, path) from None

    def _record(self, content: object) -> None:
        data = msgspec.msgpack.encode(content)
        write_all(self._file, len(data).to_bytes(4, "little") + data)

    def write(self, event: Event) -> None:
        if self._file.closed:
            return
        try:
            if isinstance(event, GpsReport | Lessons):
                self._record(msgspec.msgpack.encode(event))
            else:
                self._record(event if isinstance(event, Tick) else wire.encode(event))
        except OSError as error:
            log.warning("%s. Going on without a log", InputError.of_file(error, self._path))
            self.close()

    def close(self) -> None:
        self._file.close()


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
        return _GPS_EVENTS.decode(record)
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
            self._start = file.tell()

    def events(self) -> Generator[Event, None, None]:
        size = self.path.stat().st_size
        with self.path.open("rb") as file:
            file.seek(self._start)
            while (at := file.tell()) < size:
                self.share = at / size
                try:
                    event = _decoded(_record(file))
                except (ValueError, msgspec.DecodeError):
                    log.warning("%s: cut off or damaged at byte %d; using what comes before", self.path, at)
                    return
                if isinstance(event, Tick | CodedVisit | GpsReport | Lessons | list):
                    yield event
