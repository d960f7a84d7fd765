"""The command line's grammar. It loads no numerical library, so that --help is quick."""

import argparse
import re
from pathlib import Path
from typing import NoReturn

from fmfix import values
from fmfix.files.list_columns import NAMEABLE
from fmfix.values import between, hertz, lat_lon, whole

FORMATS = ("table", "jsonl", "csv", "nmea", "gpx", "geojson")
GROUNDS = ("none", "roof", "balcony", "open", "houses", "town", "hills")
CAPTURE_FLAGS: dict[str, dict] = {
    "iq-format": {"choices": values.FORMS, "help": "type of a raw file's samples; r... is a real IF"},
    "rate": {"type": hertz, "help": "samples a second, such as 2.4M"},
    "centre": {"type": values.centres, "metavar": "MHZ", "help": "centre frequency; A,B for librtlsdr-2freq"},
    "start-time": {"type": values.moment, "metavar": "TIME", "help": "of the first sample, ISO 8601"},
    "capture-if": {"type": hertz, "metavar": "MHZ", "help": "real samples: the IF at which --centre lies"},
    "swap-iq": {"action": "store_true", "default": None, "help": "the spectrum is mirrored"},
}


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: object) -> None:
        # Abbreviations would break whenever a flag is added.
        super().__init__(allow_abbrev=False, **options)  # type: ignore[arg-type]
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -33.9,151.2 is a value

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {' '.join(message.split())} (see {self.prog} --help)\n")


def _captures(parser: Parser, *files: str) -> None:
    per_file = (
        f"For one file alone, put its name first: --{files[0]}-rate, --{files[1]}-centre." if files else None
    )
    group = parser.add_argument_group("what a capture's file does not say", per_file)
    for flag, options in CAPTURE_FLAGS.items():
        spellings = [flag, "center"] if flag == "centre" else [flag]
        group.add_argument(*(f"--{s}" for s in spellings), **options)
        hidden: dict = options | {"help": argparse.SUPPRESS}
        for file in files:
            group.add_argument(*(f"--{file}-{s}" for s in spellings), **hidden)


def _source(parser: Parser) -> None:
    add = parser.add_argument
    add(
        "--source",
        default="rtlsdr",
        help="rtlsdr[:INDEX or SERIAL] (default), rtl_tcp://HOST:PORT, a file, - for standard input, or sim:SCENARIO",
    )
    add(
        "--gain",
        type=between(-10, 60),
        metavar="DB",
        help="default: chosen for each tuning, to avoid clipping",
    )
    add("--bias-tee", action="store_true", help="power an amplifier through the antenna cable")
    add("--guard-ms", type=between(5, 200), metavar="MS", help="samples left out after a retune")
    add("--debug", action="store_true", help="also show what the dongle's library says")
    _captures(parser)


def _search(parser: Parser) -> None:
    parser.add_argument(
        "--search",
        type=between(*values.SEARCHES_S),
        metavar="S",
        help="how far the two timestamps may be wrong (default 2)",
    )


def _band(parser: Parser) -> None:
    parser.add_argument(
        "--if", dest="if_hz", type=hertz, default=10.7e6, metavar="MHZ", help="the IF (default 10.7)"
    )
    parser.add_argument(
        "--if-rate", type=hertz, default=400e3, metavar="RATE", help="its sample rate (default 400k)"
    )


def _fusion(parser: Parser) -> None:
    add = parser.add_argument
    add("--interval", type=between(*values.INTERVALS_S), metavar="S", help="length of an epoch (default 1)")
    _search(parser)
    add("--start", type=lat_lon, metavar="LAT,LON", help="the known place where the mobile starts")
    add(
        "--start-radius",
        type=between(0.01, 1e5),
        default=1.0,
        metavar="M",
        help="how well it is known, 95 %% (default 1)",
    )
    add("--no-track", action="store_true", help="solve each epoch by itself")
    _band(parser)


def _readouts(parser: Parser) -> None:
    add = parser.add_argument_group("readouts").add_argument
    add("--format", choices=FORMATS, help="default: table, or what the ending of --output says")
    add("--output", type=Path, metavar="FILE", help="write there in place of standard output")
    add(
        "--web",
        type=values.host_port,
        nargs="?",
        const=("127.0.0.1", 8080),
        metavar="[HOST:]PORT",
        help="serve the map (default 8080)",
    )
    add(
        "--nmea-tcp",
        type=values.host_port,
        metavar="[HOST:]PORT",
        help="act as a GPS receiver for gpsd and others",
    )
    add("--nmea-mobile", metavar="NAME", help="the mobile that NMEA follows (default: the first)")
    add("--publish", type=values.endpoint, metavar="ADDRESS", help="send each fix on a ZeroMQ PUB socket")


