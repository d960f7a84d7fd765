"""The live sensors beside one mobile, as one source of events."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, field

from fmfix.sensors.clock import FixClock
from fmfix.sensors.elm327 import Elm327
from fmfix.sensors.gps_feed import GpsFeed
from fusion.engine import Event
from fusion.events import GpsReport, Tick, WheelSpeed


@dataclass(frozen=True, slots=True)
class Sensors:
    clock: FixClock = field(default_factory=FixClock)
    gps: GpsFeed | None = None
    odometer: Elm327 | None = None

    def new_reports(self) -> list[GpsReport | WheelSpeed]:
        return [report for feed in (self.gps, self.odometer) if feed for report in feed.new_reports()]

    def among(self, events: Generator[Event, None, None], mobile: str) -> Generator[Event, None, None]:
        """A server's events, with the reports put in as they arrive."""
        with closing(events):
            for event in events:
                if isinstance(event, Tick):
                    self.clock.utc_lead_s = event.utc_lead_s
                elif isinstance(event, list) and event[0].header.receiver == mobile:
                    self.clock.note_blocks(event)
                yield from self.new_reports()
                yield event
