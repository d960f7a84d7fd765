"""Two sources through the front end, in the order that a server would see their blocks."""

import heapq
import math
from collections.abc import Generator, Iterator

from hardware.source import Source
from receiver.bandpass import Bandpass
from receiver.block import Batch
from receiver.frontend import Assignment, batches


def merged_batches(
    stations_hz: tuple[float, ...],
    reference: Source,
    mobile: Source,
    band: Bandpass,
    search_s: float = 2.0,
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
        if at_s > ended_s + search_s:
            return  # the rest of the longer recording has nothing to match
        yield batch
