"""Two recordings through the receivers' front end, merged in the order a server would see them."""

import heapq
import logging
import math
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing

from fmfix.playback.worker import in_worker
from fusion.correlation.pairing import Timing
from fusion.engine import Engine, Tick
from fusion.fix import Fix
from fusion.server.peer import unlike_drivers
from fusion.site import Site
from hardware.captures.recording import Recording
from hardware.errors import InputError
from hardware.pipe import Pipe
from hardware.source import Source
from receiver.bandpass import Bandpass
from receiver.block import Batch
from receiver.frontend import Assignment, batches
from receiver.schedule import any_covers

log = logging.getLogger(__name__)

WORTH_A_WORKER = 30_000_000  # samples; fewer are done before a second process has started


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
                    f"({spans} MHz); leave it out, or correct --centre or --rate"
                )


def check_site_recorded(site: Site, recordings: Sequence[Recording | Pipe]) -> None:
    if remark := unlike_drivers(recordings[0].driver, recordings[-1].driver):
        log.warning("%s: %s", recordings[-1].path, remark)
    check_recorded([(f'station "{s.name}"', s.frequency_hz) for s in site.stations], recordings)


def merged_batches(
    stations_hz: tuple[float, ...],
    reference: Source,
    mobile: Source,
    band: Bandpass,
    timing: Timing,
    later_s: float = 0.0,
) -> Generator[Batch, None, None]:
    """`later_s` is how long after the reference the mobile seems to have started."""
    ended_s = math.inf

    def timed(stream: Iterator[Batch], start_s: float) -> Iterator[tuple[float, Batch]]:
        nonlocal ended_s
        at_s = start_s
        for batch in stream:
            at_s = start_s + (batch[0].header.index + batch[0].header.count) / batch[0].header.rate_hz
            yield at_s, batch
        ended_s = min(ended_s, at_s)

    ours = batches(reference, Assignment("reference", "reference", stations_hz, band))
    theirs = batches(mobile, Assignment("mobile", "mobile", stations_hz, band))
    for at_s, batch in heapq.merge(timed(ours, 0.0), timed(theirs, later_s), key=lambda item: item[0]):
        if at_s > ended_s + timing.search_s:
            return  # the rest of the longer recording has nothing to match
        yield batch


def recorded_batches(
    stations_hz: tuple[float, ...], reference: Recording, mobile: Recording, band: Bandpass, timing: Timing
) -> Generator[Batch, None, None]:
    later_s = (
        0.0 if reference.start_s is None or mobile.start_s is None else mobile.start_s - reference.start_s
    )
    job = stations_hz, reference, mobile, band, timing, later_s
    return (
        in_worker(merged_batches, *job)
        if min(reference.count, mobile.count) > WORTH_A_WORKER
        else merged_batches(*job)
    )


def fixes_of(
    engine: Engine, events: Generator[Batch | Tick, None, None], from_peers: bool = False
) -> Generator[Fix, None, None]:
    """The one path of live and replay. Whatever peers send must not stop it."""
    with closing(events):
        for event in events:
            try:
                fixes = engine.feed(event)
            except Exception as error:
                if not from_peers:
                    raise
                log.warning("blocks that could not be measured (%r); acquiring again", error)
                engine.forget_mobiles()
            else:
                yield from fixes
    yield from engine.finish()