def _seconds(parser: Parser, text: str, default: float | None = None) -> None:
    parser.add_argument("--seconds", type=between(0.1, 86_400), default=default, help=text)


def _force(parser: Parser) -> None:
    parser.add_argument("--force", action="store_true", help="replace files that exist")


def _plot(parser: Parser, text: str, name: str) -> None:
    parser.add_argument(
        "--plot", type=Path, nargs="?", const=Path(name), metavar="FILE", help=f"{text} (default {name})"
    )


def _ground(parser: Parser, default: str) -> None:
    parser.add_argument(
        "--ground",
        choices=GROUNDS,
        help=f"the mobile's surroundings, which decide its multipath (default: {default})",
    )


def _pair(parser: Parser) -> None:
    parser.add_argument("site", type=Path, metavar="SITE")
    parser.add_argument(
        "reference",
        type=Path,
        metavar="REFERENCE",
        help="a recording, or a log of serve by itself",
    )
    parser.add_argument("mobile", type=Path, nargs="?", metavar="MOBILE", help="a recording")
    _captures(parser, "reference", "mobile")


def _demo(parser: Parser) -> None:
    _seconds(parser, "how long to run (default 10)", 10.0)
    parser.add_argument("--scenario", type=Path, metavar="FILE", help="in place of the built-in scene")
    _ground(parser, "open")
    _readouts(parser)


def _replay(parser: Parser) -> None:
    _pair(parser)
    _fusion(parser)
    parser.add_argument("--report", type=Path, metavar="FILE.html", help="write a page of plots")
    parser.add_argument(
        "--truth",
        metavar="FILE|LAT,LON",
        help="a GPX, NMEA or GnssLogger log, or a place, to measure the error by",
    )
    parser.add_argument(
        "--speed",
        type=between(0.01, 1e3),
        help="times real time (default: 1 with a live readout, else flat out)",
    )
    _readouts(parser)


def _serve(parser: Parser) -> None:
    add = parser.add_argument
    add("site", type=Path, metavar="SITE")
    add(
        "--bind",
        type=values.endpoint,
        default=str(values.DEFAULT_PORT),
        metavar="ADDRESS",
        help="default 127.0.0.1:5555",
    )
    add("--key", type=Path, metavar="FILE", help="the server's .key_secret")
    add(
        "--allow",
        type=Path,
        nargs="+",
        action="extend",
        metavar="FILE",
        help="receivers' .key files, or folders of them",
    )
    add("--insecure", action="store_true", help="listen beyond loopback without keys")
    add("--rate", type=hertz, default=2.4e6, help="the slowest dongle's sample rate (default 2.4M)")
    add("--log", type=Path, metavar="FILE", help="keep the blocks, for replay")
    _seconds(parser, "stop after this long")
    _force(parser)
    _fusion(parser)
    _readouts(parser)


def _receive(parser: Parser) -> None:
    add = parser.add_argument
    add("role", choices=("reference", "mobile"))
    add(
        "--server",
        type=values.endpoint,
        action="append",
        metavar="ADDRESS",
        help="default 127.0.0.1:5555; a reference may have several",
    )
    add("--name", type=values.name, help="default: the role")
    add("--uplink-kbps", type=between(100, 1e7), metavar="KBPS", help="fit a link this thin")
    add("--key", type=Path, metavar="FILE", help="this receiver's .key_secret")
    add(
        "--server-key",
        type=Path,
        action="append",
        metavar="FILE",
        help="the .key of each server, or one for all",
    )
    _source(parser)


def _record(parser: Parser) -> None:
    parser.add_argument("site", type=Path, metavar="SITE")
    parser.add_argument("out", type=Path, metavar="OUT", help="writes OUT.sigmf-meta and OUT.sigmf-data")
    _seconds(parser, "default: until Ctrl-C")
    _force(parser)
    _source(parser)


def _simulate(parser: Parser) -> None:
    add = parser.add_argument
    add("out", type=Path, metavar="OUT", help="a folder")
    scene = parser.add_mutually_exclusive_group().add_argument
    scene("--scenario", type=Path, metavar="FILE", help="routes, reflectors and faults")
    scene("--site", type=Path, metavar="FILE", help="the towers of a site file")
    add("--mobile", type=lat_lon, metavar="LAT,LON", help="where the mobile starts")
    _ground(parser, "none, or the scenario's")
    add("--drive", action="store_true", help="the mobile drives in circles at 12 m/s")
    add("--seed", type=whole(0, 2**62))
    add("--snr-db", type=between(-30, 90), metavar="DB", help="of every station")
    _seconds(parser, "default 6")
    _force(parser)


