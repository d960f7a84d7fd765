"""Chunks in, blocks out. The daemon and replay both go through here."""

import heapq
import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

from hardware.source import Chunk, Source
from receiver.bandpass import Bandpass
from receiver.block import MAX_TUNINGS, Batch, Block, Header, Role, quantize
from receiver.channelizer import Channelizer
from receiver.schedule import stations_of
from receiver.spectrum import converter_load

BLOCK_S = 0.05  # long enough to batch the FFTs, short enough not to delay a fix


@dataclass(frozen=True, slots=True)
class Assignment:
    """Who a receiver is and what it is to send."""

    role: Role
    name: str
    stations_hz: tuple[float, ...]
    band: Bandpass
    run: int = 0


class FrontEnd:
    def __init__(self, source: Source, job: Assignment) -> None:
        self._rate_hz, self._job = source.rate_hz, job
        self._channelizer: Channelizer | None = None
        self._stations_hz: Sequence[float] = ()
        self._waiting: list[Chunk] = []
        self._latest: Chunk | None = None
        self._stations_at = lru_cache(MAX_TUNINGS)(
            lambda centre_hz: stations_of(centre_hz, source.centres_hz, source.span_hz, job.stations_hz)
        )

    def push(self, chunk: Chunk) -> Iterator[Batch]:
        stations_hz, latest = self._stations_at(chunk.centre_hz), self._latest
        if not chunk.settled or not stations_hz:
            yield from self.flush()
            return
        if latest and (chunk.tuning, chunk.index) != (latest.tuning, latest.index + len(latest.iq)):
            yield from self.flush()
        if self._channelizer is None:
            offsets_hz = [f - chunk.centre_hz for f in stations_hz]
            self._channelizer = Channelizer(self._rate_hz, offsets_hz, self._job.band, chunk.index)
            self._stations_hz = stations_hz
        self._latest = chunk
        self._waiting.append(chunk)
        if sum(len(c.iq) for c in self._waiting) >= BLOCK_S * self._rate_hz:
            yield from self._emit(last=False)

    def flush(self) -> Iterator[Batch]:
        """Send what is left of the present stretch."""
        yield from self._emit(last=True)
        self._channelizer = None

    def _emit(self, last: bool) -> Iterator[Batch]:
        channelizer, latest, job = self._channelizer, self._latest, self._job
        if channelizer is None or latest is None:
            return
        clipped, total_rms = converter_load(latest.iq)
        index, streams = channelizer.push([c.iq for c in self._waiting], last)
        self._waiting = []
        if not streams.shape[1]:
            return
        time_s = latest.time_s
        if time_s is not None:
            time_s += index / channelizer.rate_hz - latest.index / self._rate_hz
        loss = 10 ** (-latest.gain_db / 20)  # so that a change of gain does not look like a fade
        samples, scales = quantize(streams)
        yield [
            Block(
                Header(
                    role=job.role,
                    receiver=job.name,
                    run=job.run,
                    station_hz=station_hz,
                    centre_hz=latest.centre_hz,
                    if_hz=if_hz,
                    rate_hz=channelizer.rate_hz,
                    index=index,
                    count=len(row),
                    time_s=time_s,
                    tuning=latest.tuning,
                    scale=float(scale) * loss,
                    bits=8,
                    lost=latest.lost,
                    clipped=clipped,
                    total_rms=total_rms * loss,
                ),
                row,
            )
            for station_hz, if_hz, row, scale in zip(
                self._stations_hz, channelizer.ifs_hz, samples, scales, strict=True
            )
        ]


def batches(source: Source, job: Assignment) -> Iterator[Batch]:
    """All the blocks of a source."""
    front = FrontEnd(source, job)
    for chunk in source.chunks():
        yield from front.push(chunk)
    yield from front.flush()


def merged_batches(
    stations_hz: tuple[float, ...],
    reference: Source,
    mobile: Source,
    band: Bandpass,
    search_s: float = 2.0,
    later_s: float = 0.0,
) -> Generator[Batch, None, None]:
    """`later_s` is how long after the reference the mobile seems to have started."""
    ended_s = math.inf

    def timed(stream: Iterator[Batch], start_s: float) -> Iterator[tuple[float, Batch]]:
        nonlocal ended_s
        at_s = start_s
        for batch in stream:
            at_s = start_s + (batch[0].header.index + batch[0].header.count) / batch[0].header.rate_hz
            yield at_s, batch
        ended_s = min(ended_s, at_s)

    ours = batches(reference, Assignment("reference", "reference", stations_hz, band))
    theirs = batches(mobile, Assignment("mobile", "mobile", stations_hz, band))
    for at_s, batch in heapq.merge(timed(ours, 0.0), timed(theirs, later_s), key=lambda item: item[0]):
        if at_s > ended_s + search_s:
            return  # the rest of the longer recording has nothing to match
        yield batch
