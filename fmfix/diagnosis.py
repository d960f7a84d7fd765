"""Say why two recordings have nothing in common."""

from collections.abc import Generator, Iterable
from contextlib import closing
from dataclasses import replace

import numpy as np

from fmfix.replaying import recorded_batches
from fusion.measure.correlator import Correlator
from fusion.measure.pairing import Timing
from fusion.observation import Epoch
from hardware.recording import Recording
from hardware.source import Chunk, to_complex
from receiver import survey
from receiver.bandpass import Bandpass

USUAL_RATES_HZ = 1e3 * np.array(
    [192, 240, 250, 256, 300, 500, 960, 1000, 1024, 1200, 1400, 1440, 1536, 1800,
     1920, 2000, 2048, 2160, 2400, 2500, 2560, 2880, 3000, 3200, 4000, 5000, 6000, 8000, 10_000]
)  # fmt: skip
PILOT_STRENGTH = 100.0  # noise reaches 10
LISTEN_S = 0.2


def epochs_of(
    stations_hz: tuple[float, ...], reference: Recording, mobile: Recording, timing: Timing
) -> Generator[Epoch, None, None]:
    """Observations alone, with no site and no position."""
    correlator = Correlator(stations_hz, timing)
    with closing(recorded_batches(stations_hz, reference, mobile, Bandpass(), timing)) as batches:
        for batch in batches:
            yield from correlator.feed(batch)
    yield from correlator.finish()


def first_stretches(chunks: Iterable[Chunk], count: int) -> Generator[tuple[float, np.ndarray], None, None]:
    """The centre and up to `count` unbroken, settled samples of each visit to a tuning."""
    parts: list[Chunk] = []
    done = None
    for chunk in chunks:
        if parts and chunk.tuning != parts[0].tuning:
            yield parts[0].centre_hz, np.concatenate([p.iq for p in parts])
            parts = []
        if chunk.settled and chunk.tuning != done:
            parts.append(chunk)
            if sum(len(p.iq) for p in parts) >= count:
                yield chunk.centre_hz, np.concatenate([p.iq for p in parts])[:count]
                parts, done = [], chunk.tuning
    if parts:
        yield parts[0].centre_hz, np.concatenate([p.iq for p in parts])


def rate_by_pilot_hz(recording: Recording) -> float | None:
    """The usual rate at which the strongest station's pilot lies at 19 kHz, if the stated one is not."""
    rate_hz = recording.rate_hz
    stretch = next(first_stretches(recording.chunks(), round(LISTEN_S * rate_hz)), None)
    if stretch is None or len(stretch[1]) < 0.02 * rate_hz:
        return None
    samples = to_complex(stretch[1])
    offsets_hz, power = survey.power_spectrum(samples, rate_hz)
    strongest_hz = offsets_hz[np.convolve(np.sqrt(power), np.hanning(21), "same").argmax()]
    heard = survey.discriminate(samples, rate_hz, strongest_hz)
    if survey.line_strength(*heard, survey.PILOT_HZ) > PILOT_STRENGTH:
        return None
    strengths = [survey.line_strength(*heard, survey.PILOT_HZ * rate_hz / r) for r in USUAL_RATES_HZ]
    return float(USUAL_RATES_HZ[np.argmax(strengths)]) if max(strengths) > PILOT_STRENGTH else None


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
                f"{rate_hz:.0f} S/s, not {recording.rate_hz:.0f}; give --{flag}-rate {rate_hz:.0f}"
            )
    for swaps, flag in (((False, True), f"{flags[1]}-"), ((True, False), f"{flags[0]}-"), ((True, True), "")):
        ours, theirs = (
            replace(r, swapped=r.swapped != swap, count=min(r.count, round((search_s + 1) * r.rate_hz)))
            for r, swap in zip(pair, swaps, strict=True)
        )
        if any(epoch.observations for epoch in epochs_of(stations_hz, ours, theirs, Timing(0.5, search_s))):
            names = " and ".join(str(r.path) for r, swap in zip(pair, swaps, strict=True) if swap)
            return f"{names}: matches only with I and Q swapped; change --{flag}swap-iq"
    return (
        f"{reference.path} and {mobile.path}: nothing matches, and neither swapped I and Q nor a wrong rate"
        f" shows. Most likely they have no common moment within {search_s:g} s; widen --search, or check"
        " --start-time and --centre"
    )
