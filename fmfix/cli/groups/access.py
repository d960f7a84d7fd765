"""Flags that say where a server listens, and whom it admits."""

import logging
import math
import re
import socket
import tempfile
import time
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import zmq

from fmfix.cli import values
from fmfix.files.keys import Keyring, allowed_keys, key_paths, public_text, read_key, write_keys
from fmfix.readout.sockets import bind
from fusion.server.gate import admitting
from fusion.server.router import router
from hardware.errors import InputError

log = logging.getLogger(__name__)

REFUSALS_S = 60.0  # between two lines about one revoked member, or about all strangers


def invited_name(text: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,63}", text):
        raise ArgumentTypeError(f"{text!r} also names a file; use up to 64 letters, digits and hyphens")
    return text


def add_access(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("who may connect").add_argument
    add(
        "--invite",
        type=invited_name,
        action="append",
        metavar="NAME",
        help="write NAME.invitation, with which that mobile can join",
    )
    add(
        "--public-address",
        type=values.host_port,
        metavar="HOST[:PORT]",
        help="where invited mobiles reach this server (default port 5555)",
    )
    add(
        "--bind",
        type=values.endpoint,
        metavar="ADDRESS",
        help="where to listen (default 127.0.0.1:5555, or every address on the port of --public-address)",
    )
    add("--key", type=Path, metavar="FILE", help="the server's .key_secret")
    add(
        "--allow",
        type=Path,
        nargs="+",
        action="extend",
        metavar="FILE",
        help="the .key files of the receivers to admit, or folders of them",
    )
    add("--insecure", action="store_true", help="listen beyond loopback without keys")


@dataclass(frozen=True, slots=True)
class Door:
    socket: zmq.Socket
    invited: Callable[[], dict[bytes, str]]
    own_flags: list[str]  # with which a receiver on this host gets in


def _address(args: Namespace) -> str:
    if args.invite and not args.public_address:
        raise InputError(
            "--invite: needs --public-address, with the name or address by which the mobile reaches this host"
        )
    if args.public_address:
        host, port = args.public_address
        # A name may stand for an address of either kind, and an IPv6 socket takes both.
        both = "[" in host or (not re.fullmatch(r"[\d.]+", host) and socket.has_dualstack_ipv6())
        return args.bind or f"tcp://{'[::]' if both else '0.0.0.0'}:{port}"
    address = args.bind or values.endpoint(str(values.DEFAULT_PORT))
    local = re.match(r"ipc://|tcp://(127(\.\d+){3}|\[::1\]):", address)
    if bool(args.key) != bool(args.allow) or not (local or args.key or args.insecure):
        raise InputError(
            f"--bind {address}: needs --invite, or both --key and --allow with keys from fmfix keygen; "
            "on a network that you trust, give --insecure in their place"
        )
    return address


def _refusal_logger(keyring: Keyring) -> Callable[[bytes, str], None]:
    logged_s: dict[str | None, float] = {}

    def refused(key: bytes, address: str) -> None:
        name = keyring.revoked().get(key)
        if time.monotonic() - logged_s.get(name, -math.inf) > REFUSALS_S:
            logged_s[name] = time.monotonic()
            who = f'the revoked invitation of "{name}"' if name else "a key that is not invited"
            log.warning("refused %s, from %s", who, address)

    return refused


@contextmanager
def open_door(args: Namespace) -> Iterator[Door]:
    address, keyring, flags = _address(args), Keyring(args.site), []
    invited = keyring.invited if args.public_address else dict
    with ExitStack() as stack:
        context = zmq.Context()
        stack.callback(context.destroy, 0)
        sock = router(context)
        if args.key or args.public_address:
            secret = read_key(args.key, "secret") if args.key else keyring.server_key()
            allowed = allowed_keys(args.allow) if args.allow else set()
            if args.reference or args.mobile:
                folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fmfix-")))
                write_keys(folder / "own")
                (server_path := folder / "server.key").write_text(
                    public_text(zmq.curve_public(secret).decode())
                )
                allowed.add(read_key(own_path := key_paths(folder / "own")[1], "public"))
                flags = ["--key", str(own_path), "--server-key", str(server_path)]
            stack.enter_context(admitting(context, allowed, invited, _refusal_logger(keyring)))
            sock.curve_secretkey, sock.curve_server = secret, True
        bind(sock, "--bind", address)
        if args.public_address:
            public_address, public_key = "{}:{}".format(*args.public_address), zmq.curve_public(secret)
            keyring.note_served(public_address, public_key)
            for name in args.invite or ():
                keyring.invite(name, public_address, public_key)
        own = (
            sock.getsockopt_string(zmq.LAST_ENDPOINT)
            .replace("//0.0.0.0", "//127.0.0.1")
            .replace("[::]", "127.0.0.1")
        )
        yield Door(sock, invited, ["--server", own, *flags])