def _tdoa(parser: Parser) -> None:
    add = parser.add_argument
    add("a", type=Path, metavar="A")
    add("b", type=Path, metavar="B")
    add(
        "--frequency", type=hertz, metavar="MHZ", help="the station (default: the centre of a narrow capture)"
    )
    add("--format", choices=("table", "jsonl"), default="table")
    _plot(parser, "draw the fit", "tdoa.png")
    _search(parser)
    _captures(parser, "a", "b")


def _plan(parser: Parser) -> None:
    add = parser.add_argument
    add("list", type=Path, metavar="LIST", help="a regulator's list of transmitters, or any table of them")
    add(
        "--columns",
        type=values.columns,
        action="extend",
        metavar="COLUMN=HEADING,...",
        help=f"where the list's headings are not understood. Columns: {', '.join(NAMEABLE)}",
    )
    add("--near", type=lat_lon, required=True, metavar="LAT,LON", help="where the reference stands")
    add("--height-m", type=between(-500, 2e4), metavar="M", help="of the receivers, above sea level")
    add(
        "--radius-km",
        type=between(0.1, 100),
        default=10.0,
        metavar="KM",
        help="where the mobile goes (default 10)",
    )
    add("--stations", type=whole(3, 64), metavar="N", help="how many to choose (default: as many as help)")
    add(
        "--use",
        choices=("both", "standing", "driving"),
        default="both",
        help="what to choose them for (default both)",
    )
    add("--datum", help="of the list's coordinates, such as NAD27 or EPSG:4230 (default WGS84)")
    add("--scan", nargs="?", const="", metavar="SOURCE", help="keep only what a dongle or a recording hears")
    add("--output", type=Path, metavar="FILE")
    _plot(parser, "map the expected error", "plan.png")
    _force(parser)
    _source(parser)


def _calibrate(parser: Parser) -> None:
    _pair(parser)
    where = parser.add_mutually_exclusive_group().add_argument
    where("--truth", metavar="LOG", help="a GPS log of the mobile's drive: GPX, NMEA or GnssLogger")
    where(
        "--at", type=lat_lon, metavar="LAT,LON", help="where the mobile stood (default: beside the reference)"
    )
    _search(parser)
    _band(parser)


def _doctor(parser: Parser) -> None:
    parser.add_argument("site", type=Path, nargs="?", metavar="SITE", help="also listen to its stations")
    _seconds(parser, "how long to count lost samples (default 3)", 3.0)
    _source(parser)


def _keygen(parser: Parser) -> None:
    parser.add_argument(
        "names", type=Path, nargs="+", metavar="NAME", help="writes NAME.key and NAME.key_secret"
    )
    _force(parser)


def _network(parser: Parser) -> None:
    add = parser.add_argument
    add("anchors", type=Path, nargs="?", metavar="ANCHORS.csv", help="name,x,y[,z] or name,lat,lon")
    add(
        "ranges", type=Path, nargs="?", metavar="RANGES.csv", help="a,b,range_m, and perhaps sigma_m and time"
    )
    add("--demo", action="store_true", help="a simulated network, with no files")
    add(
        "--method",
        choices=("central", "drgd"),
        default="central",
        help="drgd is the published distributed method",
    )
    add("--robust", action="store_true", help="find and leave out links that lie")
    add("--rejected", type=Path, metavar="FILE", help="write those links there; implies --robust")
    plane = parser.add_mutually_exclusive_group().add_argument
    plane("--side", choices=("below", "above"), help="of anchors that lie in a plane (default below)")
    plane("--height", type=between(-1e8, 1e8), metavar="M", help="the z of all nodes, if you know it")
    add("--seed", type=whole(0, 2**62), default=0)
    add("--format", choices=("csv", "jsonl", "geojson"), default="csv")
    add("--output", type=Path, metavar="FILE")
    _plot(parser, "draw nodes, links and tracks", "network.png")


COMMANDS = {
    "demo": (_demo, "two daemons and a server on simulated air"),
    "replay": (_replay, "positions from two recordings, or from a server's log"),
    "serve": (_serve, "the fusion server"),
    "receive": (_receive, "a receiver's daemon"),
    "record": (_record, "record SigMF, hopping as the daemon would"),
    "simulate": (_simulate, "a synthetic recording pair, its site file and its truth"),
    "tdoa": (_tdoa, "one station's delay between two recordings"),
    "plan": (_plan, "choose stations and write a site file"),
    "calibrate": (_calibrate, "measure each station's bias_m and write it to the site file"),
    "doctor": (_doctor, "check the library, the dongle and the stations"),
    "keygen": (_keygen, "make keys for a server or a receiver"),
    "network": (_network, "locate a sensor network from ranges between its nodes"),
}


def make_parser() -> Parser:
    parser = Parser(prog="fmfix", description="Position without satellites, from FM broadcast towers.")
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for command, (add_arguments, text) in COMMANDS.items():
        add_arguments(commands.add_parser(command, help=text, description=text[0].upper() + text[1:] + "."))
    return parser
