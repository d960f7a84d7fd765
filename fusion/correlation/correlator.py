"""Pair each mobile's stream with the reference's, walk along them slice by slice, and close the epochs."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from fusion.channel import is_stall
from fusion.correlation.acquisition import NEAR_S, Joiner, Search
from fusion.correlation.cross_spectra import WINDOW_S
from fusion.correlation.lock import Lock
from fusion.correlation.reception import UnfitStations
from fusion.correlation.stream import Stream, Stretch
from fusion.correlation.windows import SpectraCache
from fusion.measurement import Epoch
from receiver.block import Batch, Header
from receiver.fft import keep_freed_memory

# Physics:
SLICE_S = 0.25  # the longest run; a car's path is a parabola for this long
MISDATED_S = 0.3  # so much signal before a stall may be dated late: one block, and the driver's buffers
# Design:
LATE_S = 1.5  # allowed for the network, on top of the search
SILENT_S = 2.0  # a receiver that sends nothing for this long is gone; TCP gets over a lost packet sooner
INTERVALS_S = (0.1, 60.0)
SEARCHES_S = (0.01, 120.0)  # the buffers hold twice this of every station
MARGIN_S = NEAR_S + 2 * WINDOW_S  # of the mobile's samples, beyond the end of a slice
SHORTEST_EPOCH_S = 0.06  # a shorter remainder of a recording is no epoch
TRUSTED_SEARCHES = 8  # after so many failures, or about 3 s, the skew of the last lock is given up
LONGEST_GAP_S = 30.0  # after a longer one, a receiver is treated as having started again


@dataclass(frozen=True, slots=True)
class Timing:
    interval_s: float = 1.0
    search_s: float = 2.0

    @property
    def slices(self) -> int:
        """In one epoch."""
        return math.ceil(self.interval_s / SLICE_S)

    @property
    def patience_s(self) -> float:
        """How long a slice waits for its mobile."""
        return self.search_s + LATE_S

    @property
    def keep_s(self) -> float:
        """How much of each receiver's signal is kept."""
        return self.patience_s + 0.5 + self.search_s


class EpochDater:
    """Chooses the block whose timestamp dates an epoch.

    It must lie on the same side of any stall as the epoch's measurements. The blocks just before a stall may
    bear the date of those after it, but the signal tells them apart, because the delay steps at a loss.
    """

    def __init__(self) -> None:
        self._last_delay_s = math.inf
        self._stalled_s = -math.inf

    def dating_time_s(self, epoch: Epoch) -> float:
        """A time in the reference's count whose block can be trusted."""
        if not epoch.measurements:
            return epoch.to_s
        latest_s = max(m.at_s + m.snapshots.span_s / 3 for m in epoch.measurements)
        delay_s = epoch.measurements[-1].delay_s
        if is_stall(delay_s - self._last_delay_s):
            self._stalled_s = latest_s
        self._last_delay_s = delay_s
        return max(self._stalled_s, latest_s - MISDATED_S)


