"""Check a recording's sample rate against the stereo pilot, which every station holds at 19 kHz."""

import logging
from collections.abc import Generator, Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from hardware.captures.description import Description, Samples, from_name
from hardware.captures.opening import TWO_FREQ_RATES_HZ, open_capture
from hardware.captures.recording import Recording
from hardware.errors import option
from hardware.source import Chunk, to_complex
from receiver import spectrum

log = logging.getLogger(__name__)

USUAL_RATES_HZ = 1e3 * np.array(
    [192, 240, 250, 256, 300, 500, 960, 1000, 1024, 1200, 1400, 1440, 1536, 1800,
     1920, 2000, 2048, 2160, 2400, 2500, 2560, 2880, 3000, 3200, 4000, 5000, 6000, 8000, 10_000]
)  # fmt: skip
PILOT_STRENGTH = 100.0  # noise reaches 10
GLIMPSE_S = 0.03  # this confirms the stated rate of most recordings, at little cost
LISTEN_S = 0.2
MOST_SAMPLES = 1 << 21
WIDEST_RATIO = 3.3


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


def _strongest_station(recording: Recording, seconds: float) -> tuple[np.ndarray, float] | None:
    """Its discriminator's output at the start of the recording, and the rate of those values."""
    rate_hz = recording.rate_hz
    stretch = next(first_stretches(recording.chunks(), min(MOST_SAMPLES, round(seconds * rate_hz))), None)
    if stretch is None or len(stretch[1]) < 0.02 * rate_hz:
        return None
    samples = spectrum.despiked(to_complex(stretch[1]))
    offsets_hz, power = spectrum.power_spectrum(samples, rate_hz)
    strongest_hz = offsets_hz[np.convolve(np.sqrt(power), np.hanning(21), "same").argmax()]
    return spectrum.discriminate(spectrum.wide_spectrum(samples), rate_hz, strongest_hz)


def _has_pilot(frequency_hz: np.ndarray, rate_hz: float) -> bool:
    return spectrum.line_strength(frequency_hz, rate_hz, spectrum.PILOT_HZ) > PILOT_STRENGTH


def rate_by_pilot_hz(recording: Recording) -> float | None:
    """The usual rate at which the strongest station's pilot lies at 19 kHz, if the stated one is not."""
    heard = _strongest_station(recording, GLIMPSE_S)
    if heard and not _has_pilot(*heard):
        heard = _strongest_station(recording, LISTEN_S)
    if heard is None or _has_pilot(*heard):
        return None
    rate_hz = recording.rate_hz
    # Further off, the line would lie among the programme's own notes.
    rates_hz = USUAL_RATES_HZ[WIDEST_RATIO * rate_hz > USUAL_RATES_HZ]
    strengths = [spectrum.line_strength(*heard, spectrum.PILOT_HZ * rate_hz / r) for r in rates_hz]
    strengths += [0.0]
    return float(rates_hz[np.argmax(strengths)]) if max(strengths) > PILOT_STRENGTH else None


def channels_hint(found_hz: float, stated_hz: float) -> str:
    """Channels that come in turn look like one at a multiple of their rate."""
    count = round(found_hz / stated_hz)
    if count < 2 or abs(found_hz / stated_hz - count) > 0.01:
        return ""
    return (
        f". Or it holds {count} tuners' samples in turn; then give {option('channels')} {count}, and FILE#1"
    )


def open_checked(source: Path | Samples, given: Description) -> Recording:
    recording, path = open_capture(source, given), source if isinstance(source, Path) else source.path
    rate_hz = rate_by_pilot_hz(recording)
    assumed = given.second_centre_hz is not None and given.over(from_name(path)).rate_hz is None
    if assumed and rate_hz in TWO_FREQ_RATES_HZ:
        log.info("%s: its stereo pilot shows a rate of %.0f S/s; using that", path, rate_hz)
        return open_capture(source, replace(given, rate_hz=rate_hz))
    if rate_hz:
        log.warning(
            "%s: its stereo pilot shows a rate of %.0f S/s, not %.0f; correct it with %s%s",
            path,
            rate_hz,
            recording.rate_hz,
            option("rate"),
            channels_hint(rate_hz, recording.rate_hz),
        )
    return recording
