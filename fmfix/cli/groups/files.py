"""Flags for the files that a command writes."""

from argparse import ArgumentParser
from pathlib import Path

from fmfix.files.writing import check_writable
from hardware.errors import InputError


def add_force(parser: ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="replace files that already exist")


def add_plot(parser: ArgumentParser, text: str, name: str) -> None:
    parser.add_argument(
        "--plot", type=Path, nargs="?", const=Path(name), metavar="FILE", help=f"{text} (default {name})"
    )


def refuse_inputs_as_outputs(inputs: list[Path | None], outputs: list[Path | None]) -> None:
    """Also refuses an output that could not be written, before any work is done."""
    taken = [path.resolve() for path in inputs if path]
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(f"{path}: is used twice, and writing would destroy it; choose another name")
        check_writable(path)
        taken.append(path.resolve())
