"""Replay only a stretch of the signals."""

import math
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass

from fusion.events import Event, header_of
from fusion.gps import GpsReport, Lessons
from receiver.coding.frame import CodedVisit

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
