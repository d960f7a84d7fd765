"""fmfix serve"""

import logging
import math
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

import zmq

from fmfix.cli.groups.access import add_access, open_door
from fmfix.cli.groups.children import kept_running
from fmfix.cli.groups.engine import add_engine, bandpass, engine_settings
from fmfix.cli.groups.files import add_force, refuse_inputs_as_outputs
from fmfix.cli.groups.readouts import add_observables, add_readouts, open_observables, open_readouts
from fmfix.cli.groups.stopping import add_seconds, stop_signal
from fmfix.cli.values import between, hertz
from fmfix.files.block_log import LogWriter, Opening
from fmfix.files.site import read_site, schedule_of
from fmfix.playback.replaying import fixes_of
from fmfix.readout.remote import Setting, packed
from fusion.engine import Engine, Settings
from fusion.events import Event
from fusion.server.router import Server
from hardware.captures.sigmf_writer import refuse_to_overwrite
from hardware.source import DEFAULT_RATE_HZ
from hardware.tuners.rtl2832 import tuning_rate_hz
from receiver.block import ROLES
from receiver.wire import Plan

log = logging.getLogger(__name__)


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("site", type=Path, metavar="SITE", help="the site file")
    for role in ROLES:
        add(f"--{role}", metavar="SOURCE", help=f"run the {role} here too, on a source such as rtlsdr:0")
    add("--gain", type=between(-10, 60), metavar="DB", help="a fixed gain for those receivers")
    add("--rate", type=hertz, help="the slowest dongle's sample rate (default 2.4M)")
    add("--log", type=Path, metavar="FILE", help="keep what the receivers send, so that it can be replayed")
    add_seconds(parser, "stop after this many seconds")
    add_force(parser)
    add_access(parser)
    add_engine(parser)
    add_observables(parser)
    add_readouts(parser)


def _logged(events: Iterator[Event], writer: LogWriter) -> Generator[Event, None, None]:
    with closing(writer):
        for event in events:
            writer.write(event)
            yield event


def run(args: Namespace) -> int:
    site, band = read_site(args.site), bandpass(args)
    settings = engine_settings(args, site, Settings())
    schedule = schedule_of(args.site, site, tuning_rate_hz(args.rate or DEFAULT_RATE_HZ))
    refuse_inputs_as_outputs(
        [args.site, args.key, *(args.allow or ())], [args.output, args.log, args.observables]
    )
    if args.log and not args.force:
        refuse_to_overwrite(args.log)
    plan = Plan(
        stations_hz=site.channels_hz,
        centres_hz=schedule.centres_hz,
        dwell_s=schedule.dwell_s,
        if_hz=band.if_hz,
        rate_hz=band.rate_hz,
        sent_s=0.0,
    )
    interval_s = settings.timing.interval_s
    with ExitStack() as stack:
        stop, door = stack.enter_context(stop_signal()), stack.enter_context(open_door(args))
        hub = stack.enter_context(open_readouts(args, site, "fmfix", interval_s))
        watchers = stack.enter_context(open_observables(args, repeatable=False))
        engine = Engine(site, settings, watchers, from_peers=True)
        log.info("listening on %s", door.socket.getsockopt_string(zmq.LAST_ENDPOINT))
        tuning = [
            f"--{flag}={value}" for flag in ("rate", "gain") if (value := getattr(args, flag)) is not None
        ]
        for role in ROLES:
            if source := getattr(args, role):
                command = ["receive", role, f"--source={source}", *door.own_flags, *tuning]
                stack.enter_context(kept_running(f"--{role}", command, stop.set))
        until_s = time.monotonic() + (args.seconds or math.inf)
        server = Server(door.socket, plan, engine.skew_s, door.invited, packed(Setting(site, interval_s)))
        events = server.events(lambda: stop.is_set() or time.monotonic() > until_s)
        if args.log:
            events = _logged(events, LogWriter(args.log, Opening(site.channels_hz, settings)))
        for fix in fixes_of(engine, events):
            server.send_fix(fix.mobile, partial(packed, fix))
            hub.show(fix)
    return hub.exit_code
