"""The delay of one station between two recordings, or why they have nothing in common."""

import logging
from collections import Counter
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from fmfix.playback.rates import channels_hint, rate_by_pilot_hz
from fmfix.playback.replaying import check_recorded, comparable_times, recorded_batches
from fusion.correlation.correlator import Correlator, Timing
from fusion.correlation.tdoa import PASSBAND, DelayCurve, fit_curve
from fusion.measurement import ChannelMeasurement, Epoch
from hardware.captures.recording import Recording
from hardware.errors import InputError, option
from receiver.bandpass import Bandpass

log = logging.getLogger(__name__)

ENOUGH_S = 0.3  # to acquire, and then to measure

NARROW_HZ = 400e3  # holds one station
LONGEST_S = 10.0  # beyond this a crystal's wander is no parabola


def epochs_of(
    stations_hz: tuple[float, ...], reference: Recording, mobile: Recording, timing: Timing
) -> Generator[Epoch, None, None]:
    """Channel measurements alone, with no site and no position."""
    with closing(recorded_batches(stations_hz, reference, mobile, Bandpass(), timing)) as batches:
        yield from Correlator(stations_hz, timing).epochs(batches)


def why_no_match(
    stations_hz: tuple[float, ...],
    reference: Recording,
    mobile: Recording,
    search_s: float,
    flags: tuple[str, str] = ("reference", "mobile"),
) -> str:
    pair = reference, mobile
    for recording, flag in zip(pair, flags, strict=True):
        if rate_hz := rate_by_pilot_hz(recording):
            return (
                f"{recording.path}: nothing matches, and its stereo pilot shows a wrong rate: "
                f"{rate_hz:.0f} S/s, not {recording.rate_hz:.0f}; give {option('rate', flag)} {rate_hz:.0f}"
                + channels_hint(rate_hz, recording.rate_hz)
            )
    if (shorter := min(pair, key=lambda recording: recording.seconds)).seconds < ENOUGH_S:
        return (
            f"{shorter.path}: nothing matches in only {shorter.seconds:.2f} s; record at least {ENOUGH_S:g} s"
        )
    for swaps, flag in (((False, True), flags[1]), ((True, False), flags[0]), ((True, True), "")):
        ours, theirs = (
            replace(r, swapped=r.swapped != swap, count=min(r.count, round((search_s + 1) * r.rate_hz)))
            for r, swap in zip(pair, swaps, strict=True)
        )
        if any(epoch.measurements for epoch in epochs_of(stations_hz, ours, theirs, Timing(0.5, search_s))):
            names = " and ".join(str(r.path) for r, swap in zip(pair, swaps, strict=True) if swap)
            return f"{names}: matches only with I and Q swapped; change {option('swap-iq', flag)}"
    if min(len(reference.segments), len(mobile.segments)) > 3 and (tunings := len(mobile.centres_hz)) > 1:
        return (
            f"{reference.path} and {mobile.path}: nothing matches."
            f" Each hopped over {tunings} tunings by its own"
            " computer's clock, so if those clocks differed by over 0.1 s,"
            " the two never heard a station at the"
            " same moment, and no flag can mend that. Set both clocks by NTP, or record with an invitation"
        )
    return (
        f"{reference.path} and {mobile.path}: nothing matches, and neither swapped I and Q nor a wrong rate"
        f" shows. Most likely they have no common moment within {search_s:g} s; widen {option('search')},"
        f" or check {option('start-time')} and {option('centre')}"
    )


class NothingHeard(Exception):
    """The two receivers had no signal in common. The message says why."""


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
