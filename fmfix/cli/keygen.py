"""fmfix keygen"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fmfix.cli.groups.files import add_force
from fmfix.files.keys import key_paths, write_keys
from fmfix.readout.safe import printable
from hardware.captures.sigmf_writer import refuse_to_overwrite


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "names", type=Path, nargs="+", metavar="NAME", help="writes NAME.key and NAME.key_secret"
    )
    add_force(parser)


def run(args: Namespace) -> int:
    if not args.force:
        refuse_to_overwrite(*(path for name in args.names for path in key_paths(name)))
    for name in args.names:
        name.parent.mkdir(parents=True, exist_ok=True)
        write_keys(name)
        print(
            printable(
                "{}: copy it to the other end. {}: keep it on its own machine.".format(*key_paths(name))
            )
        )
    return 0
