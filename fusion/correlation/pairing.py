"""Walk one mobile along the reference's time, slice by slice, and close its epochs."""

import math
from collections.abc import Iterator

from fusion.correlation.cross_spectra import WINDOW_S
from fusion.correlation.dating import EpochDater
from fusion.correlation.joining import NEAR_S, Joiner
from fusion.correlation.lock import Lock
from fusion.correlation.reception import UnfitStations
from fusion.correlation.search import Search
from fusion.correlation.stream import Stream, Stretch
from fusion.correlation.timing import SILENT_S, Timing
from fusion.correlation.windows import SpectraCache
from fusion.measurement import Epoch

# Design:
MARGIN_S = NEAR_S + 2 * WINDOW_S  # of the mobile's samples, beyond the end of a slice
SHORTEST_EPOCH_S = 0.06  # a shorter remainder of a recording is no epoch
TRUSTED_SEARCHES = 8  # after so many failures, or about 3 s, the skew of the last lock is given up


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
