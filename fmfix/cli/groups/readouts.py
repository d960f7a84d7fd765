"""Flags that choose where fixes go."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from fmfix.cli import values
from fmfix.cli.groups.files import chosen_format
from fmfix.readout.formats import Csv, Format, GeoJson, Jsonl, Nmea, ObservablesCsv, TextTable
from fmfix.readout.nmea import LEAST_M_PER_HDOP, Talker
from fmfix.readout.output import Hub, Readout, is_rewritable, open_output
from fmfix.readout.tracks import Gpx, Kml
from fusion.site import Site
from fusion.stages import Watcher

PHONE_PORT = 8081
FORMATS = ("table", "jsonl", "csv", "nmea", "gpx", "geojson", "kml")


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
        "--phone",
        type=values.whole(0, 65535),
        nargs="?",
        const=PHONE_PORT,
        metavar="PORT",
        help=(
            "offer the map to the local network behind a random token, and print its QR code"
            " (default port 8081)"
        ),
    )
    add(
        "--nmea-tcp",
        type=values.host_port,
        metavar="[HOST:]PORT",
        help="act as a GPS receiver for gpsd and other programs",
    )
    add(
        "--nmea-udp",
        type=values.host_port,
        metavar="[HOST:]PORT",
        help="send NMEA to a chart plotter or a phone, mostly on port 10110",
    )
    add(
        "--nmea-hdop-m",
        type=values.between(1, 100),
        default=LEAST_M_PER_HDOP,
        metavar="M",
        help="the metres that the reader of the NMEA takes an HDOP of 1 for (default 5, as Android's"
        " apps; gpsd takes 19)",
    )
    add("--nmea-mobile", metavar="NAME", help="the mobile that NMEA follows (default: the first)")
    add("--publish", type=values.endpoint, metavar="ADDRESS", help="send each fix on a ZeroMQ PUB socket")


def _talker(args: Namespace) -> Talker:
    return Talker(args.nmea_mobile, args.nmea_hdop_m)


def make_format(args: Namespace, truth: bool) -> Format:
    live = args.command != "replay"
    formats: dict[str, Format] = {
        "table": TextTable(truth),
        "jsonl": Jsonl(),
        "csv": Csv(),
        "nmea": Nmea(_talker(args)),
        "gpx": Gpx(is_rewritable(args.output), live),
        "kml": Kml(is_rewritable(args.output), live),
        "geojson": GeoJson(),
    }
    return formats[chosen_format(args, FORMATS)]


def add_observables(parser: ArgumentParser) -> None:
    text = "write each station's measurements there, one row for each epoch, mobile and station"
    parser.add_argument("--observables", type=Path, metavar="FILE.csv", help=text)


@contextmanager
def open_observables(args: Namespace, repeatable: bool) -> Iterator[list[Watcher]]:
    """What must watch the engine for --observables."""
    if not args.observables:
        yield []
        return
    with open_output(ObservablesCsv(), args.observables, repeatable) as table:
        yield [lambda result: table.show(result.observations())]


def is_live(args: Namespace) -> bool:
    return bool(args.web or args.nmea_tcp or args.nmea_udp or args.publish or args.phone is not None)


def asks_for_readouts(args: Namespace) -> bool:
    return bool(args.format or args.output) or is_live(args)


@contextmanager
def open_readouts(
    args: Namespace, site: Site | None, title: str, interval_s: float, truth: bool = False
) -> Iterator[Hub]:
    hub, form = Hub(), make_format(args, truth)
    with ExitStack() as stack:

        def add(readout: Readout) -> None:
            hub.readouts.append(stack.enter_context(closing(readout)))

        # Ports first: if one is taken, no file has been replaced yet.
        if args.web or args.phone is not None:
            from fmfix.files.phone_token import PhoneToken
            from fmfix.readout.phone import tell_addresses
            from fmfix.readout.web import Web

            if args.web:
                hub.maps.append(stack.enter_context(closing(Web(args.web, title))))
            if args.phone is not None:
                token = PhoneToken()
                hub.maps.append(stack.enter_context(closing(Web(("0.0.0.0", args.phone), title, token.read))))
                tell_addresses(hub.maps[-1].port, token.read(), sys.stderr)
            hub.readouts += hub.maps
            if site:
                hub.learn(site, interval_s)
        if args.nmea_tcp or args.nmea_udp or args.publish:
            from fmfix.readout.sockets import NmeaTcp, NmeaUdp, Publisher

            for kind, address in ((NmeaTcp, args.nmea_tcp), (NmeaUdp, args.nmea_udp)):
                if address:
                    add(nmea := kind(address, _talker(args)))
                    hub.guides.append(nmea.show_gps)
                    hub.nmea_ports.append(address[1])
            if args.publish:
                add(Publisher(args.publish))
        if sys.stdout.isatty() and (isinstance(form, TextTable) or args.output):
            from fmfix.readout.panel import LivePanel

            hub.panel = LivePanel(title)
            add(hub.panel)
        output = stack.enter_context(open_output(form, args.output, args.command == "replay"))
        hub.readouts.append(output)
        if isinstance(form, Nmea):
            hub.guides.append(output.show)
        yield hub
