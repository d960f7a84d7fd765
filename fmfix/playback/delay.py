"""The delay of one station between two recordings."""

import logging
from collections import Counter
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from fmfix.playback.diagnosis import NothingHeard, epochs_of, why_no_match
from fmfix.playback.replaying import check_recorded
from fmfix.playback.zones import comparable_times
from fusion.correlation.delay_curve import DelayCurve, fit_curve
from fusion.correlation.line_fits import PASSBAND
from fusion.correlation.timing import Timing
from fusion.measurement import ChannelMeasurement
from hardware.captures.recording import Recording
from hardware.errors import InputError, option

log = logging.getLogger(__name__)

NARROW_HZ = 400e3  # holds one station
LONGEST_S = 10.0  # beyond this a crystal's wander is no parabola


@dataclass(frozen=True, slots=True, kw_only=True)
class Tdoa:
    """How much later the second recording has a station than the first, by each one's own samples."""

    frequency_hz: float
    at_s: float  # of the first recording; the delay changes with the clocks' rate
    delay_s: float
    sigma_s: float
    clock_rate_ppm: float | None  # None where the recordings are too short to tell
    clock_rate_sigma_ppm: float | None
    coherence: float


def measure_delay(
    a: Recording, b: Recording, station_hz: float | None, search_s: float
) -> tuple[Tdoa, list[ChannelMeasurement], DelayCurve]:
    narrow = min(a, b, key=lambda recording: recording.rate_hz)
    if station_hz is None and (narrow.rate_hz > NARROW_HZ or narrow.real_side):
        raise InputError(
            f"{narrow.path}: is wide enough for several stations; name one with {option('frequency')}"
        )
    station_hz = station_hz or narrow.segments[0].centre_hz
    check_recorded([("the station", station_hz)], (a, b))
    a, b = comparable_times(a, b, search_s)
    measurements: list[ChannelMeasurement] = []
    with closing(epochs_of((station_hz,), a, b, Timing(1.0, search_s))) as epochs:
        for epoch in epochs:
            measurements += epoch.measurements
            if measurements and measurements[-1].at_s > measurements[0].at_s + LONGEST_S:
                break
    if not measurements:
        raise NothingHeard(why_no_match((station_hz,), a, b, search_s, ("a", "b")))
    clocks = Counter(m.clock for m in measurements)
    if len(clocks) > 1:
        log.warning("the delay steps, as when samples are lost; this is the longest stretch without a step")
    measurements = [m for m in measurements if m.clock == clocks.most_common(1)[0][0]]
    curve, snr = fit_curve(measurements), float(np.mean([m.snr for m in measurements]))
    rate_ppm, rate_sigma_ppm = (
        None if v is None else round(1e6 * v, 4) for v in (curve.rate, curve.rate_sigma)
    )
    found = Tdoa(
        frequency_hz=station_hz,
        at_s=curve.at_s,
        delay_s=curve.delay_s,
        sigma_s=curve.sigma_s,
        clock_rate_ppm=rate_ppm,
        clock_rate_sigma_ppm=rate_sigma_ppm,
        coherence=round((snr / (snr + PASSBAND)) ** 2, 4),
    )
    return found, measurements, curve
