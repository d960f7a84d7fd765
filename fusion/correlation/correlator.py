"""Keep the streams of one reference and any number of mobiles, and pair each mobile with the reference."""

from collections.abc import Iterable, Iterator

from fusion.correlation.pairing import Pairing
from fusion.correlation.stream import Stream
from fusion.correlation.timing import Timing
from fusion.correlation.windows import SpectraCache
from fusion.measurement import Epoch
from receiver.block import Batch, Header
from receiver.heap import keep_freed_memory

# Design:
LONGEST_GAP_S = 30.0  # after a longer one, a receiver is treated as having started again


class Correlator:
    def __init__(self, stations_hz: tuple[float, ...], timing: Timing) -> None:
        keep_freed_memory()
        self._stations_hz = stations_hz
        self._timing = timing
        self._cache = SpectraCache()
        self.reference: Stream | None = None
        self.running = False  # the reference has sent since the engine last found it silent
        self.mobiles: dict[str, Stream] = {}
        self.pairings: dict[str, Pairing] = {}

    def restarts(self, batch: Batch) -> bool:
        """Whether this batch begins a new count of the reference's time. If so, close the pairings first."""
        header = batch[0].header
        return header.role == "reference" and not _continues(self.reference, header)

    def add_batch(self, batch: Batch) -> list[str]:
        """Returns the mobiles whose pairings may now advance."""
        header = batch[0].header
        if header.role == "reference":
            self._add_reference(batch)
            names = list(self.mobiles)
        else:
            self._add_mobile(batch)
            names = [header.receiver]
        if self.reference is None or not self.running:
            return []
        self._cache.shared = len(self.mobiles) > 1
        for name in names:
            if name not in self.pairings:
                self.pairings[name] = Pairing(
                    name, self._timing, self.reference, self.mobiles[name], self._cache
                )
        return names

    def _add_reference(self, batch: Batch) -> None:
        if self.reference is None or self.restarts(batch):
            self.reference = Stream(batch[0].header, self._stations_hz, self._timing.keep_s)
            self._cache = SpectraCache()
            self.pairings.clear()
        self.reference.add(batch)
        self.running = True

    def _add_mobile(self, batch: Batch) -> None:
        header, name = batch[0].header, batch[0].header.receiver
        if not _continues(self.mobiles.get(name), header):
            self.mobiles[name] = Stream(header, self._stations_hz, self._timing.keep_s)
        self.mobiles[name].add(batch)
        if name in self.pairings:
            self.pairings[name].hear(self.mobiles[name])

    def forget(self, name: str) -> None:
        self.mobiles.pop(name, None)
        self.pairings.pop(name, None)

    def epochs(self, batches: Iterable[Batch]) -> Iterator[Epoch]:
        """All the epochs of these batches, for those who want no position."""
        for batch in batches:
            for name in self.add_batch(batch):
                yield from self.pairings[name].advance()
        for pairing in self.pairings.values():
            yield from pairing.advance(final=True)


def _continues(stream: Stream | None, header: Header) -> bool:
    return stream is not None and stream.continues(header, LONGEST_GAP_S)
