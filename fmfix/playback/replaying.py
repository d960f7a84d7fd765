"""Two recordings through the receivers' front end and into the engine: which part, and by which clock."""

import logging
import math
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import product

from fusion.correlation.correlator import Timing
from fusion.engine import Engine, Event
from fusion.events import GpsReport, Lessons
from fusion.fix import Fix
from fusion.server.peers import unlike_drivers
from fusion.site import Site
from hardware.captures.recording import Recording
from hardware.captures.times import FURTHEST_ZONE_S, ZONE_STEP_S
from hardware.errors import InputError, option
from hardware.pipe import Pipe
from receiver.bandpass import Bandpass
from receiver.block import Batch
from receiver.coding.coder import decode
from receiver.coding.frame import CodedVisit, DamagedFrame, header_of
from receiver.frontend import merged_batches
from receiver.schedule import any_covers

log = logging.getLogger(__name__)

MOBILE_LAG_S = 0.5  # its last blocks come this much later than the reference's


@dataclass(frozen=True, slots=True)
class Window:
    """In seconds from the reference's first sample, as `elapsed_s` is."""

    from_s: float = 0.0
    to_s: float = math.inf


def within(window: Window, events: Generator[Event, None, None]) -> Generator[Event, None, None]:
    """What a GPS said and taught earlier is kept, since it is small and sets how the stretch begins."""
    run, zero_s, reference_s = None, 0.0, 0.0
    with closing(events):
        for event in events:
            header = header_of(event) if isinstance(event, CodedVisit | list) else None
            if header and getattr(header, "role", "reference") == "reference":
                if run not in (None, header.run):
                    zero_s = reference_s - header.index / header.rate_hz
                begins_s, run = zero_s + header.index / header.rate_hz, header.run
                reference_s = begins_s + header.count / header.rate_hz
                if begins_s > window.to_s + MOBILE_LAG_S:
                    return
                if begins_s >= window.to_s:
                    continue
            if reference_s >= window.from_s or isinstance(event, GpsReport | Lessons):
                yield event


def _shifts_s(recording: Recording) -> list[float]:
    return [0.0, recording.doubt.other_s] if recording.doubt and recording.doubt.other_s else [0.0]


def _say(recording: Recording, shift_s: float, matched: str) -> None:
    if (doubt := recording.doubt) is None or not (shift_s or doubt.other_s):
        return
    reading = "local time" if doubt.local != bool(shift_s) else "UTC"
    if shift_s not in (0, doubt.other_s):
        reading = f"another zone's, by moving it {shift_s / 3600:+g} h"
    how = (
        f"which matches {matched}"
        if matched
        else f"which is assumed; if that is wrong, give {option('start-time')}"
    )
    log.info("%s: its time was read as %s, %s", recording.path, reading, how)


def comparable_times(
    reference: Recording, mobile: Recording, search_s: float, logged_s: tuple[float, float] | None = None
) -> tuple[Recording, Recording]:
    """The two, with the times that give them a common moment. `logged_s` is the span of a GPS log."""
    if (ours_s := reference.start_s) is None or (theirs_s := mobile.start_s) is None:
        _say(reference, 0.0, "")
        return reference, mobile

    def overlap(shifts_s: tuple[float, float]) -> bool:
        return (
            -mobile.seconds - search_s
            < theirs_s + shifts_s[1] - ours_s - shifts_s[0]
            < reference.seconds + search_s
        )

    def logged(shifts_s: tuple[float, float]) -> bool:
        return logged_s is not None and logged_s[0] - reference.seconds < ours_s + shifts_s[0] < logged_s[1]

    readings = list(filter(overlap, product(_shifts_s(reference), _shifts_s(mobile))))
    zones_s = ZONE_STEP_S * round((theirs_s - ours_s) / ZONE_STEP_S)
    if not readings and abs(zones_s) <= FURTHEST_ZONE_S and (reference.doubt or mobile.doubt):
        # It was recorded in a zone that is not this computer's.
        readings = list(filter(overlap, [(0.0, -zones_s) if mobile.doubt else (zones_s, 0.0)]))
    if not readings:
        log.warning(
            "%s: stamped %+.0f s from the reference, which leaves no common moment; trying as if"
            " both began together",
            mobile.path,
            theirs_s - ours_s,
        )
        _say(reference, 0.0, "")
        return reference, mobile.later(None)
    best = min(
        readings, key=lambda s: (not logged(s), abs(round((theirs_s + s[1] - ours_s - s[0]) / ZONE_STEP_S)))
    )
    matched = "the other recording" if len(readings) == 1 else "the GPS log" if logged(best) else ""
    _say(reference, best[0], matched)
    _say(mobile, best[1], matched)
    return reference.later(best[0]), mobile.later(best[1])


def check_recorded(stations: Iterable[tuple[str, float]], recordings: Sequence[Recording | Pipe]) -> None:
    """`stations` holds a description and a frequency of each."""
    for recording in recordings:
        centres_hz = recording.centres_hz
        for title, frequency_hz in stations:
            if not any_covers(recording.span_hz, centres_hz, frequency_hz):
                low_hz, high_hz = recording.span_hz
                spans = ", ".join(
                    f"{(c + low_hz) / 1e6:.2f} to {(c + high_hz) / 1e6:.2f}" for c in centres_hz[:4]
                )
                raise InputError(
                    f"{recording.path}: {title} at {frequency_hz / 1e6:g} MHz is outside what was recorded "
                    f"({spans} MHz); leave it out, or correct {option('centre')} or {option('rate')}"
                )


def check_site_recorded(site: Site, recordings: Sequence[Recording | Pipe]) -> None:
    roles = [r.role if isinstance(r, Recording) else "" for r in recordings]
    if roles in (["mobile", "reference"], ["mobile", ""], ["", "reference"]):
        raise InputError(
            f"{recordings[0].path} and {recordings[1].path}: were recorded in the other roles;"
            " name the reference's first"
        )
    if remark := unlike_drivers(recordings[0].driver, recordings[-1].driver):
        log.warning("%s: %s", recordings[-1].path, remark)
    check_recorded([(f'station "{s.name}"', s.frequency_hz) for s in site.channels], recordings)


def recorded_batches(
    stations_hz: tuple[float, ...], reference: Recording, mobile: Recording, band: Bandpass, timing: Timing
) -> Generator[Batch, None, None]:
    return merged_batches(stations_hz, reference, mobile, band, timing.search_s, later_s(reference, mobile))


def later_s(reference: Recording, mobile: Recording) -> float:
    """How long after the reference the mobile seems to have started."""
    return 0.0 if reference.start_s is None or mobile.start_s is None else mobile.start_s - reference.start_s


def preceded(first: Iterable[Event], events: Generator[Event, None, None]) -> Generator[Event, None, None]:
    with closing(events):
        yield from first
        yield from events


def fixes_of(engine: Engine, events: Generator[Event, None, None]) -> Generator[Fix, None, None]:
    """The one path of live and replay. It decodes the coded reference, so the engine sees only blocks."""
    with closing(events):
        for event in events:
            try:
                yield from engine.feed(decode(event) if isinstance(event, CodedVisit) else event)
            except DamagedFrame as damage:
                log.warning("left out a part of the reference: %s", damage)
    yield from engine.finish()
