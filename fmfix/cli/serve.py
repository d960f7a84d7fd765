"""fmfix serve"""

import logging
import math
import re
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import zmq

from fmfix.cli import values
from fmfix.cli.groups.engine import add_engine, bandpass, engine_settings
from fmfix.cli.groups.files import add_force, refuse_inputs_as_outputs
from fmfix.cli.groups.readouts import add_readouts, open_readouts
from fmfix.cli.groups.stopping import add_seconds, stop_signal
from fmfix.cli.values import hertz
from fmfix.files.block_log import LogWriter, Opening
from fmfix.files.keys import allowed_keys, read_key
from fmfix.files.site import read_site, schedule_of
from fmfix.playback.replaying import fixes_of
from fmfix.readout.sockets import bind
from fusion.engine import Engine, Settings, Tick
from fusion.server.gate import admitting
from fusion.server.router import Server, router
from hardware.captures.sigmf_writer import refuse_to_overwrite
from hardware.errors import InputError
from hardware.tuners.rtl2832 import tuning_rate_hz
from receiver.block import Batch
from receiver.wire import Plan

log = logging.getLogger(__name__)


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("site", type=Path, metavar="SITE", help="the site file")
    add(
        "--bind",
        type=values.endpoint,
        default=str(values.DEFAULT_PORT),
        metavar="ADDRESS",
        help="where to listen for receivers (default 127.0.0.1:5555)",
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
    add("--rate", type=hertz, default=2.4e6, help="the slowest dongle's sample rate (default 2.4M)")
    add("--log", type=Path, metavar="FILE", help="keep what the receivers send, so that it can be replayed")
    add_seconds(parser, "stop after this many seconds")
    add_force(parser)
    add_engine(parser)
    add_readouts(parser)


@contextmanager
def _listening(args: Namespace) -> Iterator[zmq.Socket]:
    local = re.match(r"ipc://|tcp://(127(\.\d+){3}|\[::1\]):", args.bind)
    if bool(args.key) != bool(args.allow) or not (local or args.key or args.insecure):
        raise InputError(
            f"--bind {args.bind}: needs both --key and --allow, with keys from fmfix keygen; "
            "on a network that you trust, give --insecure in their place"
        )
    with ExitStack() as stack:
        context = zmq.Context()
        stack.callback(context.destroy, 0)
        sock = router(context)
        if args.key:
            stack.enter_context(admitting(context, allowed_keys(args.allow)))
            sock.curve_secretkey, sock.curve_server = read_key(args.key, "secret"), True
        bind(sock, "--bind", args.bind)
        yield sock


def _logged(events: Iterator[Batch | Tick], writer: LogWriter) -> Generator[Batch | Tick, None, None]:
    with closing(writer):
        for event in events:
            writer.write(event)
            yield event


def run(args: Namespace) -> int:
    site, band = read_site(args.site), bandpass(args)
    settings = engine_settings(args, site, Settings())
    schedule = schedule_of(args.site, site, tuning_rate_hz(args.rate))
    refuse_inputs_as_outputs([args.site, args.key, *(args.allow or ())], [args.output, args.log])
    if args.log and not args.force:
        refuse_to_overwrite(args.log)
    plan = Plan(
        stations_hz=site.stations_hz,
        centres_hz=schedule.centres_hz,
        dwell_s=schedule.dwell_s,
        if_hz=band.if_hz,
        rate_hz=band.rate_hz,
        sent_s=0.0,
    )
    engine = Engine(site, settings)
    with (
        stop_signal() as stop,
        _listening(args) as sock,
        open_readouts(args, site, "fmfix", settings.timing.interval_s) as hub,
    ):
        log.info("listening on %s", sock.getsockopt_string(zmq.LAST_ENDPOINT))
        until_s = time.monotonic() + (args.seconds or math.inf)
        events = Server(sock, plan, engine.skew_s).events(lambda: stop.is_set() or time.monotonic() > until_s)
        if args.log:
            events = _logged(events, LogWriter(args.log, Opening(site.stations_hz, settings)))
        for fix in fixes_of(engine, events, from_peers=True):
            hub.show(fix)
    return hub.exit_code
