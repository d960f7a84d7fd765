"""What NMEA gives of a live GPS's sentences, while no FM fix judges it."""

import errno
import logging
import socket
import termios
from contextlib import ExitStack, closing

import pytest

from fmfix.files.nmea_log import checksum
from fmfix.readout.nmea import Talker
from fmfix.readout.sockets import MOST_CLIENTS, NmeaTcp
from fmfix.sensors.gps_lines import GpsLine, LineReader
from fmfix.sensors.ports import PortName, open_port
from fusion.fix import Fix, iso_time
from fusion.spoofing.monitor import GpsMonitor
from testbed.processes import free_port

NOON_S = 1_767_268_800.0
FIRST_S = 3  # a GPS waits until then for a first verdict


def gga(second, north_min=0.0, talker="GN"):
    return f"{talker}GGA,1200{second:02d}.00,{5200 + north_min:.4f},N,00200.0000,W,1,11,0.7,80.1,M,47.3,M,,"


def whole_fix(second):
    place = "5200.0000,N,00200.0000,W"
    return [
        f"GNRMC,1200{second:02d}.00,A,{place},0.1,{10 * second}.0,010126,,,A",
        f"GNVTG,{10 * second}.0,T,,M,0.1,N,0.2,K,A",
        gga(second),
        "GNGSA,A,3,01,02,03,04,,,,,,,,,1.2,0.7,1.0",
        "GPGSV,1,1,01,01,40,083,46",
        f"GNGLL,{place},1200{second:02d}.00,A,A",
    ]


def passed(bodies_at, seconds=20):
    """The sentences that go out from the first verdicts on, and each second's verdict."""
    reader, talker, monitor, out, verdicts = LineReader(), Talker(), GpsMonitor("car"), [], []
    for second in range(seconds):
        text = ""
        for body in bodies_at(second):
            for line in reader.lines(f"${body}*{checksum(body)}", NOON_S + second):
                if line.report:
                    monitor.add_report(line.report)
                text += talker.of_line(line)
        fix = Fix(status="no_fix", mobile="car", time=iso_time(NOON_S + second + 0.5), elapsed_s=second)
        verdicts.append((fix := monitor.judged(fix)).gps)
        text += talker.of_fix(fix)
        out += [sentence[1:-3] for sentence in text.split()] if second >= FIRST_S else []
    return out, verdicts[FIRST_S:]


def test_every_sentence_goes_out_as_it_came():
    assert passed(whole_fix)[0] == [body for second in range(FIRST_S, 20) for body in whole_fix(second)]


def test_a_gll_that_is_not_valid_is_no_fix():
    out, verdicts = passed(lambda second: [f"GPGLL,5200.0000,N,00200.0000,W,1200{second:02d}.00,N"])
    assert {verdict.state for verdict in verdicts} == {"lost"} and not any("5200" in body for body in out)


@pytest.mark.parametrize("period_s", [2, 5])
def test_a_slow_receiver_is_not_lost_between_its_fixes(period_s):
    out, verdicts = passed(lambda second: [] if second % period_s else [gga(second)], 40)
    assert {verdict.state for verdict in verdicts[period_s:]} == {"unchecked"}
    assert out[-6:] == [gga(second) for second in range(0, 40, period_s)][-6:]


@pytest.mark.parametrize("wild_s", [0, 8])
def test_an_outlier_never_goes_out_and_the_gps_goes_on(wild_s):
    out, _ = passed(lambda second: [gga(second, 3.0 if second == wild_s else 0.0)])
    assert out[-9:] == [gga(second) for second in range(11, 20)] and not any("5203" in body for body in out)


def test_another_instruments_late_place_is_left_out_and_its_depth_goes_on():
    def with_a_plotter(second):
        return [f"IIGLL,5200.90,N,00200.00,W,1159{second:02d},A", gga(second), "IIDPT,12.5,0.0"]

    assert passed(with_a_plotter)[0] == [body for s in range(FIRST_S, 20) for body in with_a_plotter(s)[1:]]


@pytest.mark.parametrize(
    ("error", "advice"),
    [
        (termios.error(errno.EIO, "Input/output error"), "it is gone"),
        (OSError("could not open port 'COM3': PermissionError(13, 'Access is denied.')"), "another program"),
        (OSError(errno.EACCES, "Permission denied"), "dialout"),
    ],
)
def test_any_fault_of_a_serial_port_is_one_that_the_feed_outlives_with_the_right_advice(
    monkeypatch, error, advice
):
    def failing(*arguments, **keywords):
        raise error

    monkeypatch.setattr("serial.Serial", failing)
    with pytest.raises(OSError, match=advice):
        open_port(PortName("serial", "COM3", 9600), 0, ())


def test_a_client_too_many_is_turned_away_and_named(caplog):
    address = "127.0.0.1", free_port()
    with ExitStack() as stack, caplog.at_level(logging.WARNING):
        nmea = stack.enter_context(closing(NmeaTcp(address, Talker())))
        clients = [stack.enter_context(socket.create_connection(address, 5)) for _ in range(MOST_CLIENTS + 1)]
        nmea.show_gps(GpsLine("$IIDPT,12.5,0.0", aside=True))
        assert [client.recv(6) for client in clients] == [b"$IIDPT"] * MOST_CLIENTS + [b""]
    assert "32 clients are the limit" in caplog.text
