"""Listen to stations with a tuner or in a recording: briefly for their levels, and longer for their names."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from fmfix.planner.listening import HEARD_DB, LISTEN_S, Hearing, Visit, hearings, visits_of
from fmfix.playback.rates import first_stretches
from hardware.captures.recording import SHORTEST_S, Recording
from hardware.source import Chunk, Tuner, to_complex
from receiver import rds, survey
from receiver.hopping import Hopper
from receiver.schedule import Schedule, covers, plan_schedule, stations_of

PATIENCE_S = 5.0
PIECE_S = 1.0  # of samples that are decoded at once
MOST_SAMPLES = 1 << 23
NAMING_S = 3.0  # a name comes about once a second, and a weak station needs several tries


@dataclass(frozen=True, slots=True)
class Ears:
    source: Recording | Tuner
    gain_db: float | None = None
    guard_s: float | None = None
    progress: Callable[[float], None] = lambda share: None

    def _hopper(self, centre_hz: float) -> Hopper:
        assert not isinstance(self.source, Recording)
        return Hopper(self.source, Schedule((centre_hz,)), self.gain_db, self.guard_s)

    def centres_hz(self, stations_hz: Sequence[float]) -> Sequence[float]:
        """The tunings from which a receiver would take these stations."""
        if isinstance(self.source, Recording):
            return self.source.centres_hz
        return plan_schedule(stations_hz, self.source.rate_hz).centres_hz

    def visits(self, centres_hz: Sequence[float]) -> Iterator[Visit]:
        """A recording gives the tunings that it has."""
        if isinstance(source := self.source, Recording):
            yield from visits_of(source)
            return
        for done, centre_hz in enumerate(centres_hz, 1):
            hopper = self._hopper(centre_hz)
            for _, iq in islice(
                first_stretches(hopper.chunks(PATIENCE_S), round(LISTEN_S * source.rate_hz)), 1
            ):
                yield Visit(iq, source.rate_hz, hopper.span_hz, centre_hz, hopper.gains[centre_hz].gain_db)
            self.progress(0.3 * done / len(centres_hz))

    def listen(self, stations_hz: Sequence[float]) -> dict[float, Hearing]:
        """A station outside a recording's band is missing from the result."""
        heard: dict[float, Hearing] = {}
        centres_hz = self.centres_hz(stations_hz)
        for visit in self.visits(centres_hz):
            heard |= hearings(visit, stations_of(visit.centre_hz, centres_hz, visit.span_hz, stations_hz))
        return heard

    def named(self, heard: Mapping[float, Hearing], with_names: bool = True) -> dict[float, Hearing]:
        """With what their RDS says. A PI code alone takes less listening."""
        groups: dict[float, list[rds.Group]] = {hz: [] for hz, h in heard.items() if h.level_db >= HEARD_DB}

        def wanted(station_hz: float) -> bool:
            identity = rds.identity_of(groups[station_hz])
            return not (identity.name if with_names else identity.pi)

        for centre_hz, span_hz, iq in self._pieces(list(groups), wanted):
            if len(iq) < SHORTEST_S * self.source.rate_hz:
                continue
            spectrum = survey.wide_spectrum(survey.despiked(to_complex(iq)))
            for station_hz in filter(wanted, groups):
                if covers(span_hz, station_hz - centre_hz):
                    signal = survey.discriminate(spectrum, self.source.rate_hz, station_hz - centre_hz)
                    groups[station_hz] += rds.groups_in(*signal)
        return {hz: replace(h, identity=rds.identity_of(groups.get(hz, []))) for hz, h in heard.items()}

    def _pieces(
        self, stations_hz: Sequence[float], wanted: Callable[[float], bool]
    ) -> Iterator[tuple[float, tuple[float, float], np.ndarray]]:
        """Unbroken samples with their centre and span, until each tuning has had its time or is done."""
        if not stations_hz:
            return
        source, centres_hz = self.source, self.centres_hz(stations_hz)
        size = min(MOST_SAMPLES, round(PIECE_S * source.rate_hz))
        if isinstance(source, Recording):
            left = NAMING_S * source.rate_hz * len(centres_hz)
            for centre_hz, iq in _unbroken(source.chunks(), size):
                yield centre_hz, source.span_hz, iq
                if (left := left - len(iq)) <= 0 or not any(map(wanted, stations_hz)):
                    return
            return
        for done, centre_hz in enumerate(centres_hz, 1):
            hopper = self._hopper(centre_hz)
            own_hz = stations_of(centre_hz, centres_hz, hopper.span_hz, stations_hz)
            for _, iq in _unbroken(hopper.chunks(NAMING_S), size):
                yield centre_hz, hopper.span_hz, iq
                if not any(map(wanted, own_hz)):
                    break
            self.progress(0.3 + 0.7 * done / len(centres_hz))


def _unbroken(chunks: Iterable[Chunk], size: int) -> Iterator[tuple[float, np.ndarray]]:
    """The settled samples in pieces of about this size, which also end at each retune."""
    parts: list[Chunk] = []
    for chunk in chunks:
        if parts and (chunk.tuning != parts[0].tuning or sum(len(part.iq) for part in parts) >= size):
            yield parts[0].centre_hz, np.concatenate([part.iq for part in parts])
            parts = []
        if chunk.settled:
            parts.append(chunk)
    if parts:
        yield parts[0].centre_hz, np.concatenate([part.iq for part in parts])
