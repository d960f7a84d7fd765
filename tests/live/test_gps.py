"""A live GPS: through a real gpsd, on a serial port that is unplugged, and over the network."""

import json
import socket
import threading
import time
from contextlib import closing, suppress

import numpy as np
import pynmea2
import pytest

from fmfix.cli.groups.sensors import gps_source
from fmfix.files.truth import distance_m
from fmfix.sensors.clock import FixClock
from fmfix.sensors.gps_feed import GpsFeed
from testbed.gps import LiveGps, SerialLine, TcpLine, nmea_text
from testbed.processes import free_port, wait_for


def true_place(field, utc_s, north_deg=0.0):
    truth = field.truth
    return float(np.interp(utc_s, truth.times_s, truth.lats)) + north_deg, float(
        np.interp(utc_s, truth.times_s, truth.lons)
    )


def start_gpsd(field, program, nmea_port):
    port = free_port()
    command = (program("gpsd"), "-N", "-n", "-b", "-D", 3, "-S", port, f"tcp://127.0.0.1:{nmea_port}")
    field.start(*command).says("running with effective user")
    return port


def lines_from(sock):
    """A list that fills with each line and the time at which it came."""
    lines = []

    def read():
        with suppress(OSError):
            while data := sock.recv(1 << 16):
                lines.extend((time.time(), line) for line in data.decode().splitlines())

    threading.Thread(target=read, daemon=True).start()
    return lines


def await_state(field, process, state, count=1):
    since_s = time.time()
    wait_for(
        lambda: sum(fix.gps.state == state for fix in field.fixes(process, since_s)) >= count,
        40,
        lambda: process.text[-1500:],
    )


def test_one_gpsd_feeds_fmfix_and_another_reads_it_through_jamming_and_a_leap(field, program, stack, cli):
    line, nmea_port, log = TcpLine(), free_port(), field.folder / "log"
    gps = stack.enter_context(closing(LiveGps(line, lambda utc_s: true_place(field, utc_s))))
    source = f"gpsd://127.0.0.1:{start_gpsd(field, program, line.port)}"
    server = field.serve(
        "--mobile", f"sim:{field.air}", "--gps", source, "--nmea-tcp", nmea_port, "--log", log
    )
    field.receive("reference")
    client = stack.enter_context(
        socket.create_connection(("127.0.0.1", start_gpsd(field, program, nmea_port)))
    )
    client.sendall(b'?WATCH={"enable":true,"json":true}\n')
    lines = lines_from(client)

    await_state(field, server, "agrees", 4)
    from_s, gps.shown = time.time(), lambda utc_s: None
    await_state(field, server, "lost", 3)
    gps.shown = lambda utc_s: true_place(field, utc_s)
    await_state(field, server, "agrees", 3)
    gps.shown = lambda utc_s: true_place(field, utc_s, north_deg=0.02)
    await_state(field, server, "suspect", 3)
    server.stop()

    reports = [
        (at_s, json.loads(text))
        for at_s, text in lines
        if '"TPV"' in text and '"lat"' in text and at_s > from_s - 1
    ]
    assert max(distance_m((r["lat"], r["lon"]), true_place(field, at_s)) for at_s, r in reports) < 60
    assert np.diff([at_s for at_s, _ in reports]).max() < 3.5
    replayed = [
        json.loads(text) for text in cli("replay", field.site, log, "--format", "jsonl").out.splitlines()
    ]
    assert [fix["gps"] for fix in replayed] == [json.loads(text)["gps"] for _, text in server.out]


