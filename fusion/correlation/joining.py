"""Bring further stations into a lock, which already knows their delays to within the towers' distances."""

from fusion.correlation.acquisition import Match, acquire, acquire_aided
from fusion.correlation.lock import Lock
from fusion.correlation.reception import UnfitStations, unfit
from fusion.correlation.stream import Stream, Stretch

# Physics:
NEAR_S = 0.003  # two stations' delays differ by at most twice the distance between their towers
# Design:
FIRST_PAUSE_S = 0.1  # between two tries to add a station to a lock; it doubles with each failure
LONGEST_PAUSE_S = 4.0


class Joiner:
    def __init__(self, lock: Lock, reference: Stream, unfit_stations: UnfitStations) -> None:
        self.lock = lock
        self._reference = reference
        self._unfit = unfit_stations
        self._retries: dict[float, tuple[float, float]] = {}  # when each station is due, and the next pause

    def join(self, reference: Stretch, mobile: Stretch, at_s: float) -> None:
        """Try the stations that both stretches hold, that are not locked, and whose turn has come."""
        waiting_hz = [hz for hz in reference.rows if hz in mobile.rows and hz not in self.lock.channels]
        # The strongest comes first, because it gives the others their carrier.
        for station_hz in sorted(waiting_hz, key=lambda hz: -mobile.pieces[0].scales[mobile.rows[hz]]):
            due_s, pause_s = self._retries.pop(station_hz, (at_s, FIRST_PAUSE_S))
            if due_s > at_s:
                self._retries[station_hz] = due_s, pause_s
            elif match := self._match(reference, mobile, station_hz, at_s):
                self.lock.join(station_hz, match)
            else:
                self._retries[station_hz] = at_s + pause_s, min(2 * pause_s, LONGEST_PAUSE_S)

    def _match(self, reference: Stretch, mobile: Stretch, station_hz: float, at_s: float) -> Match | None:
        # A look at the reference's envelope costs a tenth of a search, so it comes first.
        if cause := unfit(reference, station_hz):
            self._unfit.note(station_hz, cause)
            return None
        match = None
        if guess := self.lock.guess(station_hz, [hz for hz in reference.rows if hz in mobile.rows], at_s):
            match = acquire_aided(reference, mobile, station_hz, guess, NEAR_S)
        elif not self._unfit.inaudible(mobile, station_hz):
            match = acquire(self._reference, mobile, station_hz, self.lock.delay_at(at_s), NEAR_S)
        self._unfit.note(station_hz, None if match else unfit(mobile, station_hz))
        return match
