"""fmfix phone"""

import sys
from argparse import ArgumentParser, Namespace

from fmfix.cli.groups.readouts import PHONE_PORT
from fmfix.cli.values import whole
from fmfix.files.phone_token import PhoneToken
from fmfix.readout.phone import tell_addresses


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--port", type=whole(1, 65535), default=PHONE_PORT, help="the port of --phone (default 8081)")
    add("--renew", action="store_true", help="make a new address, and shut the former one out at once")


def run(args: Namespace) -> int:
    token = PhoneToken()
    if args.renew:
        token.renew()
    tell_addresses(args.port, token.read(), sys.stdout)
    return 0
