"""Walk one mobile along the reference's time, slice by slice, and close its epochs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from fusion.correlation.acquisition import acquire, acquire_aided
from fusion.correlation.cross_spectra import WINDOW_S
from fusion.correlation.lock import Lock
from fusion.correlation.reception import unfit
from fusion.correlation.stream import Stream, Stretch
from fusion.correlation.windows import SpectraCache
from fusion.observation import LEAST_SNR, Epoch, Unfit

# Physics:
SLICE_S = 0.25  # a car's path is a parabola for this long
PROBE_S = 0.12  # of audio, over which 100 ppm of clock rate does not blur the match
NEAR_S = 0.003  # two stations' delays differ by at most twice the distance between their towers
MARGIN_S = NEAR_S + 2 * WINDOW_S
MISDATED_S = 0.3  # a block, and the buffers that waited in the driver
# Design:
LAST_S = 0.06  # a shorter remainder of a recording is no epoch
LATE_S = 1.5  # allowed for the network, on top of the search
SILENT_S = 2.0  # longer than TCP needs to get over a lost packet or two
RETRY_S = (0.1, 1.0)  # between searches: at first, and at most
REJOIN_S = 4.0  # at most, between two tries of a station while the others are locked
STATIONS_PER_SEARCH = 2
TRUSTED_SEARCHES = 8  # about 3 s
STEP_S = 0.005  # a smaller loss does not move the dates
INTERVALS_S = (0.1, 60.0)
SEARCHES_S = (0.01, 120.0)  # the buffers hold twice this of every station


@dataclass(frozen=True, slots=True)
class Timing:
    interval_s: float = 1.0
    search_s: float = 2.0

    @property
    def slices(self) -> int:
        return math.ceil(self.interval_s / SLICE_S)

    @property
    def patience_s(self) -> float:
        """How long a slice waits for its mobile."""
        return self.search_s + LATE_S

    @property
    def keep_s(self) -> float:
        return self.patience_s + 0.5


class Pairing:
    def __init__(
        self,
        name: str,
        stations_hz: tuple[float, ...],
        timing: Timing,
        reference: Stream,
        cache: SpectraCache,
        serials: Iterator[int],
        from_s: float,
    ) -> None:
        self._name, self._stations_hz, self._timing = name, stations_hz, timing
        self._reference, self._cache, self._serials = reference, cache, serials
        self._slice_s = timing.interval_s / timing.slices
        self._slice = math.floor(from_s / timing.interval_s) * timing.slices
        self._epoch = self._new_epoch()
        self._mobile: Stream | None = None
        self._heard_s = reference.end_s  # where the reference stood when the mobile last sent
        self._searches = 0
        self._search_due_s = -math.inf
        self._join_due: dict[int, tuple[float, int]] = {}
        self._unfit: dict[int, Unfit] = {}
        self._dated_delay_s, self._stepped_s = math.inf, -math.inf
        self.lock: Lock | None = None
        self.skew_s = 0.0  # how much later the mobile stamps a moment than the reference does

    def _new_epoch(self) -> Epoch:
        from_s = self._slice // self._timing.slices * self._timing.interval_s
        return Epoch(self._name, from_s, from_s + self._timing.interval_s)

    def hear(self, mobile: Stream) -> None:
        """Note that the mobile's stream has grown, or begun anew."""
        if mobile is not self._mobile:
            self._mobile, self.skew_s = mobile, 0.0
            self._unlock()
        self._heard_s = self._reference.end_s

    def _unlock(self) -> None:
        self.lock, self._searches, self._search_due_s = None, 0, -math.inf
        self._join_due.clear()

    def _stamped_delay_s(self, mobile: Stream, at_s: float = math.inf, delay_s: float = 0.0) -> float:
        """The delay if both hosts' clocks were right. Undated recordings are taken to start together."""
        zeros_s = self._reference.zero_time_s(at_s), mobile.zero_time_s(at_s + delay_s)
        return 0.0 if zeros_s[0] is None or zeros_s[1] is None else zeros_s[0] - zeros_s[1]

    def advance(self, final: bool = False) -> list[Epoch]:
        reference, mobile, epochs = self._reference, self._mobile, []
        if mobile and not self.lock:
            self._search(mobile, final)
        while (from_s := self._slice * self._slice_s) < reference.end_s:
            to_s = from_s + self._slice_s
            if reference.end_s < to_s + WINDOW_S and not final:
                break
            silent = reference.end_s - self._heard_s > SILENT_S
            here = mobile and self.lock and mobile.end_s > to_s + self.lock.delay_at(to_s) + MARGIN_S
            if not (here or final or silent or reference.end_s > to_s + self._timing.patience_s):
                break
            if mobile:
                self._measure(mobile, from_s, to_s)
                if not self.lock and self._searches == 0:
                    self._search(mobile, final)
            self._slice += 1
            if self._slice % self._timing.slices == 0:
                epochs.append(self._close_epoch())
        if final and self._epoch.from_s < reference.end_s - LAST_S:
            self._epoch.to_s = reference.end_s
            epochs.append(self._close_epoch())
        return epochs

    def _close_epoch(self) -> Epoch:
        """Date the epoch by a block that lies on the same side of any loss as its measurements.

        The blocks just before a stall may bear the date of those after it. The signal tells them apart,
        because the delay steps at a loss.
        """
        epoch, self._epoch = self._epoch, self._new_epoch()
        at_s = max((o.at_s + o.snapshots.span_s / 3 for o in epoch.measurements), default=epoch.to_s)
        if epoch.measurements:
            if abs(epoch.measurements[-1].delay_s - self._dated_delay_s) > STEP_S:
                self._stepped_s = at_s
            self._dated_delay_s = epoch.measurements[-1].delay_s
            at_s = max(self._stepped_s, at_s - MISDATED_S)
        epoch.unfit = dict(self._unfit)
        epoch.zero_time_s = self._reference.zero_time_s(at_s)
        return epoch

    def _measure(self, mobile: Stream, from_s: float, to_s: float) -> None:
        epoch, lock = self._epoch, self.lock
        delay_s = lock.delay_at(from_s) if lock else self._stamped_delay_s(mobile) + self.skew_s
        stretches = mobile.stretches(from_s + delay_s - NEAR_S, to_s + delay_s + MARGIN_S)
        epoch.mobile_heard |= bool(stretches)
        for ours in self._reference.stretches(from_s, to_s + WINDOW_S):
            for theirs in stretches:
                begins_s = max(
                    from_s, ours.start / ours.header.rate_hz, theirs.start / mobile.rate_hz - delay_s
                )
                ends_s = min(
                    to_s + WINDOW_S, ours.stop / ours.header.rate_hz, theirs.stop / mobile.rate_hz - delay_s
                )
                if ends_s - begins_s < 2 * WINDOW_S:
                    continue
                shared = ours.rows.keys() & theirs.rows.keys()
                epoch.shared |= shared
                if lock:
                    self._join_all(lock, ours, theirs, shared - lock.channels.keys(), from_s)
                    measurements = lock.follow(ours, theirs, from_s, to_s)
                    epoch.measurements = [
                        o for o in epoch.measurements if o.station not in lock.doubted
                    ] + measurements
                    epoch.doubted |= lock.doubted
                    lock.doubted = set()
                    if measurements:
                        last = measurements[-1]
                        self.skew_s = last.delay_s - self._stamped_delay_s(mobile, last.at_s, last.delay_s)
        if lock:
            mobile.forget_before(to_s + delay_s - NEAR_S)
            if lock.lost(to_s):
                self._unlock()

    def _join_all(self, lock: Lock, ours: Stretch, theirs: Stretch, stations: set[int], at_s: float) -> None:
        """The strongest comes first, because it gives the others their carrier."""
        for station in sorted(stations, key=lambda s: -theirs.pieces[0].scales[theirs.rows[s]]):
            self._join(lock, ours, theirs, station, at_s)

    def _join(self, lock: Lock, ours: Stretch, theirs: Stretch, station: int, at_s: float) -> None:
        """A look at each envelope costs a tenth of a search, so it comes first."""
        due_s, failures = self._join_due.get(station, (at_s, 0))
        if due_s > at_s:
            return
        self._unfit.pop(station, None)
        match, cause = None, unfit(ours, station)
        if not cause and (guess := lock.guess(station, ours.rows.keys() & theirs.rows.keys(), at_s)):
            match = acquire_aided(ours, theirs, station, guess, NEAR_S)
        elif not cause and not self._inaudible(theirs, station):
            match = acquire(self._reference, theirs, station, lock.delay_at(at_s), NEAR_S)
        if match:
            lock.join(station, match)
            self._join_due.pop(station, None)
            return
        if cause := cause or unfit(theirs, station):
            self._unfit[station] = cause
        self._join_due[station] = at_s + min(REJOIN_S, RETRY_S[0] * 2**failures), min(failures + 1, 9)

    def _inaudible(self, probe: Stretch, station: int) -> bool:
        """Echoes shake a mobile's envelope as a rival does, so only its noise rules a station out."""
        self._unfit.pop(station, None)
        if (cause := unfit(probe, station)) and cause.reception.snr < LEAST_SNR:
            self._unfit[station] = cause
        return station in self._unfit

    def _search(self, mobile: Stream, final: bool) -> None:
        progress_s = self._reference.end_s + mobile.end_s
        if progress_s < self._search_due_s and not final:
            return
        self._search_due_s = progress_s + 2 * min(RETRY_S[1], RETRY_S[0] * 1.3 ** min(self._searches, 20))
        probes = _probes(mobile)
        if not probes:
            return
        # The newest probe finds a mobile that started early; only an old one finds one that started late.
        turn = self._searches
        self._searches += 1
        if turn == TRUSTED_SEARCHES:
            self.skew_s = 0.0  # a wrong one would keep the two receivers hopping out of step for ever
        picks = [len(probes) - 2, turn % 3, len(probes) - 1 - turn % 3, len(probes) // 2]
        expected_s = self._stamped_delay_s(mobile) + self.skew_s
        for pick in dict.fromkeys(
            min(max(p, 0), len(probes) - 1)
            for p in (picks if final else picks[:2] + picks[2 + turn % 2 :][:1])
        ):
            probe = probes[pick]
            stations = [station for station in probe.rows if not self._inaudible(probe, station)]
            for k in range(len(stations) if final else min(len(stations), STATIONS_PER_SEARCH)):
                station = stations[(turn * STATIONS_PER_SEARCH + k) % len(stations)]
                if match := acquire(self._reference, probe, station, expected_s, self._timing.search_s):
                    around = self._reference.stretches(match.at_s - PROBE_S, match.at_s + PROBE_S)
                    ours = next(s for s in around if s.start <= match.at_s * s.header.rate_hz <= s.stop)
                    if unfit(ours, station):
                        continue
                    self._unfit.pop(station, None)
                    self.lock = Lock(
                        self._serials, self._cache, (ours, probe), self._stations_hz, station, match
                    )
                    return


def _probes(mobile: Stream) -> list[Stretch]:
    """The mobile's buffer in short unbroken parts, oldest first."""
    probes: list[Stretch] = []
    for stretch in mobile.stretches(-math.inf, math.inf):
        probes.append(Stretch([stretch.pieces[0]]))
        for piece in stretch.pieces[1:]:
            if piece.stop - probes[-1].start > 1.2 * PROBE_S * mobile.rate_hz:
                probes.append(Stretch([]))
            probes[-1].pieces.append(piece)
    return probes
