"""Flags for a GPS beside the mobile."""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from fmfix.cli.values import host_port
from fmfix.files.lessons import LessonsFile, usual_path
from fmfix.gps.feed import GpsFeed
from fmfix.gps.ports import GPSD_PORT, NMEA_PORT, GpsSource
from fmfix.readout.output import Hub
from fusion.site import Site
from hardware.errors import InputError

THIS_HOST = {"127.0.0.1", "0.0.0.0"}
FORMS = (
    "gpsd, gpsd://HOST, tcp://HOST:PORT, udp://HOST:PORT, or a serial port such as /dev/ttyACM0 or COM3@4800"
)


def gps_source(text: str) -> GpsSource:
    if found := re.fullmatch(r"(gpsd|tcp|udp)(?::(?://)?(.*?)/?)?", text.strip(), re.IGNORECASE):
        kind: Any = found[1].lower()
        address = found[2] or "127.0.0.1"
        host, port = host_port(address)
        if not re.search(r"(^|:)\d+$", address):
            port = GPSD_PORT if kind == "gpsd" else NMEA_PORT
        return GpsSource(kind, host, port)
    if Path(text).is_file():
        raise ArgumentTypeError(f"{text!r} is a log, which only replay takes; give {FORMS}")
    if found := re.fullmatch(
        r"(?:serial:(?://)?)?(COM\d+|[^@:]*[/\\][^@]+?)(?:[@:,](\d{3,7}))?", text, re.IGNORECASE
    ):
        return GpsSource("serial", found[1], int(found[2]) if found[2] else None)
    raise ArgumentTypeError(f"{text!r} is no GPS; give {FORMS}")


def add_gps(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("a GPS beside the mobile").add_argument
    add("--gps", type=gps_source, metavar="SOURCE", help=f"check this GPS, and stand in for it: {FORMS}")
    add(
        "--lessons",
        type=Path,
        metavar="FILE",
        help="where to keep what the GPS teaches (default: in your own folder for programs' state)",
    )


def lessons_file(args: Namespace, source: str, site: Site) -> LessonsFile:
    """What a GPS has taught also serves a drive without one."""
    is_tuner = source.startswith(("rtlsdr", "rtl_tcp://"))
    return LessonsFile(args.lessons or usual_path(site), site, source if is_tuner else None)


@contextmanager
def open_gps(args: Namespace, mobile: str, hub: Hub) -> Iterator[GpsFeed | None]:
    source: GpsSource | None = args.gps
    if source is None:
        yield None
        return
    own = {"tcp": args.nmea_tcp, "udp": args.nmea_udp}.get(source.kind)
    if own and own[1] == source.number and (own[0] == source.name or {own[0], source.name} <= THIS_HOST):
        raise InputError(f"--gps {source}: is fmfix's own output, --nmea-{source.kind}; name the GPS itself")
    with closing(GpsFeed(source, mobile, hub.show_gps, hub.nmea_ports)) as feed:
        yield feed
