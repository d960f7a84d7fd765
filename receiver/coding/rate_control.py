"""Gather the reference's blocks into whole visits, and spend a rate on the stations that tell most.

Time matters more than bits, so every visit is kept whole. All stations are first made coarser together, and
only then are the least useful ones left out. Where even the few that a fix needs do not fit, whole
visits are left out.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from receiver.block import MAX_SAMPLES, Batch, Block, Figures
from receiver.coding.coder import Analysed, encode_station
from receiver.coding.frame import CodedStation, CodedVisit, VisitHeader

DEFAULT_KBPS = 2000.0
PAYLOAD_SHARE = 0.92  # what the figures, encryption, TCP/IP and the server's other messages leave
COARSENESSES = 2.0 ** np.arange(-2, 3.1, 1.0)  # beyond the last, a station is better left out
LEAST_STATIONS = 5
MEMORY = 0.7  # the share of what is known of a station that each new visit keeps

LONGEST_S = 0.25  # a receiver that never hops is cut into visits of about this length
SHORTEST_S = 0.015  # a shorter visit holds no three of the engine's windows

# Gives the figures of each block of a batch, as the engine would measure them.
Measure = Callable[[Batch], list[Figures]]


def by_usefulness(worths: Mapping[float, float], masts: Mapping[float, int]) -> list[float]:
    """The stations, the most useful first. Every mast's best comes before any mast's second best."""
    ranks, seen = {}, Counter[float]()
    for station_hz in sorted(worths, key=worths.__getitem__, reverse=True):
        mast = masts.get(station_hz, station_hz)
        ranks[station_hz] = seen[mast]
        seen[mast] += 1
    return sorted(ranks, key=ranks.__getitem__)


@dataclass(frozen=True, slots=True)
class Allowance:
    coarseness: float
    stations_hz: frozenset[float]


class Budget:
    def __init__(self, kbps: float, masts: Mapping[float, int], dwell_s: float) -> None:
        """`masts` holds the number of each station's mast, where that is known."""
        self._bits_per_visit = PAYLOAD_SHARE * 1e3 * kbps * dwell_s
        self._masts = masts
        self._dwell_s = dwell_s
        self._bits: dict[float, np.ndarray] = {}  # of each station's visit, at each coarseness
        self._worths: dict[float, float] = {}
        self._tunings: dict[float, list[float]] = {}  # the usable stations of each, at its last visit
        self._spare_bits = 0.0  # left over so far, or overspent
        # The bits of each tuning's visit that its share of the rate cannot pay for, the longest wait first.
        self._queue: dict[float, float] = {}

    def allow(self, centre_hz: float, stations: Sequence[Analysed], seconds: float) -> Allowance:
        """For one visit of this length. The other tunings are judged by their last visits."""
        # Without hops, a visit may be longer than the dwell.
        visits = max(1.0, seconds / self._dwell_s)
        for station in stations:
            station_hz = station.header.station_hz
            bits = np.array([station.bits(coarseness) for coarseness in COARSENESSES]) / visits
            self._bits[station_hz] = MEMORY * self._bits.get(station_hz, bits) + (1 - MEMORY) * bits
            worth = station.figures.worth
            self._worths[station_hz] = MEMORY * self._worths.get(station_hz, worth) + (1 - MEMORY) * worth
        self._tunings[centre_hz] = [station.header.station_hz for station in stations]
        self._spare_bits += visits * self._bits_per_visit

        worths = {hz: self._worths[hz] for members in self._tunings.values() for hz in members}
        ranked_hz = by_usefulness(worths, self._masts)
        # What is left over or overspent is evened out over the next rounds.
        round_bits = len(self._tunings) * self._bits_per_visit + (self._spare_bits - self._bits_per_visit) / 3
        totals = np.cumsum([self._bits[hz] for hz in ranked_hz], axis=0).reshape(-1, len(COARSENESSES))
        kept = int(np.sum(totals[:, -1] <= round_bits))
        if kept >= min(len(ranked_hz), LEAST_STATIONS):
            self._queue.pop(centre_hz, None)
        else:
            # The visit is sent only once its bits have been saved up.
            kept = min(len(ranked_hz), LEAST_STATIONS)
            own_hz = set(ranked_hz[:kept]) & set(self._tunings[centre_hz])
            if not self._has_saved(centre_hz, visits * sum(self._bits[hz][-1] for hz in own_hz)):
                kept = 0
        if not kept:
            return Allowance(COARSENESSES[-1], frozenset())
        halvings = np.interp(round_bits, totals[kept - 1, ::-1], np.log2(COARSENESSES[::-1]))
        return Allowance(float(2**halvings), frozenset(ranked_hz[:kept]))

    def _has_saved(self, centre_hz: float, bits: float) -> bool:
        """The tunings queue up, or a cheap one would always spend what a dear one is saving."""
        self._queue[centre_hz] = bits
        place = list(self._queue).index(centre_hz)
        if sum(list(self._queue.values())[: place + 1]) > self._spare_bits:
            return False
        del self._queue[centre_hz]
        return True

    def spend(self, bits: int) -> None:
        # A quiet spell must not save up for a long burst above the rate, but what the queue waits for stays.
        most_bits = len(self._tunings) * self._bits_per_visit / 4 + sum(self._queue.values())
        self._spare_bits = min(self._spare_bits - bits, most_bits)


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
