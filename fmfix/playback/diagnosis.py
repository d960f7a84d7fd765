"""Say why two recordings have nothing in common."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import replace

from fmfix.playback.rates import channels_hint, rate_by_pilot_hz
from fmfix.playback.replaying import recorded_batches
from fusion.correlation.correlator import Correlator
from fusion.correlation.timing import Timing
from fusion.measurement import Epoch
from hardware.captures.recording import Recording
from hardware.errors import option
from receiver.bandpass import Bandpass

ENOUGH_S = 0.3  # to acquire, and then to measure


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
