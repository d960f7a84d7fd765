"""Listen once to each of some stations, with a tuner or in a recording."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from fmfix.playback.rates import first_stretches
from fusion.correlation.cross_spectra import layout_for
from fusion.correlation.reception import receptions
from fusion.observation import Reception
from hardware.captures.recording import Recording
from hardware.source import Tuner, to_complex
from receiver import survey
from receiver.bandpass import Bandpass, alias_hz
from receiver.channelizer import Channelizer
from receiver.hopping import Hopper
from receiver.schedule import USABLE, Schedule, covers, plan_schedule

LISTEN_S = 0.3
PATIENCE_S = 5.0
HEARD_DB = 6.0  # the weakest that the measured accuracy covers


@dataclass(frozen=True, slots=True)
class Hearing:
    level_db: float
    clipped: float
    crystal_ppm: float
    gain_db: float | None
    reception: Reception

    @property
    def sir_db(self) -> float:
        return 10 * math.log10(self.reception.sir)

    @property
    def fault(self) -> str:
        """Why it is of no use for ranging, or nothing."""
        return "too weak" if self.level_db < HEARD_DB else self.reception.fault


def _hearings(
    iq: np.ndarray,
    rate_hz: float,
    span_hz: tuple[float, float],
    centre_hz: float,
    stations_hz: Sequence[float],
    gain_db: float | None,
) -> Iterator[tuple[float, Hearing]]:
    samples = to_complex(iq)
    spectrum = survey.power_spectrum(samples, rate_hz)
    clipped = survey.clipped_share(iq) if iq.dtype == np.uint8 else 0.0
    offsets_hz = {f: f - centre_hz for f in stations_hz if covers(span_hz, f - centre_hz)}
    if not offsets_hz:
        return
    band = Bandpass()
    channelizer = Channelizer(rate_hz, list(offsets_hz.values()), band, 0)
    layout = layout_for(channelizer.rate_hz, alias_hz(band.if_hz, band.rate_hz))
    found = receptions(layout, channelizer.push([iq], last=True)[1])
    for (station_hz, offset_hz), reception in zip(offsets_hz.items(), found, strict=True):
        frequency_hz = survey.discriminate(samples, rate_hz, offset_hz)[0]
        crystal_ppm = -1e6 * np.average(frequency_hz, weights=np.hanning(len(frequency_hz))) / station_hz
        yield (
            station_hz,
            Hearing(survey.level_db(*spectrum, offset_hz), clipped, crystal_ppm, gain_db, reception),
        )


def listen_with(
    tuner: Tuner, stations_hz: Sequence[float], gain_db: float | None, guard_s: float | None
) -> dict[float, Hearing]:
    heard: dict[float, Hearing] = {}
    for centre_hz in plan_schedule(stations_hz, tuner.rate_hz).centres_hz:
        hopper = Hopper(tuner, Schedule((centre_hz,)), gain_db, guard_s)
        stretches = first_stretches(hopper.chunks(PATIENCE_S), round(LISTEN_S * tuner.rate_hz))
        for _, iq in islice(stretches, 1):
            wanted_hz = [
                f for f in stations_hz if f not in heard and abs(f - centre_hz) < USABLE * tuner.rate_hz
            ]
            heard.update(
                _hearings(
                    iq, tuner.rate_hz, hopper.span_hz, centre_hz, wanted_hz, hopper.gains[centre_hz].gain_db
                )
            )
    return heard


def listen_to(recording: Recording, stations_hz: Sequence[float]) -> dict[float, Hearing]:
    heard: dict[float, Hearing] = {}
    left = set(recording.centres_hz)
    for centre_hz, iq in first_stretches(recording.chunks(), round(LISTEN_S * recording.rate_hz)):
        if centre_hz in left and len(iq) > 0.02 * recording.rate_hz:
            left.remove(centre_hz)
            heard = (
                dict(_hearings(iq, recording.rate_hz, recording.span_hz, centre_hz, stations_hz, None))
                | heard
            )
        if not left:
            break
    return heard
