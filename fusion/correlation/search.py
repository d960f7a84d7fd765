"""Search for a mobile's first station, when nothing is known of its clock but its timestamps."""

import math
from dataclasses import dataclass

import numpy as np

from fusion.correlation.acquisition import Match, acquire
from fusion.correlation.reception import UnfitStations, unfit
from fusion.correlation.stream import Stream, Stretch

# Physics:
PROBE_S = 0.12  # of audio, over which 100 ppm of clock rate does not blur the match
# Design:
FIRST_PAUSE_S = 0.1  # between two searches for the first station
LONGEST_PAUSE_S = 1.0
STATIONS_PER_PROBE = 2


@dataclass(frozen=True, slots=True)
class Acquired:
    station_hz: float
    match: Match
    reference: Stretch
    mobile: Stretch


class Search:
    """Finds a mobile's first station. That is costly, so each try is small, and the tries grow rarer."""

    def __init__(
        self, reference: Stream, mobile: Stream, search_s: float, unfit_stations: UnfitStations
    ) -> None:
        self._reference = reference
        self._mobile = mobile
        self._search_s = search_s
        self._unfit = unfit_stations
        self._due_s = -math.inf
        self.tries = 0
        self.identical = False  # the last match was of one recording with itself

    def run(self, expected_s: float, final: bool) -> Acquired | None:
        """Try once if a try is due. `final` says that no more samples will come, so everything is tried."""
        # New samples of either receiver may bring the match, so time is counted by both.
        progress_s = (self._reference.end_s + self._mobile.end_s) / 2
        if progress_s < self._due_s and not final:
            return None
        self._due_s = progress_s + min(LONGEST_PAUSE_S, FIRST_PAUSE_S * 1.3 ** min(self.tries, 20))
        if not (probes := _probes(self._mobile)):
            return None
        turn, self.tries = self.tries, self.tries + 1
        for probe in _chosen(probes, turn, final):
            audible_hz = [hz for hz in probe.rows if not self._unfit.inaudible(probe, hz)]
            for k in range(len(audible_hz) if final else min(len(audible_hz), STATIONS_PER_PROBE)):
                station_hz = audible_hz[(turn * STATIONS_PER_PROBE + k) % len(audible_hz)]
                if acquired := self._try(probe, station_hz, expected_s):
                    return acquired
        return None

    def _try(self, probe: Stretch, station_hz: float, expected_s: float) -> Acquired | None:
        if (match := acquire(self._reference, probe, station_hz, expected_s, self._search_s)) is None:
            return None
        around = self._reference.stretches(match.at_s - PROBE_S, match.at_s + PROBE_S)
        reference = next(s for s in around if s.start <= match.at_s * s.header.rate_hz <= s.stop)
        self.identical = _holds_a_copy(reference, probe)
        return (
            None
            if self.identical or unfit(reference, station_hz)
            else Acquired(station_hz, match, reference, probe)
        )


def _holds_a_copy(reference: Stretch, mobile: Stretch) -> bool:
    """Two dongles never give the same bytes, not even on one antenna."""
    return any(
        np.array_equal(ours.samples, theirs.samples) for ours in reference.pieces for theirs in mobile.pieces
    )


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


def _chosen(probes: list[Stretch], turn: int, final: bool) -> list[Stretch]:
    """A new probe finds a mobile that started early, and only an old one finds a mobile that started late."""
    last = len(probes) - 1
    picks = [last - 1, turn % 3]
    if final or turn % 2 == 0:
        picks.append(last - turn % 3)
    if final or turn % 2 == 1:
        picks.append(len(probes) // 2)
    return [probes[pick] for pick in dict.fromkeys(min(max(pick, 0), last) for pick in picks)]
