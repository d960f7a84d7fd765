"""Listen once to each of some stations, with a tuner or in a recording."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from fmfix.playback.rates import first_stretches
from fusion.correlation.cross_spectra import layout_for
from fusion.correlation.reception import receptions
from fusion.measurement import Reception
from hardware.captures.recording import Recording
from hardware.source import Tuner, to_complex
from receiver import survey
from receiver.bandpass import Bandpass, alias_hz
from receiver.block import OVERLOADED
from receiver.channelizer import Channelizer
from receiver.hopping import Hopper
from receiver.schedule import Schedule, covers, stations_of

LISTEN_S = 0.3
PATIENCE_S = 5.0
HEARD_DB = 6.0  # the weakest that the measured accuracy covers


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
    samples, band = survey.despiked(to_complex(visit.iq)), Bandpass()
    spectrum, clipped = survey.power_spectrum(samples, visit.rate_hz), survey.clipped_share(visit.iq)
    channelizer = Channelizer(visit.rate_hz, list(offsets_hz.values()), band, 0)
    streams = channelizer.push([samples.view(np.float32).reshape(-1, 2)], last=True)[1]
    found = receptions(layout_for(channelizer.rate_hz, alias_hz(band.if_hz, band.rate_hz)), streams)
    heard = {}
    for (station_hz, offset_hz), reception in zip(offsets_hz.items(), found, strict=True):
        frequency_hz = survey.discriminate(samples, visit.rate_hz, offset_hz)[0]
        crystal_ppm = -1e6 * np.average(frequency_hz, weights=np.hanning(len(frequency_hz))) / station_hz
        level_db = survey.level_db(*spectrum, offset_hz)
        if (
            visit.rate_hz < band.rate_hz
        ):  # one station fills such a capture, and leaves no gap to show the noise
            level_db = max(level_db, -10 * math.log10(1 / reception.snr + 1 / reception.sir))
        bandwidth_hz = survey.rms_bandwidth_hz(*spectrum, offset_hz)
        heard[station_hz] = Hearing(level_db, clipped, crystal_ppm, bandwidth_hz, visit.gain_db, reception)
    return heard


def visits_with(
    tuner: Tuner, centres_hz: Iterable[float], gain_db: float | None, guard_s: float | None
) -> Iterator[Visit]:
    for centre_hz in centres_hz:
        hopper = Hopper(tuner, Schedule((centre_hz,)), gain_db, guard_s)
        for _, iq in islice(first_stretches(hopper.chunks(PATIENCE_S), round(LISTEN_S * tuner.rate_hz)), 1):
            yield Visit(iq, tuner.rate_hz, hopper.span_hz, centre_hz, hopper.gains[centre_hz].gain_db)


def visits_of(recording: Recording) -> Iterator[Visit]:
    left = set(recording.centres_hz)
    for centre_hz, iq in first_stretches(recording.chunks(), round(LISTEN_S * recording.rate_hz)):
        if centre_hz in left and len(iq) > 0.02 * recording.rate_hz:
            left.remove(centre_hz)
            yield Visit(iq, recording.rate_hz, recording.span_hz, centre_hz)
        if not left:
            return


def listen(
    visits: Iterable[Visit], centres_hz: Sequence[float], stations_hz: Sequence[float]
) -> dict[float, Hearing]:
    """Each station in the tuning that a receiver would take it from."""
    heard: dict[float, Hearing] = {}
    for visit in visits:
        heard |= hearings(visit, stations_of(visit.centre_hz, centres_hz, visit.span_hz, stations_hz))
    return heard
