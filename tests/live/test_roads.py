"""A car with a road map and a stand-in for an ELM327 adapter."""

import json
import socket
import time
from contextlib import closing

import numpy as np
import pynmea2
import pytest

from fmfix.cli.groups.sensors import odometer_source
from fmfix.files.osm import osm_text
from fmfix.files.scenario import site_of, town
from fmfix.files.truth import distance_m
from fmfix.sensors.clock import FixClock
from fmfix.sensors.elm327 import Elm327
from fmfix.simulator.streets import made_up_streets, on_roads
from fusion.navigation.roads import road_map
from fusion.site import Ground
from hardware.sim.route import Route
from testbed.gps import LiveGps, TcpLine
from testbed.obd import Adapter
from testbed.processes import wait_for
from tests.live.test_gps import await_state, lines_from, true_place


def test_an_adapter_on_a_serial_port_gives_speeds_and_is_named_while_it_gives_none(tmp_path, stack):
    adapter = stack.enter_context(closing(Adapter(lambda utc_s: 72, tmp_path / "rfcomm0")))
    feed = stack.enter_context(closing(Elm327(odometer_source(adapter.source), "car", FixClock())))
    reports = []

    def until(condition):
        wait_for(lambda: reports.extend(feed.new_reports()) or (reports and condition(reports[-1])), 10)

    until(lambda report: report.speed_m_s == pytest.approx(20))
    adapter.speed_km_h = lambda utc_s: None
    until(lambda report: "ignition" in report.trouble)
    adapter.speed_km_h = lambda utc_s: 18
    until(lambda report: report.speed_m_s == pytest.approx(5))
    assert {command for command in adapter.commands if not command.startswith("AT")} == {"010D"}


def test_nmea_gives_a_place_every_second_through_jamming_and_a_cut_link(field, stack, cli):
    scene = town(moving=False)
    ways, streets = made_up_streets(scene.mobile.lat, scene.mobile.lon, 0), field.folder / "streets.osm"
    streets.write_text(osm_text(ways, "simulated"))
    field.set_scene(on_roads(scene, road_map(ways, Ground(site_of(scene).reference, 0.0)), 120, "streets"))
    route, zero_s, line = Route(field.scenario.mobile), field.scenario.start_unix_s, TcpLine()
    adapter = stack.enter_context(
        closing(Adapter(lambda at_s: 3.67 * np.hypot(*route.velocity_m_s(at_s - zero_s))))
    )
    gps = stack.enter_context(closing(LiveGps(line, lambda utc_s: true_place(field, utc_s))))
    plotter = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    plotter.bind(("127.0.0.1", 0))
    lines, log = lines_from(plotter), field.folder / "log"
    server = field.serve(
        "--invite", "car", "--public-address", field.address, "--reference", f"sim:{field.air}"
    )
    car = field.receive(
        "mobile",
        *("--invitation", field.folder / "car.invitation", "--gps", f"tcp://127.0.0.1:{line.port}"),
        *("--roads", streets, "--odometer", adapter.source, "--log", log),
        *("--nmea-udp", plotter.getsockname()[1], "--format", "jsonl"),
    )

    await_state(field, car, "agrees", 7)
    from_s, gps.shown = time.time(), lambda utc_s: None
    await_state(field, car, "lost", 3)
    server.kill()
    wait_for(lambda: field.fixes(car)[-1].coasting_s > 8, 15, lambda: car.text[-1500:])
    car.stop()

    ggas = [
        (at_s, pynmea2.parse(text, check=True)) for at_s, text in lines if "GGA" in text and at_s > from_s - 1
    ]
    assert all(gga.gps_qual for _, gga in ggas) and ggas[-1][1].gps_qual == 6
    assert np.diff([at_s for at_s, _ in ggas]).max() < 2 and len(ggas) >= ggas[-1][0] - ggas[0][0]
    last = field.fixes(car)[-1]
    assert last.road and not last.checked and last.error_m < last.radius95_m
    assert distance_m((ggas[-1][1].latitude, ggas[-1][1].longitude), (last.lat, last.lon)) < 20
    replayed = cli("replay", field.site, log, "--roads", streets, "--format", "jsonl").out.splitlines()
    assert json.loads(replayed[-1])["coasting_s"] == last.coasting_s
