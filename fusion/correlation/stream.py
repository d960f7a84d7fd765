"""A receiver's recent blocks, and the unbroken stretches in them."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fusion.measurement import Unfit
from receiver.bandpass import alias_hz
from receiver.block import Batch, Figures, Header

# Design:
MOST_PIECES_PER_S = 80  # four times what a receiver sends, so tiny blocks cannot fill the memory


@dataclass(slots=True)
class Piece:
    """One batch. Its rows are the stations."""

    header: Header
    rows: dict[float, int]  # of each station
    aliases_hz: np.ndarray
    scales: np.ndarray
    samples: np.ndarray
    figures: dict[float, Figures]  # of the stations that were coded
    audio: dict[float, tuple[int, np.ndarray]] = field(default_factory=dict)  # a cache of each station's
    verdicts: dict[float, Unfit | None] = field(default_factory=dict)  # a cache of why each station is unfit

    @property
    def start(self) -> int:
        return self.header.index

    @property
    def stop(self) -> int:
        return self.header.index + self.header.count


@dataclass(slots=True)
class Stretch:
    """Pieces that follow on without a gap or a retune."""

    pieces: list[Piece]

    @property
    def header(self) -> Header:
        return self.pieces[0].header

    @property
    def rows(self) -> dict[float, int]:
        return self.pieces[0].rows

    @property
    def start(self) -> int:
        return self.pieces[0].start

    @property
    def stop(self) -> int:
        return self.pieces[-1].stop

    @property
    def start_s(self) -> float:
        return self.start / self.header.rate_hz

    @property
    def stop_s(self) -> float:
        return self.stop / self.header.rate_hz

    def is_led_by(self, piece: Piece) -> bool:
        return (piece.stop, piece.header.tuning, piece.rows) == (self.start, self.header.tuning, self.rows)

    def aliases_hz(self, stations_hz: Sequence[float]) -> np.ndarray:
        return self.pieces[0].aliases_hz[[self.rows[s] for s in stations_hz]]

    def figures(self, stations_hz: Sequence[float], at_s: float) -> list[Figures] | None:
        """Those that came with the block nearest to this time, if its samples were coded."""
        piece = min(self.pieces, key=lambda p: abs((p.start + p.stop) / 2 - at_s * self.header.rate_hz))
        return [piece.figures[hz] for hz in stations_hz] if piece.figures else None

    def samples(self, stations_hz: Sequence[float], start: int, stop: int) -> np.ndarray:
        """These stations' samples, one to a row, with zeros where the stretch has none."""
        rows = [self.rows[s] for s in stations_hz]
        out = np.zeros((len(rows), stop - start), np.float32)
        for piece in self.pieces:
            low, high = max(start, piece.start), min(stop, piece.stop)
            if low < high:
                part = piece.samples[rows, low - piece.start : high - piece.start]
                np.multiply(part, piece.scales[rows, None], out=out[:, low - start : high - start])
        return out


class Stream:
    """Times are the receiver's own: its sample count over its rate."""

    def __init__(self, first: Header, stations_hz: Sequence[float], keep_s: float) -> None:
        self.latest = first
        self.rate_hz = first.rate_hz
        self.end_s = self.first_s = first.index / first.rate_hz
        self._stations_hz = set(stations_hz)
        self._keep_s = keep_s
        self._pieces: deque[Piece] = deque(maxlen=round(MOST_PIECES_PER_S * keep_s))

    def continues(self, header: Header, longest_gap_s: float) -> bool:
        gap_s = header.index / self.rate_hz - self.end_s
        return (header.run, header.rate_hz) == (self.latest.run, self.rate_hz) and 0 <= gap_s <= longest_gap_s

    def zero_time_s(self, at_s: float) -> float | None:
        """What the host's clock would have read at sample zero, by the block of this moment.

        A loss of samples before or after that moment moves the zero.
        """
        header = self.latest
        for piece in reversed(self._pieces):
            if piece.stop < at_s * self.rate_hz:
                break
            header = piece.header
        return None if header.time_s is None else header.time_s - header.index / self.rate_hz

    def add(self, batch: Batch) -> None:
        self.latest = header = batch[0].header
        self.end_s = (header.index + header.count) / self.rate_hz
        if blocks := [b for b in batch if b.header.station_hz in self._stations_hz]:
            rows = {b.header.station_hz: row for row, b in enumerate(blocks)}
            aliases_hz = np.array([alias_hz(b.header.if_hz, self.rate_hz) for b in blocks])
            scales = np.array([b.header.scale for b in blocks], np.float32)
            samples = np.array([b.samples for b in blocks])
            figures = {b.header.station_hz: b.figures for b in blocks if b.figures}
            self._pieces.append(Piece(header, rows, aliases_hz, scales, samples, figures))
        self.forget_before(self.end_s - self._keep_s)

    def forget_before(self, time_s: float) -> None:
        while self._pieces and self._pieces[0].stop < time_s * self.rate_hz:
            self._pieces.popleft()

    def stretches(self, from_s: float, to_s: float) -> list[Stretch]:
        """Those that touch this span, oldest first."""
        start, stop = from_s * self.rate_hz, to_s * self.rate_hz
        found: list[Stretch] = []
        for piece in reversed(self._pieces):
            if piece.stop <= start:
                break
            if piece.start >= stop:
                continue
            if found and found[-1].is_led_by(piece):
                found[-1].pieces.insert(0, piece)
            else:
                found.append(Stretch([piece]))
        return found[::-1]
