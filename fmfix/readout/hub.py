"""Open the readouts that the flags ask for, and hand each fix to all of them."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import TYPE_CHECKING, Protocol

from fmfix.readout.formats import make_format
from fmfix.readout.output import Output
from fusion.fix import Fix
from fusion.site import Site

if TYPE_CHECKING:
    from fmfix.readout.panel import LivePanel

ENDINGS = {
    ".jsonl": "jsonl",
    ".json": "jsonl",
    ".csv": "csv",
    ".nmea": "nmea",
    ".gpx": "gpx",
    ".geojson": "geojson",
}


class Readout(Protocol):
    def show(self, fix: Fix) -> None: ...

    def close(self) -> None: ...


class Hub:
    def __init__(self) -> None:
        self.readouts: list[Readout] = []
        self.panel: LivePanel | None = None
        self.exit_code = 1  # until there is a fix

    def show(self, fix: Fix) -> None:
        if fix.status == "ok":
            self.exit_code = 0
        for readout in self.readouts:
            readout.show(fix)


@contextmanager
def open_readouts(
    args: Namespace, site: Site, title: str, interval_s: float, truth: bool = False
) -> Iterator[Hub]:
    hub = Hub()
    with ExitStack() as stack:

        def add(readout: Readout) -> None:
            hub.readouts.append(stack.enter_context(closing(readout)))

        # Ports first: if one is taken, no file has been replaced yet.
        if args.web:
            from fmfix.readout.web import Web

            add(Web(args.web, site, title, interval_s))
        if args.nmea_tcp or args.publish:
            from fmfix.readout.sockets import NmeaTcp, Publisher

            if args.nmea_tcp:
                add(NmeaTcp(args.nmea_tcp, args.nmea_mobile))
            if args.publish:
                add(Publisher(args.publish))
        name = args.format or (ENDINGS.get(args.output.suffix.lower(), "table") if args.output else "table")
        if sys.stdout.isatty() and (name == "table" or args.output):
            from fmfix.readout.panel import LivePanel

            hub.panel = LivePanel(title)
            add(hub.panel)
        add(Output(make_format(name, truth, args.nmea_mobile), args.output))
        yield hub
