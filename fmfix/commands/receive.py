"""fmfix receive"""

from argparse import Namespace
from contextlib import closing

import zmq

from fmfix.files.keys import read_key
from fmfix.options import stop_signal
from fmfix.sources import guard_s, open_stream
from fmfix.values import DEFAULT_PORT, endpoint
from hardware.captures.recording import Recording
from hardware.errors import InputError
from hardware.pipe import Pipe
from receiver.daemon import Daemon, Options
from receiver.link import Keys, Link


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
