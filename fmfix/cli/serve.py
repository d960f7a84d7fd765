"""fmfix serve"""

import logging
import math
import time
from argparse import ArgumentParser, Namespace
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import zmq

from fmfix.car.notes import Setting, is_whole, packed, unpacked
from fmfix.cli.groups.access import add_access, open_door
from fmfix.cli.groups.engine import add_engine, bandpass, engine_settings
from fmfix.cli.groups.files import add_force, add_retention, refuse_inputs_as_outputs, retention_of
from fmfix.cli.groups.processes import add_seconds, kept_running, stop_signal
from fmfix.cli.groups.readouts import add_observables, add_readouts, open_observables, open_readouts
from fmfix.cli.groups.sensors import add_sensors, lessons_file, open_sensors, roads_of
from fmfix.cli.groups.source import is_simulated
from fmfix.cli.values import between, hertz
from fmfix.files.archive import ArchiveWriter
from fmfix.files.block_log import LogWriter, Opening, logged
from fmfix.files.site import read_site, schedule_of
from fmfix.playback.replaying import fixes_of, preceded
from fmfix.readout.output import Hub
from fusion.engine import DEFAULT_MOBILE, Engine, Settings
from fusion.fix import Fix, utc_of
from fusion.navigation.navigation import Navigation
from fusion.server.router import Server, Service
from fusion.server.steering import Offer
from fusion.site import Geometry, Site
from fusion.spoofing.monitor import GpsMonitor
from hardware.errors import InputError
from hardware.source import DEFAULT_RATE_HZ
from hardware.tuners.rtl2832 import tuning_rate_hz
from receiver.block import ROLES
from receiver.coding.rate_control import DEFAULT_KBPS
from receiver.wire import MOST_CODED_KBPS, Plan

log = logging.getLogger(__name__)


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("site", type=Path, metavar="SITE", help="the site file")
    for role in ROLES:
        add(f"--{role}", metavar="SOURCE", help=f"run the {role} here too, on a source such as rtlsdr:0")
    add("--gain", type=between(-10, 60), metavar="DB", help="a fixed gain for those receivers")
    add("--rate", type=hertz, help="the slowest dongle's sample rate (default 2.4M)")
    add("--log", type=Path, metavar="FILE", help="keep what the receivers send, so that it can be replayed")
    add("--archive", type=Path, metavar="DIR", help="keep the coded reference there, in hourly files")
    add_retention(parser, "log")
    add_retention(parser, "archive")
    add(
        "--reference-kbps",
        type=between(100, MOST_CODED_KBPS),
        default=DEFAULT_KBPS,
        metavar="KBPS",
        help="the rate of the coded reference, to each car and in the archive (default 2000)",
    )
    add_seconds(parser, "stop after this many seconds")
    add_force(parser)
    add_access(parser)
    add_engine(parser)
    add_observables(parser)
    add_sensors(parser)
    add_readouts(parser)


def _show_cars_fix(hub: Hub, site: Site, mobile: str, body: bytes) -> None:
    """A car speaks only for itself, and what is no whole fix of this site would break the readouts."""
    fix = unpacked(body, Fix)
    if fix and is_whole(fix, site):
        hub.show(replace(fix, mobile=mobile))


def run(args: Namespace) -> int:
    simulated = any(is_simulated(source) for source in (args.reference, args.mobile) if source)
    site, band = read_site(args.site), bandpass(args)
    if simulated:
        site = site.exact()
    settings = engine_settings(args, site, Settings())
    schedule = schedule_of(args.site, site, tuning_rate_hz(args.rate or DEFAULT_RATE_HZ))
    refuse_inputs_as_outputs(
        [args.site, args.roads, args.key, *(args.allow or ())],
        [args.output, args.log, args.observables, args.lessons],
        live=True,
    )
    plan = Plan(
        stations_hz=site.channels_hz,
        centres_hz=schedule.centres_hz,
        dwell_s=schedule.dwell_s,
        if_hz=band.if_hz,
        rate_hz=band.rate_hz,
        sent_s=0.0,
        masts=tuple(Geometry(site).masts.tolist()),
    )
    retention, log_retention = retention_of(args, "archive"), retention_of(args, "log")
    offer = Offer(
        args.reference_kbps,
        always_coded=bool(args.archive or args.public_address),
        hops_by_utc=bool(args.archive or args.log),
        logs=bool(args.log),
    )
    if (args.gps or args.odometer or args.lessons) and not args.mobile:
        raise InputError(
            "--gps, --odometer and --lessons belong to a mobile on this computer; add --mobile SOURCE,"
            " or give them to receive mobile"
        )
    lessons = lessons_file(args, args.mobile, site) if args.mobile else None
    earlier = lessons.read() if lessons else None
    interval_s, roads = settings.timing.interval_s, roads_of(args, site)
    with ExitStack() as stack:
        stop, door = stack.enter_context(stop_signal()), stack.enter_context(open_door(args))
        hub = stack.enter_context(open_readouts(args, site, "fmfix", interval_s))
        hub.mark(simulated=simulated)
        hub.learn_roads(roads)
        watchers = stack.enter_context(open_observables(args, repeatable=False))
        sensors = stack.enter_context(open_sensors(args, DEFAULT_MOBILE, hub))
        navigation, keep = Navigation(GpsMonitor(DEFAULT_MOBILE), roads), lessons.write if lessons else None
        engine = Engine(site, settings, watchers, from_peers=True, navigation=navigation, keep_lessons=keep)
        archive = args.archive and stack.enter_context(closing(ArchiveWriter(args.archive, retention)))
        writer = args.log and stack.enter_context(
            closing(
                LogWriter(args.log, Opening(site.channels_hz, settings, simulated), args.force, log_retention)
            )
        )
        log.info("listening on %s", door.socket.getsockopt_string(zmq.LAST_ENDPOINT))
        tuning = [
            f"--{flag}={value}" for flag in ("rate", "gain") if (value := getattr(args, flag)) is not None
        ]
        if args.gps:
            tuning.append("--wait")
        for role in ROLES:
            if source := getattr(args, role):
                command = ["receive", role, f"--source={source}", *door.own_flags, *tuning]
                stack.enter_context(kept_running(f"--{role}", command, stop.set))
        until_s = time.monotonic() + (args.seconds or math.inf)
        service = Service(
            plan=plan,
            offer=offer,
            setting=packed(Setting(site, interval_s, settings)),
            invited=door.invited,
            skew_s=engine.skew_s,
            archive_visit=archive.write if archive else lambda visit: None,
            show_fix=partial(_show_cars_fix, hub, site),
        )
        server = Server(door.socket, service)
        events = server.events(lambda: stop.is_set() or time.monotonic() > until_s)
        events = preceded([earlier] if earlier else [], sensors.among(events, DEFAULT_MOBILE))
        for fix in fixes_of(engine, logged(events, writer)):
            utc_s = utc_of(fix) if fix.status == "ok" else None
            server.send_fix(fix.mobile, partial(packed, fix), utc_s)
            hub.show(fix)
    return hub.exit_code