class Pairing:
    """One mobile against the reference. It either searches for a first match, or follows a lock."""

    def __init__(
        self, name: str, timing: Timing, reference: Stream, mobile: Stream, cache: SpectraCache
    ) -> None:
        self._timing = timing
        self._reference = reference
        self._cache = cache
        self._unfit = UnfitStations()
        self._dater = EpochDater()
        from_s = max(reference.first_s, reference.end_s - 0.5)
        self._slice = math.floor(from_s / timing.interval_s) * timing.slices  # the next one to measure
        self._epoch = self._new_epoch(name)
        self._begin(mobile)

    def _begin(self, mobile: Stream) -> None:
        self._mobile = mobile
        self._heard_s = self._reference.end_s  # where the reference stood when the mobile last sent
        self._work: Search | Joiner = self._new_search()
        self.skew_s = 0.0  # how much later the mobile stamps a moment than the reference does

    def _new_search(self) -> Search:
        return Search(self._reference, self._mobile, self._timing.search_s, self._unfit)

    def _new_epoch(self, name: str) -> Epoch:
        from_s = self._slice // self._timing.slices * self._timing.interval_s
        return Epoch(name, from_s, from_s + self._timing.interval_s)

    @property
    def lock(self) -> Lock | None:
        return self._work.lock if isinstance(self._work, Joiner) else None

    def hear(self, mobile: Stream) -> None:
        """Note that the mobile's stream has grown, or has begun anew."""
        if mobile is not self._mobile:
            self._begin(mobile)
        self._heard_s = self._reference.end_s

    def advance(self, final: bool = False) -> list[Epoch]:
        """Measure every slice that is ready. `final` says that no more samples will come."""
        epochs, slice_s = [], self._timing.interval_s / self._timing.slices
        self._search(final)
        while (from_s := self._slice * slice_s) < self._reference.end_s:
            to_s = from_s + slice_s
            if not (final or self._is_ready(to_s)):
                break
            self._measure(from_s, to_s)
            if self.lock and self.lock.lost(to_s):
                self._work = self._new_search()
                self._search(final)
            self._slice += 1
            if self._slice % self._timing.slices == 0:
                epoch = self._close_epoch()
                # A stall of the reference was reported while it lasted, so its epochs are left out.
                if self._reference.stretches(epoch.from_s - SILENT_S / 4, epoch.to_s + SILENT_S / 4):
                    epochs.append(epoch)
        if final and self._epoch.from_s < self._reference.end_s - SHORTEST_EPOCH_S:
            self._epoch.to_s = self._reference.end_s
            epochs.append(self._close_epoch())
        return epochs

    def _is_ready(self, to_s: float) -> bool:
        """Whether the slice that ends here has all its samples, or has waited long enough for them."""
        end_s = self._reference.end_s
        if end_s < to_s + WINDOW_S:
            return False
        if self.lock and self._mobile.end_s > to_s + self.lock.delay_at(to_s) + MARGIN_S:
            return True
        return end_s - self._heard_s > SILENT_S or end_s > to_s + self._timing.patience_s

    def _stamped_delay_s(self, at_s: float = math.inf, delay_s: float = 0.0) -> float:
        """The delay if both hosts' clocks were right. Undated recordings are taken to start together."""
        reference_s, mobile_s = self._reference.zero_time_s(at_s), self._mobile.zero_time_s(at_s + delay_s)
        return 0.0 if reference_s is None or mobile_s is None else reference_s - mobile_s

    def _search(self, final: bool) -> None:
        if not isinstance(search := self._work, Search):
            return
        if search.tries >= TRUSTED_SEARCHES:
            self.skew_s = 0.0  # a wrong skew would keep the two receivers hopping out of step for ever
        if found := search.run(self._stamped_delay_s() + self.skew_s, final):
            lock = Lock(self._cache, found.reference, found.mobile, found.station_hz, found.match)
            self._work = Joiner(lock, self._reference, self._unfit)

    def _measure(self, from_s: float, to_s: float) -> None:
        epoch, lock = self._epoch, self.lock
        delay_s = lock.delay_at(from_s) if lock else self._stamped_delay_s() + self.skew_s
        stretches = self._mobile.stretches(from_s + delay_s - NEAR_S, to_s + delay_s + MARGIN_S)
        epoch.mobile_heard |= bool(stretches)
        epoch.hopping |= len({stretch.header.centre_hz for stretch in stretches}) > 1
        for reference, mobile in self._overlapping(stretches, from_s, to_s, delay_s):
            epoch.shared |= reference.rows.keys() & mobile.rows.keys()
            if isinstance(self._work, Joiner):
                self._work.join(reference, mobile, from_s)
                self._follow(self._work.lock, reference, mobile, from_s, to_s)
        if lock:
            if not (stretches and self._reference.stretches(from_s, to_s)):
                lock.wait(to_s - from_s)
            self._mobile.forget_before(to_s + delay_s - NEAR_S)

    def _overlapping(
        self, mobile_stretches: list[Stretch], from_s: float, to_s: float, delay_s: float
    ) -> Iterator[tuple[Stretch, Stretch]]:
        """The pairs of stretches that share at least two windows of this slice."""
        for reference in self._reference.stretches(from_s, to_s + WINDOW_S):
            for mobile in mobile_stretches:
                begins_s = max(from_s, reference.start_s, mobile.start_s - delay_s)
                ends_s = min(to_s + WINDOW_S, reference.stop_s, mobile.stop_s - delay_s)
                if ends_s - begins_s >= 2 * WINDOW_S:
                    yield reference, mobile

    def _follow(self, lock: Lock, reference: Stretch, mobile: Stretch, from_s: float, to_s: float) -> None:
        epoch = self._epoch
        measurements = lock.follow(reference, mobile, from_s, to_s)
        doubted_hz = lock.pop_doubted()
        epoch.measurements = [m for m in epoch.measurements if m.station_hz not in doubted_hz] + measurements
        epoch.doubted |= doubted_hz
        if measurements:
            last = measurements[-1]
            self.skew_s = last.delay_s - self._stamped_delay_s(last.at_s, last.delay_s)

    def _close_epoch(self) -> Epoch:
        epoch, self._epoch = self._epoch, self._new_epoch(self._epoch.mobile)
        epoch.identical = isinstance(self._work, Search) and self._work.identical
        epoch.unfit = dict(self._unfit.causes)
        epoch.zero_time_s = self._reference.zero_time_s(self._dater.dating_time_s(epoch))
        return epoch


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

    def misses_reference(self, epoch: Epoch) -> bool:
        """Whether a thin or stalled stream has left this recent epoch out, but for a sliver."""
        from_s, to_s = epoch.from_s + 4 * WINDOW_S, epoch.to_s - 4 * WINDOW_S
        return self.reference is not None and not self.reference.stretches(from_s, to_s)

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
