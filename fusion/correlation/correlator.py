"""Blocks from one reference and any number of mobiles in, epochs of channel measurements out."""

import itertools

from fusion.correlation.pairing import Pairing, Timing
from fusion.correlation.stream import Stream
from fusion.correlation.windows import SpectraCache
from fusion.observation import Epoch
from receiver.block import Batch
from receiver.heap import keep_freed_memory

# Design:
LONGEST_GAP_S = 30.0  # after a longer one, a receiver is treated as having started again


class Correlator:
    def __init__(self, stations_hz: tuple[float, ...], timing: Timing) -> None:
        self._stations_hz, self._timing = stations_hz, timing
        keep_freed_memory()
        self._serials = itertools.count(1)
        self._cache = SpectraCache()
        self.reference: Stream | None = None
        self.running = False  # the reference has sent since the last `finish`
        self.mobiles: dict[str, Stream] = {}
        self.pairings: dict[str, Pairing] = {}

    def restarts(self, batch: Batch) -> bool:
        """Whether this batch begins a new count of the reference's time. If so, `finish` first."""
        header = batch[0].header
        return header.role == "reference" and not (
            self.reference and self.reference.continues(header, LONGEST_GAP_S)
        )

    def feed(self, batch: Batch) -> list[Epoch]:
        header = batch[0].header
        if header.role == "reference":
            if self.reference is None or self.restarts(batch):
                self.reference = Stream(
                    header, self._stations_hz, self._timing.keep_s + self._timing.search_s
                )
                self._cache = SpectraCache()
                self.pairings.clear()
            self.reference.add(batch)
            self.running = True
            names = list(self.mobiles)
        else:
            name = header.receiver
            if name not in self.mobiles or not self.mobiles[name].continues(header, LONGEST_GAP_S):
                self.mobiles[name] = Stream(
                    header, self._stations_hz, self._timing.keep_s + self._timing.search_s
                )
            self.mobiles[name].add(batch)
            names = [name]
        if self.reference is None or not self.running:
            return []
        self._cache.shared = len(self.mobiles) > 1
        epochs = []
        for name in names:
            if name not in self.pairings:
                from_s = max(self.reference.first_s, self.reference.end_s - 0.5)
                self.pairings[name] = Pairing(
                    name, self._stations_hz, self._timing, self.reference, self._cache, self._serials, from_s
                )
                self.pairings[name].hear(self.mobiles[name])
            elif header.role == "mobile":
                self.pairings[name].hear(self.mobiles[name])
            epochs += self.pairings[name].advance()
        return epochs

    def forget(self, name: str) -> None:
        self.mobiles.pop(name, None)
        self.pairings.pop(name, None)

    def finish(self) -> list[Epoch]:
        """Close what is open. The reference's next block starts afresh."""
        epochs = [epoch for pairing in self.pairings.values() for epoch in pairing.advance(final=True)]
        self.pairings.clear()
        self.running = False
        return epochs
