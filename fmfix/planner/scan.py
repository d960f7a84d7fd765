"""Scan a band with a tuner or in a recording: briefly for the stations' levels, longer for their names."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from fmfix.playback.rates import first_stretches
from fusion.correlation.cross_spectra import layout_for
from fusion.correlation.reception import receptions
from fusion.measurement import Reception
from hardware.captures.recording import SHORTEST_S, Recording
from hardware.source import Chunk, Tuner, to_complex
from receiver import rds
from receiver.bandpass import Bandpass, alias_hz
from receiver.block import OVERLOADED
from receiver.channelizer import Channelizer
from receiver.hopping import Hopper
from receiver.rds import Identity
from receiver.schedule import USABLE, Schedule, covers, plan_schedule, stations_of
from receiver.spectrum import (
    clipped_share,
    despiked,
    discriminate,
    level_db,
    power_spectrum,
    rms_bandwidth_hz,
    wide_spectrum,
    without_spurs,
)

LISTEN_S = 0.3
HEARD_DB = 6.0  # the weakest that the measured accuracy covers

PATIENCE_S = 5.0
PIECE_S = 1.0  # of samples that are decoded at once
MOST_SAMPLES = 1 << 23
NAMING_S = 3.0  # a name comes about once a second, and a weak station needs several tries

STEP_HZ = 50e3  # the finest grid of channels in use
PEAK_HZ = 25e3  # the width of the bell by which a station's middle is found
FAINTEST_DB = 3.0
USUAL_BAND_HZ = (87.5e6, 108e6)


@dataclass(frozen=True, slots=True)
class Visit:
    """Unbroken samples of one tuning."""

    iq: np.ndarray
    rate_hz: float
    span_hz: tuple[float, float]
    centre_hz: float
    gain_db: float | None = None


@dataclass(frozen=True, slots=True)
class Hearing:
    level_db: float
    clipped: float
    crystal_ppm: float
    bandwidth_hz: float  # RMS
    gain_db: float | None
    reception: Reception
    identity: Identity = field(default_factory=Identity)

    @property
    def sir_db(self) -> float:
        return 10 * math.log10(self.reception.sir)

    @property
    def fault(self) -> str:
        """Why it is of no use for ranging, or nothing."""
        if self.clipped > OVERLOADED:
            return "overload"
        return "too weak" if self.level_db < HEARD_DB else self.reception.fault


def hearings(visit: Visit, stations_hz: Sequence[float]) -> dict[float, Hearing]:
    offsets_hz = {f: f - visit.centre_hz for f in stations_hz if covers(visit.span_hz, f - visit.centre_hz)}
    if not offsets_hz:
        return {}
    samples, band = despiked(to_complex(visit.iq)), Bandpass()
    spectrum, clipped = power_spectrum(samples, visit.rate_hz), clipped_share(visit.iq)
    channelizer = Channelizer(visit.rate_hz, list(offsets_hz.values()), band, 0)
    streams = channelizer.push([samples.view(np.float32).reshape(-1, 2)], last=True)[1]
    found = receptions(layout_for(channelizer.rate_hz, alias_hz(band.if_hz, band.rate_hz)), streams)
    heard, wide = {}, wide_spectrum(samples)
    for (station_hz, offset_hz), reception in zip(offsets_hz.items(), found, strict=True):
        frequency_hz = discriminate(wide, visit.rate_hz, offset_hz)[0]
        crystal_ppm = -1e6 * np.average(frequency_hz, weights=np.hanning(len(frequency_hz))) / station_hz
        over_noise_db = level_db(*spectrum, offset_hz)
        # One station fills a narrow capture, and leaves no gap to show the noise.
        if visit.rate_hz < band.rate_hz:
            over_noise_db = max(over_noise_db, -10 * math.log10(1 / reception.snr + 1 / reception.sir))
        bandwidth_hz = rms_bandwidth_hz(*spectrum, offset_hz)
        heard[station_hz] = Hearing(
            over_noise_db, clipped, crystal_ppm, bandwidth_hz, visit.gain_db, reception
        )
    return heard


def visits_of(recording: Recording) -> Iterator[Visit]:
    left = set(recording.centres_hz)
    for centre_hz, iq in first_stretches(recording.chunks(), round(LISTEN_S * recording.rate_hz)):
        if centre_hz in left and len(iq) >= SHORTEST_S * recording.rate_hz:
            left.remove(centre_hz)
            yield Visit(iq, recording.rate_hz, recording.span_hz, centre_hz)
        if not left:
            return


@dataclass(frozen=True, slots=True)
class Scanner:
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
            spectrum = wide_spectrum(despiked(to_complex(iq)))
            for station_hz in filter(wanted, groups):
                if covers(span_hz, station_hz - centre_hz):
                    signal = discriminate(spectrum, self.source.rate_hz, station_hz - centre_hz)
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


@dataclass(frozen=True, slots=True)
class Scan:
    visits: list[Visit]
    found: dict[float, Hearing]  # the stations that stand out
    listed: list[dict[float, Hearing]]  # by visit: what is on each listed frequency, if only noise

    def identity_at(self, frequency_hz: float) -> Identity:
        """Only a station that stands out has one, since a weak one's channel may carry its neighbour's."""
        near = (h.identity for hz, h in self.found.items() if abs(hz - frequency_hz) <= STEP_HZ)
        return next(near, Identity())


def scan_centres_hz(from_hz: float, to_hz: float, rate_hz: float) -> list[float]:
    """They overlap by half, so that each station is heard away from a centre's spike and from an edge."""
    step_hz = max(STEP_HZ, (USABLE * rate_hz - 100e3) // 100e3 * 100e3)
    return (from_hz + STEP_HZ + np.arange(step_hz / 2, to_hz - from_hz + step_hz / 2, step_hz)).tolist()


def stations_in(visit: Visit) -> dict[float, Hearing]:
    offsets_hz, power = power_spectrum(despiked(to_complex(visit.iq)), visit.rate_hz)
    low, high = np.round((visit.centre_hz + np.array(visit.span_hz)) / STEP_HZ)
    grid_hz = np.arange(low, high + 1) * STEP_HZ
    levels = np.exp(
        -(((grid_hz[:, None] - visit.centre_hz - offsets_hz) / PEAK_HZ) ** 2) / 2
    ) @ without_spurs(power)
    padded = np.pad(levels, 2)
    tops = (levels >= np.max([padded[k : k + len(levels)] for k in range(5)], axis=0)).tolist()
    found_hz = [
        hz
        for hz, top in zip(grid_hz.tolist(), tops, strict=True)
        if top and covers(visit.span_hz, hz - visit.centre_hz)
    ]
    return {hz: h for hz, h in hearings(visit, found_hz).items() if h.level_db > FAINTEST_DB}


def rank(hearing: Hearing) -> tuple[bool, float]:
    """The best hearing is the least."""
    return bool(hearing.fault), -hearing.level_db


def best_hearings(visits: Iterable[Visit]) -> dict[float, Hearing]:
    """Each station once, from the tuning that heard it best, and up the band."""
    found = [item for visit in visits for item in stations_in(visit).items()]
    best: dict[float, Hearing] = {}
    for hz, hearing in sorted(found, key=lambda item: rank(item[1])):
        if all(abs(hz - other_hz) > 1.5 * STEP_HZ for other_hz in best):
            best[hz] = hearing
    return dict(sorted(best.items()))


def scan(
    scanner: Scanner, band_hz: tuple[float, float], listed_hz: Sequence[float] = (), with_names: bool = True
) -> Scan:
    visits = list(scanner.visits(scan_centres_hz(*band_hz, scanner.source.rate_hz)))
    found = scanner.named(best_hearings(visits), with_names)
    return Scan(visits, found, [hearings(visit, listed_hz) for visit in visits])
