"""fmfix receive"""

import sys
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from pathlib import Path

import zmq

from fmfix.car.notes import LastPlan
from fmfix.car.references import Membership, References
from fmfix.car.rover import Rover, RoverOptions
from fmfix.cli import values
from fmfix.cli.groups.files import add_force, add_retention, refuse_inputs_as_outputs, retention_of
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

LEAST_KBPS = 100.0


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("role", choices=ROLES, help="the reference stands at a known place")
    add(
        "--invitation",
        type=Path,
        action="append",
        metavar="FILE",
        help="join the server that wrote this file; of several, the one that serves the car best is used",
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
    add(
        "--downlink-kbps",
        type=between(LEAST_KBPS, 1e7),
        metavar="KBPS",
        help="always take this much of the reference (default: little while the GPS agrees, and else all)",
    )
    add(
        "--wait",
        action="store_true",
        help="wait for a dongle that is missing at the start (default with --invitation or --gps)",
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
    add_retention(parser, "log")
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


@dataclass(frozen=True, slots=True)
class _Joining:
    name: str  # that the server knows this receiver by
    address: str
    keys: Keys | None


def _invited(args: Namespace, path: Path, address: str | None) -> _Joining:
    invitation = read_invitation(path)
    if args.role != "mobile" or args.name not in (None, invitation.name) or args.key or args.server_key:
        raise InputError(
            f'{path}: admits only the mobile "{invitation.name}"; run fmfix receive'
            " mobile with it, and with no --name or keys"
        )
    try:
        return _Joining(invitation.name, address or endpoint(invitation.server), invitation.keys)
    except ArgumentTypeError as error:
        raise InputError(f"{path}: its server {error}") from None


def _joinings(args: Namespace) -> list[_Joining]:
    invitations, servers = args.invitation or [], args.server or []
    if args.role == "mobile" and len(servers) not in (0, len(invitations) or 1):
        raise InputError(
            "--server: a mobile follows one server's clock; name one, or one for each invitation"
        )
    if invitations:
        return list(dict.fromkeys(_invited(args, *pair) for pair in zip_longest(invitations, servers)))
    servers = servers or [endpoint(str(DEFAULT_PORT))]
    return [
        _Joining(args.name or args.role, address, keys)
        for address, keys in zip(servers, _keys(args, len(servers)), strict=True)
    ]


def _check_flags(args: Namespace, computes: bool) -> None:
    if args.role == "reference" and asks_for_readouts(args):
        raise InputError(
            "the reference has no fixes of its own; give the readout's flags to serve, or to a mobile"
        )
    if args.role == "reference" and (args.gps or args.odometer or args.roads or args.lessons):
        raise InputError(
            "--gps, --odometer, --roads and --lessons belong to a mobile; give them to receive mobile"
        )
    if not computes and (args.private or args.log or args.observables or args.downlink_kbps):
        raise InputError(
            "--private, --log, --observables and --downlink-kbps are for a mobile that computes its fixes;"
            " give it --invitation or --uplink-kbps"
        )
    refuse_inputs_as_outputs(
        [*(args.invitation or ()), args.roads, args.key, Path(args.source)],
        [args.output, args.log, args.observables, args.lessons],
        live=True,
    )
    if args.roads:
        check_extract(args.roads)


@contextmanager
def _open_rover(
    args: Namespace, options: Options, memberships: list[Membership], source: object
) -> Iterator[Rover | None]:
    # Unasked, it writes nothing into a pipe, which nobody may be reading.
    shows = args.invitation or args.gps or args.roads or args.odometer or asks_for_readouts(args)
    shows = shows or sys.stdout.isatty()
    if args.role == "reference" or not (shows or options.computes):
        yield None
        return
    retention = retention_of(args, "log")
    with ExitStack() as stack:
        hub = stack.enter_context(open_readouts(args, None, "fmfix", 1.0)) if shows else Hub()
        hub.mark(
            replay=isinstance(source, Recording),
            simulated=args.source.startswith("sim:") or getattr(source, "simulated", False),
        )
        wishes = RoverOptions(
            name=options.name,
            computes=options.computes,
            private=bool(args.invitation) if args.private is None else args.private,
            log_path=args.log,
            replace_log=args.force,
            log_retention=retention,
            watchers=stack.enter_context(open_observables(args, repeatable=False)),
            sensors=stack.enter_context(open_sensors(args, options.name, hub)),
            lessons=partial(lessons_file, args, args.source, one_of_several=len(memberships) > 1),
            references=stack.enter_context(closing(References(memberships))) if options.computes else None,
            downlink_kbps=args.downlink_kbps,
            roads_path=args.roads,
        )
        yield stack.enter_context(closing(Rover(hub, wishes)))


def run(args: Namespace) -> int:
    joinings = _joinings(args)
    computes = args.role == "mobile" and bool(args.invitation or args.uplink_kbps)
    _check_flags(args, computes)
    source = open_stream(args, args.role)
    if isinstance(source, Recording) and source.role not in ("", args.role):
        raise InputError(
            f"{source.path}: is of the {source.role}, so its fixes would be mirrored; name the other"
        )
    options = Options(args.role, joinings[0].name, args.uplink_kbps, args.gain, guard_s(args), computes)
    with ExitStack() as stack:
        stop, context = stack.enter_context(stop_signal()), zmq.Context()
        stack.callback(context.destroy)
        memberships = [
            Membership(
                partial(Link, context, each.address, each.keys, each.name),
                LastPlan(each.keys.public) if each.keys else None,
            )
            for each in joinings
        ]
        links = [each.call() for each in (memberships[:1] if args.role == "mobile" else memberships)]
        rover = stack.enter_context(_open_rover(args, options, memberships, source))
        measure = measure_figures if args.role == "reference" else None
        daemon = stack.enter_context(closing(Daemon(options, links, stop, rover, measure)))
        if isinstance(source, Pipe) and source.live:
            daemon.relay(source)
        elif isinstance(source, Recording | Pipe):
            daemon.play(source)
        else:
            daemon.listen(source, patient=bool(args.wait or args.invitation or args.gps))
    return 0
