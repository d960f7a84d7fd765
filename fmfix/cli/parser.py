"""The command line's grammar. A command's module is loaded only when it is named, so --help is quick."""

import argparse
import re
from importlib import import_module
from typing import Any, NoReturn

COMMANDS = {
    "demo": "run two receivers and a server on simulated signals",
    "replay": "compute positions from two recordings, an archive or a log",
    "serve": "run the fusion server, which turns the receivers' samples into positions",
    "receive": "run a receiver, which sends its stations to the server or computes its own fixes",
    "record": "record a site's stations as SigMF, retuning as a receiver would",
    "simulate": "write a synthetic pair of recordings, with its site file and true track",
    "tdoa": "measure one station's delay between two recordings",
    "scan": "list the stations that one dongle hears; it needs no site file",
    "plan": "choose stations from a transmitter list and write a site file",
    "calibrate": "measure each station's lasting range error and write it to the site file",
    "doctor": "check the dongle and the stations, and say whether the site will give a fix",
    "pack": "cut a short piece of a run, and pack it for a bug report or a colleague",
    "invite": "invite or revoke a member of a server, also while it runs",
    "service": "print or install the systemd unit that keeps a receive or serve command running",
    "phone": "show the address of the map for a phone, or renew it",
    "keygen": "make keys for a server or a receiver",
    "network": "locate a sensor network from ranges between its nodes",
}


class Parser(argparse.ArgumentParser):
    def __init__(self, command: str = "", **options: Any) -> None:
        # Abbreviations would break whenever a flag is added.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -33.9,151.2 is a value
        self._command = command

    def parse_known_args(self, *args: Any, **options: Any) -> Any:
        if self._command:
            module, self._command = import_module(f"fmfix.cli.{self._command}"), ""
            module.add_flags(self)
            self.set_defaults(run=module.run)
        return super().parse_known_args(*args, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {' '.join(message.split())} (see {self.prog} --help)\n")


def make_parser() -> Parser:
    parser = Parser(prog="fmfix", description="Position without satellites, from FM broadcast towers.")
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for command, text in COMMANDS.items():
        commands.add_parser(command, command=command, help=text, description=text[0].upper() + text[1:] + ".")
    return parser
