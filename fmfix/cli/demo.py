"""fmfix demo: a server and two daemons as processes of their own, on simulated air."""

import logging
import math
import tempfile
import time
from argparse import ArgumentParser, Namespace
from contextlib import ExitStack, closing
from pathlib import Path

import msgspec

from fmfix.cli.groups.files import refuse_inputs_as_outputs
from fmfix.cli.groups.lists import add_scene, with_listed
from fmfix.cli.groups.processes import Child, add_seconds, stop_signal
from fmfix.cli.groups.readouts import add_readouts, open_readouts
from fmfix.cli.groups.sensors import add_odometer, add_roads, roads_of
from fmfix.files.scenario import (
    driving,
    hunting,
    on_ground,
    read_scenario,
    scenario_of,
    scenario_text,
    site_of,
    town,
    with_checking_masts,
)
from fmfix.files.site import read_site, site_text
from fmfix.readout.output import Hub
from fmfix.sensors.clock import FixClock
from fmfix.sensors.elm327 import Elm327
from fmfix.sensors.gps_lines import GpsLine
from fmfix.simulator.pair import truth_of
from fmfix.simulator.sensors import simulated_reports, simulated_speeds
from fmfix.simulator.streets import made_up_streets, on_roads
from fusion.engine import DEFAULT_MOBILE
from fusion.fix import Fix, utc_of
from fusion.navigation.navigation import Navigation
from fusion.navigation.roads import RoadMap, road_map
from fusion.site import Ground
from fusion.spoofing.monitor import GpsMonitor
from hardware.errors import InputError
from hardware.sim.scenario import Scenario, Tunnel
from receiver.block import ROLES

log = logging.getLogger(__name__)

START_S = 30.0  # for the processes to start, on the slowest host
HUNT_S = 120.0
GPS_S = 60.0
MAP_S = 600.0  # long enough to find the page, and to look around on it
TUNNEL_S = 10.0  # while the GPS is jammed
SPOOFED_M = 900 + 500j  # east and north
# How far off the GPS is, or None while it is jammed. After a lie it takes 20 s to earn its way back.
THIRDS = (0j, None, SPOOFED_M, SPOOFED_M, 0j, 0j)
LISTENING = "listening on "


def add_flags(parser: ArgumentParser) -> None:
    add_seconds(
        parser, "how many seconds to run for (default 10, 60 with --gps, 120 for a hunt, 600 with a map)"
    )
    parser.add_argument(
        "--find", action="store_true", help="hide a transmitter, and drive round it to find it"
    )
    parser.add_argument(
        "--gps",
        action="store_true",
        help="drive on streets and through a tunnel, with a GPS that is sound, then jammed, then spoofed",
    )
    add_scene(parser, "open")
    add_roads(parser)
    add_odometer(parser)
    add_readouts(parser)


def _failure(child: Child) -> InputError:
    return InputError(f"a process of the demo has stopped: {child.last_remark}")


def _address(server: Child) -> str:
    if line := next((line for line in server.remarks() if line.startswith(LISTENING)), None):
        return line.removeprefix(LISTENING)
    raise _failure(server)


