"""fmfix invite"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fmfix.cli import values
from fmfix.cli.groups.access import invited_name
from fmfix.files.keys import Keyring
from fmfix.files.site import read_site
from hardware.errors import InputError


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("site", type=Path, metavar="SITE", help="the server's site file, beside which its keys are kept")
    add("names", type=invited_name, nargs="*", metavar="NAME", help="with none, the members are listed")
    add("--revoke", action="store_true", help="withdraw these members' invitations")
    add(
        "--public-address",
        type=values.host_port,
        metavar="HOST[:PORT]",
        help="where members reach the server (default: as it was last started)",
    )


def run(args: Namespace) -> int:
    read_site(args.site)
    keyring = Keyring(args.site)
    if args.revoke:
        if not args.names:
            raise InputError("--revoke: names nobody; give the member's name after the site file")
        keyring.revoke(args.names)
    elif args.names:
        address, server_key = keyring.last_served()
        if args.public_address:
            address = "{}:{}".format(*args.public_address)
        if address is None:
            raise InputError(f"{args.site}: no server has been started with it yet; give --public-address")
        for name in args.names:
            keyring.invite(name, address, server_key)
    else:
        for name in sorted(keyring.invited().values()):
            print(name)
    return 0
