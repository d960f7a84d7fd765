"""fmfix receive"""

import logging
import sys
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

import zmq

from fmfix.car.notes import LastPlan
from fmfix.car.rover import Rover, RoverOptions
from fmfix.cli import values
from fmfix.cli.groups.files import add_force, refuse_inputs_as_outputs
from fmfix.cli.groups.processes import stop_signal
from fmfix.cli.groups.readouts import (
    add_observables,
    add_readouts,
    asks_for_readouts,
    open_observables,
    open_readouts,
)
from fmfix.cli.groups.sensors import add_sensors, lessons_file, open_sensors
from fmfix.cli.groups.source import add_source, guard_s, open_stream
from fmfix.cli.values import DEFAULT_PORT, between, endpoint
from fmfix.files.keys import read_invitation, read_key
from fmfix.files.osm import check_extract
from fmfix.readout.output import Hub
from fusion.correlation.reception import measure_figures
from hardware.captures.recording import Recording
from hardware.errors import InputError
from hardware.pipe import Pipe
from receiver.block import ROLES
from receiver.daemon import Daemon, Options
from receiver.link import Keys, Link

log = logging.getLogger(__name__)


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("role", choices=ROLES, help="the reference stands at a known place")
    add(
        "--invitation",
        type=Path,
        metavar="FILE",
        help="join the server that wrote this file, as the mobile that it names",
    )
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
        help="send at most so many kilobits a second: a mobile computes its own fixes, a reference codes",
    )
    add("--key", type=Path, metavar="FILE", help="this receiver's .key_secret")
    add(
        "--server-key",
        type=Path,
        action="append",
        metavar="FILE",
        help="the .key of each server, or one for all",
    )
    add(
        "--private",
        action=BooleanOptionalAction,
        help="tell the server nothing of where you are (default with --invitation), or share that",
    )
    add("--log", type=Path, metavar="FILE", help="keep both signals, to replay them")
    add_force(parser)
    add_observables(parser)
    add_source(parser, piped=True)
    add_sensors(parser)
    add_readouts(parser)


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


def _joining(args: Namespace) -> tuple[str, list[str], list[Keys | None]]:
    """This receiver's name, its servers, and the keys for each."""
    if not args.invitation:
        servers = args.server or [endpoint(str(DEFAULT_PORT))]
        return args.name or args.role, servers, _keys(args, len(servers))
    invitation = read_invitation(args.invitation)
    if args.role != "mobile" or args.name not in (None, invitation.name) or args.key or args.server_key:
        raise InputError(
            f'{args.invitation}: admits only the mobile "{invitation.name}"; run fmfix receive'
            " mobile with it, and with no --name or keys"
        )
    try:
        return invitation.name, args.server or [endpoint(invitation.server)], [invitation.keys]
    except ArgumentTypeError as error:
        raise InputError(f"{args.invitation}: its server {error}") from None


def run(args: Namespace) -> int:
    name, servers, keys = _joining(args)
    if args.role == "mobile" and len(servers) > 1:
        raise InputError("--server: a mobile follows one server's clock; name one")
    if args.role == "reference" and asks_for_readouts(args):
        raise InputError(
            "the reference has no fixes of its own; give the readout's flags to serve, or to a mobile"
        )
    if args.role == "reference" and (args.gps or args.odometer or args.roads or args.lessons):
        raise InputError(
            "--gps, --odometer, --roads and --lessons belong to a mobile; give them to receive mobile"
        )
    computes = args.role == "mobile" and bool(args.invitation or args.uplink_kbps)
    if not computes and (args.private or args.log or args.observables):
        raise InputError(
            "--private, --log and --observables are for a mobile that computes its own fixes; give it"
            " --invitation or --uplink-kbps"
        )
    source = open_stream(args, args.role)
    if isinstance(source, Recording) and source.role not in ("", args.role):
        raise InputError(
            f"{source.path}: is of the {source.role}, so its fixes would be mirrored; name the other"
        )
    refuse_inputs_as_outputs(
        [args.invitation, args.roads, args.key, Path(args.source)],
        [args.output, args.log, args.observables, args.lessons],
        live=True,
    )
    if args.roads:
        check_extract(args.roads)
    private = bool(args.invitation) if args.private is None else args.private
    options = Options(args.role, name, args.uplink_kbps, args.gain, guard_s(args), computes)
    with ExitStack() as stack:
        stop, context, rover = stack.enter_context(stop_signal()), zmq.Context(), None
        stack.callback(context.destroy)
        links = [Link(context, address, key) for address, key in zip(servers, keys, strict=True)]
        # Unasked, it writes nothing into a pipe, which nobody may be reading.
        shows = (
            args.invitation
            or args.gps
            or args.roads
            or args.odometer
            or asks_for_readouts(args)
            or sys.stdout.isatty()
        )
        if args.role == "mobile" and (shows or computes):
            hub = stack.enter_context(open_readouts(args, None, "fmfix", 1.0)) if shows else Hub()
            recorded = isinstance(source, Recording)
            hub.mark(
                replay=recorded,
                simulated=args.source.startswith("sim:") or getattr(source, "simulated", False),
            )
            watchers = stack.enter_context(open_observables(args, repeatable=False))
            sensors = stack.enter_context(open_sensors(args, name, hub))
            memory = LastPlan(keys[0].public) if computes and keys[0] else None
            lessons = partial(lessons_file, args, args.source)
            wishes = RoverOptions(
                name, computes, private, args.log, args.force, watchers, sensors, lessons, memory, args.roads
            )
            rover = stack.enter_context(closing(Rover(hub, wishes)))
        measure = measure_figures if args.role == "reference" else None
        daemon = stack.enter_context(closing(Daemon(options, links, stop, rover, measure)))
        if isinstance(source, Pipe) and source.live:
            daemon.relay(source)
        elif isinstance(source, Recording | Pipe):
            daemon.play(source)
        else:
            daemon.listen(source)
    return 0
