"""What one short visit to a tuning shows of each of its stations."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from fmfix.playback.rates import first_stretches
from fusion.correlation.cross_spectra import layout_for
from fusion.correlation.reception import receptions
from fusion.measurement import Reception
from hardware.captures.recording import SHORTEST_S, Recording
from hardware.source import to_complex
from receiver import survey
from receiver.bandpass import Bandpass, alias_hz
from receiver.block import OVERLOADED
from receiver.channelizer import Channelizer
from receiver.rds import Identity
from receiver.schedule import covers

LISTEN_S = 0.3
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
    samples, band = survey.despiked(to_complex(visit.iq)), Bandpass()
    spectrum, clipped = survey.power_spectrum(samples, visit.rate_hz), survey.clipped_share(visit.iq)
    channelizer = Channelizer(visit.rate_hz, list(offsets_hz.values()), band, 0)
    streams = channelizer.push([samples.view(np.float32).reshape(-1, 2)], last=True)[1]
    found = receptions(layout_for(channelizer.rate_hz, alias_hz(band.if_hz, band.rate_hz)), streams)
    heard, wide = {}, survey.wide_spectrum(samples)
    for (station_hz, offset_hz), reception in zip(offsets_hz.items(), found, strict=True):
        frequency_hz = survey.discriminate(wide, visit.rate_hz, offset_hz)[0]
        crystal_ppm = -1e6 * np.average(frequency_hz, weights=np.hanning(len(frequency_hz))) / station_hz
        level_db = survey.level_db(*spectrum, offset_hz)
        # One station fills a narrow capture, and leaves no gap to show the noise.
        if visit.rate_hz < band.rate_hz:
            level_db = max(level_db, -10 * math.log10(1 / reception.snr + 1 / reception.sir))
        bandwidth_hz = survey.rms_bandwidth_hz(*spectrum, offset_hz)
        heard[station_hz] = Hearing(level_db, clipped, crystal_ppm, bandwidth_hz, visit.gain_db, reception)
    return heard


def visits_of(recording: Recording) -> Iterator[Visit]:
    left = set(recording.centres_hz)
    for centre_hz, iq in first_stretches(recording.chunks(), round(LISTEN_S * recording.rate_hz)):
        if centre_hz in left and len(iq) >= SHORTEST_S * recording.rate_hz:
            left.remove(centre_hz)
            yield Visit(iq, recording.rate_hz, recording.span_hz, centre_hz)
        if not left:
            return
