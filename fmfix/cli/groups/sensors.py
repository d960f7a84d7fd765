"""Flags for what helps the mobile beside FM: a GPS, the car's speed and a road map."""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from fmfix.cli.values import host_port
from fmfix.files.lessons import LessonsFile, digest, usual_path
from fmfix.files.osm import read_roads
from fmfix.readout.output import Hub
from fmfix.sensors.clock import FixClock
from fmfix.sensors.elm327 import OBD_PORT, Elm327
from fmfix.sensors.feeds import Sensors
from fmfix.sensors.gps_feed import GpsFeed
from fmfix.sensors.ports import GPSD_PORT, NMEA_PORT, PortName
from fusion.navigation.roads import RoadMap
from fusion.site import Site
from hardware.errors import InputError

THIS_HOST = {"127.0.0.1", "0.0.0.0"}
ADAPTERS = "obd:/dev/rfcomm0, obd:COM4@38400 or obd://192.168.0.10:35000"
FORMS = (
    "gpsd, gpsd://HOST, tcp://HOST:PORT, udp://HOST:PORT, or a serial port such as /dev/ttyACM0 or COM3@4800"
)


def _serial_port(text: str) -> PortName | None:
    found = re.fullmatch(
        r"(?:serial:(?://)?)?(COM\d+|[^@:]*[/\\][^@]+?)(?:[@:,](\d{3,7}))?", text, re.IGNORECASE
    )
    return PortName("serial", found[1], int(found[2]) if found[2] else None) if found else None


def odometer_source(text: str) -> PortName:
    if found := re.fullmatch(r"obd://([^/]+)/?", text.strip(), re.IGNORECASE):
        host, port = host_port(found[1])
        return PortName("tcp", host, port if re.search(r"(^|:)\d+$", found[1]) else OBD_PORT)
    if Path(text).is_file():
        raise ArgumentTypeError(f"{text!r} is a table, which only replay takes; give {ADAPTERS}")
    if serial := _serial_port(re.sub(r"(?i)^obd:(//(?=/))?", "", text.strip())):
        return serial
    raise ArgumentTypeError(f"{text!r} is no adapter; give {ADAPTERS}")


def gps_source(text: str) -> PortName:
    if found := re.fullmatch(r"(gpsd|tcp|udp)(?::(?://)?(.*?)/?)?", text.strip(), re.IGNORECASE):
        kind: Any = found[1].lower()
        address = found[2] or "127.0.0.1"
        host, port = host_port(address)
        if not re.search(r"(^|:)\d+$", address):
            port = GPSD_PORT if kind == "gpsd" else NMEA_PORT
        return PortName(kind, host, port)
    if Path(text).is_file():
        raise ArgumentTypeError(f"{text!r} is a log, which only replay takes; give {FORMS}")
    if serial := _serial_port(text):
        return serial
    raise ArgumentTypeError(f"{text!r} is no GPS; give {FORMS}")


def add_roads(parser: ArgumentParser) -> None:
    text = "put the fixes on the roads of this OpenStreetMap extract, a .osm.pbf or .osm file"
    parser.add_argument("--roads", type=Path, metavar="FILE", help=text)


def roads_of(args: Namespace, site: Site) -> RoadMap | None:
    return read_roads(args.roads, site.reference) if args.roads else None


def add_odometer(parser: ArgumentParser) -> None:
    text = f"take the car's speed from an ELM327 adapter: {ADAPTERS}"
    parser.add_argument("--odometer", type=odometer_source, metavar="SOURCE", help=text)


def add_sensors(parser: ArgumentParser) -> None:
    add_roads(parser)
    add_odometer(parser)
    add = parser.add_argument_group("a GPS beside the mobile").add_argument
    add("--gps", type=gps_source, metavar="SOURCE", help=f"check this GPS, and stand in for it: {FORMS}")
    add(
        "--lessons",
        type=Path,
        metavar="FILE",
        help="where to keep what the GPS teaches (default: in your own folder for programs' state)",
    )


def lessons_file(args: Namespace, source: str, site: Site, one_of_several: bool = False) -> LessonsFile:
    """What a GPS has taught also serves a drive without one."""
    is_tuner = source.startswith(("rtlsdr", "rtl_tcp://"))
    path = args.lessons or usual_path(site)
    if args.lessons and one_of_several:
        path = path.with_stem(f"{path.stem}-{digest(site.reference)}")
    return LessonsFile(path, site, source if is_tuner else None)


@contextmanager
def open_sensors(args: Namespace, mobile: str, hub: Hub) -> Iterator[Sensors]:
    clock, gps, odometer = FixClock(), None, None
    with ExitStack() as stack:
        if source := args.gps:
            own = {"tcp": args.nmea_tcp, "udp": args.nmea_udp}.get(source.kind)
            if (
                own
                and own[1] == source.number
                and (own[0] == source.name or {own[0], source.name} <= THIS_HOST)
            ):
                raise InputError(
                    f"--gps {source}: is fmfix's own output, --nmea-{source.kind}; name the GPS itself"
                )
            gps = stack.enter_context(closing(GpsFeed(source, mobile, clock, hub.show_gps, hub.nmea_ports)))
        if args.odometer:
            odometer = stack.enter_context(closing(Elm327(args.odometer, mobile, clock)))
        yield Sensors(clock, gps, odometer)