@pytest.mark.parametrize("computes", [True, False])
def test_a_car_passes_a_serial_gps_on_at_once_and_takes_it_up_again(field, stack, computes):
    line = SerialLine(field.folder / "ttyGPS")
    line.plug()
    gps = stack.enter_context(closing(LiveGps(line, lambda utc_s: true_place(field, utc_s))))
    plotter = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    plotter.bind(("127.0.0.1", 0))
    lines, flags = (
        lines_from(plotter),
        ["--gps", line.path, "--nmea-udp", plotter.getsockname()[1], "--format", "jsonl"],
    )
    if computes:
        field.serve(
            "--invite",
            "car",
            "--public-address",
            field.address,
            "--reference",
            f"sim:{field.air}",
        )
        flags += ["--invitation", field.folder / "car.invitation"]
    else:
        field.serve("--reference", f"sim:{field.air}")
    car = field.receive("mobile", *flags)

    await_state(field, car, "agrees", 4)
    line.close()
    await_state(field, car, "lost", 2)
    assert "cannot be read" in field.fixes(car)[-1].gps.reason
    line.plug()
    await_state(field, car, "agrees", 3)
    assert ("computing the fixes here" in car.text) == computes

    out = [(at_s, pynmea2.parse(text, check=True)) for at_s, text in lines if "GGA" in text]
    delays_s = [
        at_s - sent_s
        for sent_s, place in gps.sent
        for at_s, gga in out
        if gga.gps_qual and distance_m(place, (gga.latitude, gga.longitude)) < 0.03 and gga.num_sats == "09"
    ]
    # A readout that waited for the next fix would be later than this by the middle of the list.
    assert len(delays_s) >= 4 and np.median(delays_s) < 0.2


def fed(stack, text):
    reports = []

    def keep_report(line):
        if line.report:
            reports.append(line.report)

    stack.enter_context(closing(GpsFeed(gps_source(text), "car", FixClock(), keep_report)))
    return reports


def test_damaged_sentences_cost_only_themselves(stack):
    line = stack.enter_context(closing(TcpLine()))
    reports = fed(stack, f"tcp://127.0.0.1:{line.port}")
    good = [nmea_text(time.time() + k, (52.0 + k / 1e4, -2.0)).encode() for k in range(4)]
    wrong_sum = good[1].replace(b"23.3", b"99.9")
    cut_short = good[2][:38] + b"\r\n"
    wait_for(lambda: line.send(good[0]) or reports[-1].lat)
    line.send(
        b"\xb5\x62\xff\0{[" * 500
        + wrong_sum
        + cut_short
        + b'{"class": 3}\n{"class":"TPV","lat":"x"}\n'
        + good[3]
    )
    wait_for(lambda: reports[-1].lat == pytest.approx(52.0003))
    assert [round(r.lat, 4) for r in reports if r.lat] == [52.0, 52.0001, 52.0003]
    assert reports[-1].speed_m_s == pytest.approx(23.3 * 1852 / 3600)
    wait_for(lambda: line.send(b"\xfe\x80garble") or "no sound NMEA" in reports[-1].trouble)


def test_a_u_blox_that_speaks_only_binary_is_told_from_a_wrong_baud_rate(stack):
    line = stack.enter_context(closing(TcpLine()))
    reports = fed(stack, f"tcp://127.0.0.1:{line.port}")
    wait_for(lambda: line.send(b"\xb5\x62\x01\x07\x5c\0" + bytes(94)) or "u-blox" in reports[-1].trouble, 10)
    assert "baud" not in reports[-1].trouble


def test_a_phone_may_send_its_nmea_by_udp(stack):
    port = free_port()
    reports = fed(stack, f"udp://{port}")
    with socket.socket(type=socket.SOCK_DGRAM) as phone:
        sentence = nmea_text(time.time(), (-33.9, 151.2)).splitlines()[0].encode()
        wait_for(lambda: phone.sendto(sentence, ("127.0.0.1", port)) and reports[-1].lat)
    assert (reports[-1].lat, reports[-1].lon, reports[-1].radius95_m) == pytest.approx((-33.9, 151.2, 15.2))


def test_a_gps_needs_a_mobile_and_is_not_fmfixs_own_port(field, refused, cli):
    assert "add --mobile" in refused("serve", field.site, "--gps", "gpsd")
    assert "only replay takes" in refused("receive", "mobile", "--gps", field.site)
    port = free_port()
    own = (
        "--source",
        f"sim:{field.air}",
        "--server",
        field.address,
        "--gps",
        f"tcp://localhost:{port}",
        "--nmea-tcp",
        port,
    )
    assert "fmfix's own output" in cli("receive", "mobile", *own).err