class _TroubledGps:
    """It is sound, jammed and spoofed for a third each of the first minute, or of a shorter drive."""

    def __init__(self, scenario: Scenario, seconds: float, hub: Hub, monitor: GpsMonitor) -> None:
        self._hub = hub
        self._monitor = monitor
        self._zero_s, self._third_s = scenario.start_unix_s, min(seconds, GPS_S) / 3
        self._began_s = math.inf  # when the first signals were measured
        self._reports = simulated_reports(scenario, seconds + 2 * START_S, self._trouble)
        self._reported_s = -math.inf

    def _trouble(self, at_s: float, true_m: complex) -> complex | None:
        third = int(max(0.0, at_s - self._began_s) // self._third_s) % len(THIRDS)
        return None if (off_m := THIRDS[third]) is None else true_m + off_m

    def judged(self, fix: Fix) -> Fix:
        utc_s = utc_of(fix) or self._zero_s
        if fix.stations:
            self._began_s = min(self._began_s, utc_s - self._zero_s)
        while self._reported_s + 1 <= utc_s and (report := next(self._reports, None)):
            self._reported_s = report.utc_s
            self._monitor.add_report(report)
            self._hub.show_gps(GpsLine(report=report))
        return self._monitor.judged(fix)


def _with_roads(args: Namespace, scenario: Scenario) -> tuple[Scenario, RoadMap | None]:
    """A scenario and a hunt keep their own way."""
    roads, mobile = roads_of(args, site_of(scenario)), scenario.mobile
    if args.scenario or args.find or not (roads or args.gps):
        return scenario, roads
    roads = roads or road_map(
        made_up_streets(mobile.lat, mobile.lon, 0), Ground(site_of(scenario).reference, 0.0)
    )
    scenario = on_roads(scenario, roads, args.seconds + START_S, str(args.roads))
    if args.gps and args.seconds >= GPS_S:
        starts_s = range(round(GPS_S / 2), round(args.seconds), round(2 * GPS_S))
        tunnels = tuple(Tunnel(from_s=from_s, to_s=from_s + TUNNEL_S) for from_s in starts_s)
        scenario = msgspec.structs.replace(scenario, tunnel=tunnels)
    return scenario, roads


def run(args: Namespace) -> int:
    scenario = read_scenario(args.scenario) if args.scenario else town(moving=True)
    if args.gps and not args.scenario:
        scenario = with_checking_masts(scenario)
    if args.site:
        scenario = driving(scenario_of(read_site(args.site), 0, echoes=True))
    scenario = hunting(scenario) if args.find else scenario
    has_map = args.web or args.phone is not None
    args.seconds = args.seconds or (
        MAP_S if has_map else HUNT_S if args.find else GPS_S if args.gps else 10.0
    )
    if args.ground or not args.scenario:
        scenario = on_ground(scenario, args.ground or "open")
    scenario, roads = _with_roads(args, scenario)
    scenario = msgspec.structs.replace(with_listed(args, scenario), start_unix_s=time.time())
    refuse_inputs_as_outputs([args.scenario, args.site, args.list, args.roads], [args.output])
    site, truth = site_of(scenario), truth_of(scenario, args.seconds + START_S)
    log.info(
        "simulated air: %d stations, two dongles with their own crystals, and a server", len(site.stations)
    )
    with ExitStack() as stack:
        stop = stack.enter_context(stop_signal())
        hub = stack.enter_context(open_readouts(args, site, "fmfix demo (simulated)", 1.0, truth=True))
        hub.mark(simulated=True, made_up_roads=not args.roads)
        hub.learn_roads(roads)
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fmfix-demo-")))
        (folder / "site.toml").write_text(site_text(site, "simulated"), "utf-8")
        (folder / "air.toml").write_text(scenario_text(scenario), "utf-8")
        server = stack.enter_context(
            closing(
                Child(
                    "serve",
                    str(folder / "site.toml"),
                    "--bind",
                    "127.0.0.1:0",
                    "--format",
                    "jsonl",
                    "--rate",
                    str(scenario.rate_hz),
                )
            )
        )
        source = "--server", _address(server), "--source", f"sim:{folder / 'air.toml'}"
        children = [
            server,
            *(stack.enter_context(closing(Child("receive", role, *source))) for role in ROLES),
        ]
        for child in children:
            child.drain()
        until_s, begun = time.monotonic() + START_S, False
        navigation = Navigation(monitor := GpsMonitor(), roads)
        gps = _TroubledGps(scenario, args.seconds, hub, monitor) if args.gps else None
        adapter = args.odometer and stack.enter_context(
            closing(Elm327(args.odometer, DEFAULT_MOBILE, FixClock()))
        )
        for speed in simulated_speeds(scenario, args.seconds + 2 * START_S) if roads and not adapter else ():
            monitor.add_speed(speed)
        for line in server.output:
            fix = msgspec.json.decode(line, type=Fix)
            if not begun and fix.stations:
                until_s, begun = time.monotonic() + args.seconds - 1.5, True
            for speed in adapter.new_reports() if adapter else ():
                monitor.add_speed(speed)
            for navigated in navigation.navigated([gps.judged(fix) if gps else fix]):
                hub.show(truth.scored(navigated))
            late = time.monotonic() > until_s + (3 if hub.exit_code else 0)
            if stop.is_set() or late or any(child.process.poll() is not None for child in children):
                break
        for child in children:
            if child.process.poll() is not None:
                raise _failure(child)
    return hub.exit_code
