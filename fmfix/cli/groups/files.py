"""Flags for the files that a command writes."""

import math
import re
from argparse import ArgumentParser, Namespace
from pathlib import Path

from fmfix.cli.values import between
from fmfix.files.writing import Retention, check_writable
from hardware.captures.description import split_channel
from hardware.errors import InputError

FOREIGN = re.compile(
    r"\.(gpx|kml|nmea|kmz|tcx|fit|igc|gml|gpkg|shp|xml|html?|pdf|png|jpe?g|svg|xlsx?|ods|docx?|tsv|toml|ya?ml|parquet|feather"
    r"|np[yz]|mat|h5|hdf5|nc|pkl|db|sqlite|zip|gz|xz|bz2|zst|pos|ubx|wkt|topojson)"
)


def chosen_format(args: Namespace, formats: tuple[str, ...]) -> str:
    """By --format, or by the ending of --output, or else the first."""
    ending = args.output.suffix.lower() if args.output else ""
    if (name := args.format or re.sub(r"^(nd)?json$", "jsonl", ending[1:])) in formats:
        return name
    if FOREIGN.fullmatch(ending):
        endings = ", ".join(".txt" if name == "table" else f".{name}" for name in formats)
        raise InputError(f"{args.output}: this command does not write {ending}; end the name in {endings}")
    return formats[0]


def add_force(parser: ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="replace files that already exist")


def add_retention(parser: ArgumentParser, kind: str) -> None:
    """`kind` is "log" or "archive"."""
    add = parser.add_argument
    add(
        f"--{kind}-gb",
        type=between(0.001, 1e6),
        metavar="GB",
        help=f"delete the {kind}'s oldest files beyond this size",
    )
    add(
        f"--{kind}-days",
        type=between(0.01, 1e5),
        metavar="DAYS",
        help=f"delete the {kind}'s files that are older",
    )


def retention_of(args: Namespace, kind: str) -> Retention:
    most_gb, days = getattr(args, f"{kind}_gb"), getattr(args, f"{kind}_days")
    if (most_gb or days) and not getattr(args, kind):
        raise InputError(f"--{kind}-gb and --{kind}-days limit what --{kind} keeps; give that too")
    return Retention(1e9 * (most_gb or math.inf), 86_400 * (days or math.inf))


def add_plot(parser: ArgumentParser, text: str, name: str) -> None:
    parser.add_argument(
        "--plot", type=Path, nargs="?", const=Path(name), metavar="FILE", help=f"{text} (default {name})"
    )


def refuse_inputs_as_outputs(
    inputs: list[Path | None], outputs: list[Path | None], live: bool = False
) -> None:
    """Also refuses an output that could not be written, before any work is done."""
    taken = [split_channel(path)[0].resolve() for path in inputs if path]
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(f"{path}: is used twice, and writing would destroy it; choose another name")
        check_writable(path, live)
        taken.append(path.resolve())
