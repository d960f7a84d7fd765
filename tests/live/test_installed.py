"""A car that is installed once and left alone."""

import json
import random
import re
import socket
import subprocess
import sys
import time
from contextlib import closing
from xml.etree import ElementTree

import numpy as np
import pytest
from msgspec.structs import replace

from fmfix.files.block_log import LogReader
from fmfix.files.scenario import scenario_text, site_of
from fmfix.files.site import site_text
from fusion.events import GpsReport
from testbed.gps import LiveGps, TcpLine
from testbed.processes import FMFIX, free_port, wait_for
from testbed.two_cities import changes_over_m, heard_at_home, on_the_way
from tests.live.test_car import get
from tests.live.test_gps import lines_from, true_place


@pytest.fixture
def gps_flags(field, stack):
    line = TcpLine()
    stack.enter_context(closing(LiveGps(line, lambda utc_s: true_place(field, utc_s))))
    return "--gps", f"tcp://127.0.0.1:{line.port}"


def invite(field):
    return field.serve(
        "--invite", "car", "--public-address", field.address, "--reference", f"sim:{field.air}"
    )


def has_place(text):
    return re.match(r"\$GNGGA,[\d.]+,\d", text)


def test_twenty_kills_on_a_host_whose_clock_steps_cost_neither_the_gps_nor_a_trip(field, stack, gps_flags):
    plotter = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    plotter.bind(("127.0.0.1", 0))
    lines, rng, trips, waits_s = lines_from(plotter), random.Random(0), field.folder / "trips", []
    trips.mkdir()
    invite(field)
    for start in range(20):
        lines.clear()
        began_s = time.time()
        car = field.start(
            *(sys.executable, "-m", "testbed.stepping", start, "receive", "mobile", *gps_flags),
            *("--invitation", "car.invitation", "--source", f"sim:{field.air}"),
            *(
                "--nmea-udp",
                plotter.getsockname()[1],
                "--log",
                trips / "trip.log",
                "--output",
                trips / "trip.gpx",
            ),
            env={"PYTHONPATH": ":".join(sys.path)},
        )
        passed_s = wait_for(lambda: [at_s for at_s, text in lines if has_place(text)], 15, lambda: car.text)  # noqa: B023
        waits_s.append(passed_s[0] - began_s)
        time.sleep(rng.uniform(0, 2.5))
        assert car.popen.poll() is None and "Traceback" not in car.text, car.text
        car.kill()

    assert max(waits_s) < 5, waits_s
    logs, tracks = sorted(trips.glob("*.log")), sorted(trips.glob("*.gpx"))
    assert len(logs) >= 20 and len(tracks) == 20
    assert sum(any(isinstance(e, GpsReport) and e.lat for e in LogReader(log).events()) for log in logs) >= 20
    assert sum(len(ElementTree.parse(track).findall(".//{*}trkpt")) for track in tracks) >= 20


def test_gpsd_gets_the_gps_from_a_car_without_a_dongle_whichever_of_the_two_starts_again(
    field, stack, program, gps_flags
):
    udp_port, gpsd_port = free_port(), free_port()
    field.serve("--invite", "car", "--public-address", field.address).says("invitation").stop()

    def start_car():
        return field.start(
            *(*FMFIX, "receive", "mobile", "--invitation", "car.invitation", *gps_flags, "--format", "jsonl"),
            *("--source", f"rtl_tcp://127.0.0.1:{free_port()}", "--nmea-udp", udp_port),
        )

    def start_gpsd():
        command = program("gpsd"), "-N", "-n", "-D", 3, "-S", gpsd_port, f"udp://127.0.0.1:{udp_port}"
        return field.start(*command).says("running with effective user")

    def await_places():
        with socket.create_connection(("127.0.0.1", gpsd_port)) as client:
            client.sendall(b'?WATCH={"enable":true,"json":true}\n')
            lines = lines_from(client)
            wait_for(lambda: sum('"lat"' in text for _, text in lines) > 3, 15)

    car, gpsd = start_car(), start_gpsd()
    await_places()
    reason = wait_for(lambda: field.epochs(car))[-1].reason
    assert "link to the server" in reason and "rtl_tcp" in reason
    car.kill()
    start_car()
    await_places()
    gpsd.kill()
    start_gpsd()
    await_places()


def test_the_phones_address_stays_until_it_is_renewed(field, cli, stack):
    port = free_port()
    token = re.search(rf":{port}/([\w-]+)/", cli("phone", "--port", port).out)[1]
    field.serve("--phone", port).says(token)
    assert get(f"http://127.0.0.1:{port}/{token}/")[0] == 200
    renewed = re.search(rf":{port}/([\w-]+)/", cli("phone", "--port", port, "--renew").out)[1]
    assert [get(f"http://127.0.0.1:{port}/{each}/")[0] for each in (token, renewed)] == [404, 200]


def test_systemd_takes_the_unit_of_a_command_with_odd_names(field, cli, refused, program, stack):
    result = cli("service", "serve", field.site, "--log", 'my "100%" $trips.log')
    (unit := field.folder / "fmfix-serve.service").write_text(result.out)
    checked = subprocess.run([program("systemd-analyze"), "verify", unit], capture_output=True, text=True)
    assert (checked.returncode, "fmfix" in checked.stdout + checked.stderr) == (0, False)
    assert r'--log "my \"100%%\" $$trips.log"' in result.out and "Restart=always" in result.out
    assert "no such file" in refused("service", "receive", "mobile", "--invitation", "absent.invitation")


def test_a_car_changes_over_between_two_references_with_a_short_gap(field, stack):
    """The stretch of the 100 km in which it does. The rest of the way is in test_references.py."""
    field.set_scene(on_the_way(changes_over_m() - 350, 30.0))
    flags, addresses = [], [f"127.0.0.1:{free_port()}" for _ in range(2)]
    for city, address in enumerate(addresses):
        (folder := field.folder / str(city)).mkdir()
        scene = replace(heard_at_home(city), start_unix_s=field.scenario.start_unix_s)
        (folder / "site.toml").write_text(site_text(site_of(scene), "simulated"))
        (folder / "air.toml").write_text(scenario_text(scene))
        field.start(
            *(*FMFIX, "serve", folder / "site.toml", "--bind", address, "--public-address", address),
            *("--invite", f"car{city}", "--reference", f"sim:{folder / 'air.toml'}"),
        ).says("invitation")
        flags += ["--invitation", f"car{city}.invitation"]
    car = field.start(
        *FMFIX, "receive", "mobile", *flags, "--source", f"sim:{field.air}", "--format", "jsonl"
    )

    def fixes():
        found = [(at_s, json.loads(text)) for at_s, text in list(car.out) if text.endswith("\n")]
        return [(at_s, fix["link"]["server"]) for at_s, fix in found if fix["status"] == "ok"]

    wait_for(lambda: [server for _, server in fixes()].count(addresses[1]) >= 4, 60, lambda: car.text[-3000:])
    times_s, servers = zip(*fixes(), strict=True)
    assert servers[0] == addresses[0] and np.diff(times_s).max() < 10
    assert all(fix.error_m < 3 * fix.radius95_m + 2 for fix in field.fixes(car))
