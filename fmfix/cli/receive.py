"""fmfix receive"""

from argparse import ArgumentParser, Namespace
from contextlib import closing
from pathlib import Path

import zmq

from fmfix.cli import values
from fmfix.cli.groups.source import add_source, guard_s, open_stream
from fmfix.cli.groups.stopping import stop_signal
from fmfix.cli.values import DEFAULT_PORT, between, endpoint
from fmfix.files.keys import read_key
from hardware.captures.recording import Recording
from hardware.errors import InputError
from hardware.pipe import Pipe
from receiver.daemon import Daemon, Options
from receiver.link import Keys, Link


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("role", choices=("reference", "mobile"), help="the reference stands at a known place")
    add(
        "--server",
        type=values.endpoint,
        action="append",
        metavar="ADDRESS",
        help="the server (default 127.0.0.1:5555); a reference may name several",
    )
    add("--name", type=values.name, help="this receiver's name (default: its role)")
    add(
        "--uplink-kbps",
        type=between(100, 1e7),
        metavar="KBPS",
        help="send no more than this many kilobits a second",
    )
    add("--key", type=Path, metavar="FILE", help="this receiver's .key_secret")
    add(
        "--server-key",
        type=Path,
        action="append",
        metavar="FILE",
        help="the .key of each server, or one for all",
    )
    add_source(parser)


def _keys(args: Namespace, servers: int) -> list[Keys | None]:
    if not (args.key or args.server_key):
        return [None] * servers
    if not args.key or len(args.server_key or ()) not in (1, servers):
        raise InputError(
            "--key and --server-key go together; give this receiver's .key_secret and each server's .key"
        )
    public, secret = read_key(args.key, "public"), read_key(args.key, "secret")
    return [
        Keys(public, secret, read_key(args.server_key[k % len(args.server_key)], "public"))
        for k in range(servers)
    ]


def run(args: Namespace) -> int:
    servers = args.server or [endpoint(str(DEFAULT_PORT))]
    if args.role == "mobile" and len(servers) > 1:
        raise InputError("--server: a mobile follows one server's clock; name one")
    keys, source = _keys(args, len(servers)), open_stream(args, args.role)
    options = Options(args.role, args.name or args.role, args.uplink_kbps, args.gain, guard_s(args))
    context = zmq.Context()
    try:
        links = [Link(context, address, key) for address, key in zip(servers, keys, strict=True)]
        with stop_signal() as stop, closing(Daemon(options, links, stop)) as daemon:
            if isinstance(source, Pipe) and source.live:
                daemon.relay(source)
            elif isinstance(source, Recording | Pipe):
                daemon.play(source)
            else:
                daemon.listen(source)
    finally:
        context.destroy()
    return 0
