"""Samples in a file, streamed segment by segment."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from hardware.captures.times import Doubt
from hardware.errors import InputError, option
from hardware.source import SETTLE_S, Chunk

CHUNK_S = 0.0625
SHORTEST_S = 0.008  # one measuring window and the filters' tails, which is enough for a scan
RATES_HZ = (150e3, 100e6)  # one FM channel, to beyond any hobby radio


@dataclass(frozen=True, slots=True)
class Segment:
    """A stretch of a file at one frequency."""

    start: int
    centre_hz: float
    time_s: float | None = None  # UTC
    settle: int | None = None  # unsettled samples at its start, where the recorder knew
    index: int | None = None  # the stream's count at `start`, where samples were skipped
    lost: int = 0
    gain_db: float = 0.0


@dataclass(frozen=True, slots=True)
class Lanes:
    """Where channels come in turn: the one to read, how many there are, and the values of one sample."""

    channel: int = 0
    count: int = 1
    width: int = 2


class Storage:
    """The I and Q values of a file, which may lie in many runs."""

    def __init__(
        self,
        path: Path,
        dtype: np.dtype,
        extents: np.ndarray,
        packed: bool,
        held: np.ndarray | None = None,
        lanes: Lanes | None = None,
    ) -> None:
        """`extents` has each run's offset and size in bytes. `packed` values have three bytes of the four."""
        self.path, self.dtype, self._offsets = path, dtype, extents[:, 0]
        self._starts = np.append(0, np.cumsum(extents[:, 1]))
        self.held = held  # the values themselves, where there is no file
        self._lanes = lanes or Lanes()
        self.value_bytes = 3 if packed else dtype.itemsize

    @contextmanager
    def reader(self) -> Iterator[Callable[[int, int], np.ndarray]]:
        """Gives `count` values from the `first` on, or fewer if the file has shrunk."""
        if (held := self.held) is not None:
            yield lambda first, count: held[first : first + count]
        else:
            with self.path.open("rb") as file:
                yield partial(self._read if self._lanes.count == 1 else self._read_lane, file)

    def _read_lane(self, file: BinaryIO, first: int, count: int) -> np.ndarray:
        lanes = self._lanes
        values = self._read(file, first // lanes.width * lanes.width * lanes.count, count * lanes.count)
        whole = len(values) // (lanes.count * lanes.width)
        return (
            values[: whole * lanes.count * lanes.width]
            .reshape(whole, lanes.count, lanes.width)[:, lanes.channel]
            .ravel()
        )

    def _read(self, file: BinaryIO, first: int, count: int) -> np.ndarray:
        start, stop, parts = first * self.value_bytes, (first + count) * self.value_bytes, []
        for run in range(
            np.searchsorted(self._starts, start, "right") - 1, np.searchsorted(self._starts[:-1], stop)
        ):
            low, high = max(start, self._starts[run]), min(stop, self._starts[run + 1])
            file.seek(self._offsets[run] + low - self._starts[run])
            parts.append(file.read(high - low))
        data = b"".join(parts)
        values = np.frombuffer(data, np.uint8, len(data) // self.value_bytes * self.value_bytes)
        if self.value_bytes == 3:
            values = np.pad(
                values.reshape(-1, 3), ((0, 0), (0, 1) if self.dtype.byteorder == ">" else (1, 0))
            )
        return values.ravel().view(self.dtype)


@dataclass(frozen=True, slots=True)
class Recording:
    """A Source that reads a file."""

    path: Path
    storage: Storage
    rate_hz: float
    segments: tuple[Segment, ...]
    count: int
    swapped: bool = False
    real_side: int = 0  # real samples only: the sign of the half of the spectrum that is upright
    driver: str = ""  # of the dongle, where fmfix recorded it
    doubt: Doubt | None = None  # of its times
    role: str = ""  # of the receiver that made it, where that is known
    simulated: bool = False  # by its own description
    window_s: tuple[float, float] = (0.0, math.inf)  # the part to read, counted from its first sample

    def __post_init__(self) -> None:
        if not RATES_HZ[0] <= self.rate_hz <= RATES_HZ[1]:
            raise InputError(
                f"{self.path}: a rate of {self.rate_hz:g} S/s is outside 150 kS/s to 100 MS/s; "
                f"give the rate of the IQ samples with {option('rate')}. Demodulated sound will not do"
            )
        if self.seconds < SHORTEST_S:
            cause = (
                "is empty" if self.count <= 0 else f"is cut off or too short, at {self.seconds * 1e3:.1f} ms"
            )
            raise InputError(
                f"{self.path}: the recording {cause}; copy it again, or record more:"
                f" scan needs {SHORTEST_S * 1e3:g} ms, and a fix 0.3 s"
            )

    @property
    def seconds(self) -> float:
        return self.count / self.rate_hz

    @property
    def start_s(self) -> float | None:
        return self.segments[0].time_s

    @property
    def centres_hz(self) -> tuple[float, ...]:
        return tuple(sorted({segment.centre_hz for segment in self.segments}))

    @property
    def span_hz(self) -> tuple[float, float]:
        half_hz = self.rate_hz / 2
        return (0.0 if self.real_side > 0 else -half_hz, 0.0 if self.real_side < 0 else half_hz)

    def chunks(self) -> Iterator[Chunk]:
        step = round(CHUNK_S * self.rate_hz)
        width = 1 if self.real_side else 2
        stops = [s.start for s in self.segments[1:]] + [self.count]
        skipped, origin_s = 0, None
        with self.storage.reader() as read:
            for tuning, (segment, stop) in enumerate(zip(self.segments, stops, strict=True)):
                if segment.index is not None:
                    skipped = max(skipped, segment.index - self._first_index - segment.start)
                if segment.time_s is not None:
                    origin_s = segment.time_s - (segment.start + skipped) / self.rate_hz
                at, stop = segment.start, min(stop, self.count)
                settled_at = at + self._settle(tuning)
                while at < stop:
                    end = min(stop, at + step, settled_at if at < settled_at else stop)
                    if (at + skipped) / self.rate_hz >= self.window_s[1]:
                        return
                    if (end + skipped) / self.rate_hz <= self.window_s[0]:
                        at = end
                        continue
                    values = read(at * width, (end - at) * width)
                    if len(values) < (end - at) * width:
                        return  # the file shrank while it was read
                    index = at + skipped
                    time_s = None if origin_s is None else origin_s + index / self.rate_hz
                    iq = as_pairs(values, bool(self.real_side), self.swapped)
                    yield Chunk(
                        iq,
                        index,
                        segment.centre_hz,
                        tuning,
                        time_s,
                        at >= settled_at,
                        segment.lost,
                        segment.gain_db,
                    )
                    at = end

    def later(self, shift_s: float | None) -> "Recording":
        """With its times moved, or with none."""
        segments = (
            replace(s, time_s=None if s.time_s is None or shift_s is None else s.time_s + shift_s)
            for s in self.segments
        )
        return replace(self, segments=tuple(segments), doubt=None)

    @property
    def _first_index(self) -> int:
        first = self.segments[0]
        return 0 if first.index is None else first.index - first.start

    def _settle(self, tuning: int) -> int:
        segment = self.segments[tuning]
        if segment.settle is not None:
            return segment.settle
        # The first segment of a hopping recording follows a retune too: compare it with the second.
        other = self.segments[tuning - 1 if tuning else min(1, len(self.segments) - 1)]
        return round(SETTLE_S * self.rate_hz) if other.centre_hz != segment.centre_hz else 0


def as_pairs(values: np.ndarray, real: bool, swapped: bool) -> np.ndarray:
    """A file's values as a chunk holds them."""
    if real or values.dtype != np.uint8:
        zero = np.iinfo(values.dtype).max / 2 if values.dtype.kind == "u" else 0
        if values.dtype.kind == "f":
            # Beyond this the bytes are no samples, and their squares would overflow.
            values = np.where(np.abs(values) < 1e12, values, 0)
        values = (values - zero).astype(np.float32)
    if real:
        return np.stack([values, np.zeros_like(values)], axis=1)
    pairs = values.reshape(-1, 2)
    return np.ascontiguousarray(pairs[:, ::-1]) if swapped else pairs


def upright(centre_hz: float, rate_hz: float, if_hz: float | None, swapped: bool) -> tuple[float, int]:
    """The centre and side of a real signal's upright image, as if it had been recorded as IQ."""
    if if_hz is None or rate_hz <= 0:
        return centre_hz, 0
    alias_hz = ((if_hz + rate_hz / 2) % rate_hz - rate_hz / 2) * (-1 if swapped else 1)
    return centre_hz - alias_hz, 1 if alias_hz >= 0 else -1
