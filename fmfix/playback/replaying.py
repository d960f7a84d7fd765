"""Two recordings through the receivers' front end, merged in the order a server would see them."""

import logging
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing

from fusion.correlation.timing import Timing
from fusion.engine import Engine
from fusion.events import Event
from fusion.fix import Fix
from fusion.server.peer import unlike_drivers
from fusion.site import Site
from hardware.captures.recording import Recording
from hardware.errors import InputError, option
from hardware.pipe import Pipe
from receiver.bandpass import Bandpass
from receiver.block import Batch
from receiver.coding.coder import decode
from receiver.coding.frame import CodedVisit, DamagedFrame
from receiver.merging import merged_batches
from receiver.schedule import any_covers

log = logging.getLogger(__name__)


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
