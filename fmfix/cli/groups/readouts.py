"""Flags that choose where fixes go."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from fmfix.cli import values
from fmfix.readout.formats import make_format
from fmfix.readout.hub import Hub, Readout
from fmfix.readout.output import Output
from fusion.site import Site

FORMATS = ("table", "jsonl", "csv", "nmea", "gpx", "geojson")
ENDINGS = {
    ".jsonl": "jsonl",
    ".json": "jsonl",
    ".csv": "csv",
    ".nmea": "nmea",
    ".gpx": "gpx",
    ".geojson": "geojson",
}


def add_readouts(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("readouts").add_argument
    add("--format", choices=FORMATS, help="default: table, or what the ending of --output says")
    add("--output", type=Path, metavar="FILE", help="write the fixes there in place of standard output")
    add(
        "--web",
        type=values.host_port,
        nargs="?",
        const=("127.0.0.1", 8080),
        metavar="[HOST:]PORT",
        help="serve a live map to a browser (default port 8080)",
    )
    add(
        "--nmea-tcp",
        type=values.host_port,
        metavar="[HOST:]PORT",
        help="act as a GPS receiver for gpsd and other programs",
    )
    add("--nmea-mobile", metavar="NAME", help="the mobile that NMEA follows (default: the first)")
    add("--publish", type=values.endpoint, metavar="ADDRESS", help="send each fix on a ZeroMQ PUB socket")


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
