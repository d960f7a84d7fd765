"""Gather the reference's blocks into whole visits, and code each within the budget."""

from collections.abc import Callable, Iterator

import numpy as np
from msgspec.structs import replace

from receiver.block import MAX_SAMPLES, Batch, Block, Figures
from receiver.coding.budget import Budget
from receiver.coding.coder import Analysed, encode_station
from receiver.coding.frame import CodedStation, CodedVisit, VisitHeader

LONGEST_S = 0.25  # a receiver that never hops is cut into visits of about this length
SHORTEST_S = 0.015  # a shorter visit holds no three of the engine's windows

# Gives the figures of each block of a batch, as the engine would measure them.
Measure = Callable[[Batch], list[Figures]]


def _follows(batch: Batch, before: Batch) -> bool:
    new, old = batch[0].header, before[0].header
    return (new.run, new.tuning, new.index, len(batch)) == (
        old.run,
        old.tuning,
        old.index + old.count,
        len(before),
    )


def _joined(batches: list[Batch]) -> Batch:
    """The samples are scaled, because each block had a scale of its own."""
    whole = []
    for blocks in zip(*batches, strict=True):
        samples = np.concatenate([block.samples * np.float32(block.header.scale) for block in blocks])
        header = replace(blocks[0].header, count=len(samples), scale=1.0, lost=blocks[-1].header.lost)
        whole.append(Block(header, samples))
    return whole


class VisitCoder:
    def __init__(self, budget: Budget, measure: Measure) -> None:
        self._budget = budget
        self._measure = measure
        self._batches: list[Batch] = []

    def push(self, batch: Batch) -> Iterator[CodedVisit]:
        header = batch[0].header
        if self._batches and (
            not _follows(batch, self._batches[-1]) or self._count + header.count > MAX_SAMPLES
        ):
            yield from self.flush()
        self._batches.append(batch)
        if self._count >= LONGEST_S * header.rate_hz:
            yield from self.flush()

    @property
    def _count(self) -> int:
        return sum(batch[0].header.count for batch in self._batches)

    def flush(self) -> Iterator[CodedVisit]:
        batch, self._batches = _joined(self._batches), []
        if not batch or (first := batch[0].header).count < SHORTEST_S * first.rate_hz:
            return
        measured = list(zip(batch, self._measure(batch), strict=True))
        usable = [Analysed.of(block, figures) for block, figures in measured if not figures.cause]
        allowance = self._budget.allow(first.centre_hz, usable, first.count / first.rate_hz)
        coded = {
            station.header.station_hz: encode_station(station, allowance.coarseness)
            for station in usable
            if station.header.station_hz in allowance.stations_hz
        }
        self._budget.spend(8 * sum(len(station.payload) for station in coded.values()))
        stations = []
        for block, figures in measured:
            if figures.cause:
                stations.append(CodedStation(block.header.station_hz, block.header.if_hz, figures))
            elif block.header.station_hz in coded:
                stations.append(coded[block.header.station_hz])
        if stations:
            shared = ("receiver", "run", "centre_hz", "rate_hz", "index", "count", "time_s", "tuning", "lost")
            yield CodedVisit(VisitHeader(**{name: getattr(first, name) for name in shared}), tuple(stations))
