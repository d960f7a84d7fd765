"""What differs between hosts: their networks, their consoles and their error numbers."""

import errno
import io
import re
from dataclasses import replace

import ifaddr
import pytest
from rich.console import Console

import fmfix
from fmfix.readout.nmea import Talker
from fmfix.readout.panel import LivePanel
from fmfix.readout.phone import local_addresses, qr_text
from fmfix.readout.sockets import cannot_listen
from fusion.fix import GpsVerdict


@pytest.fixture(scope="module")
def fix(pair):
    return list(fmfix.replay(*pair))[-1]


def test_a_phone_is_offered_each_local_address_with_tunnels_last(monkeypatch):
    addresses = {"lo": "127.0.0.1", "tun0": "10.8.0.2", "wlan0": "192.168.4.7"}
    adapters = [
        ifaddr.Adapter(name, name, [ifaddr.IP(address, 24, name)]) for name, address in addresses.items()
    ]
    monkeypatch.setattr(ifaddr, "get_adapters", lambda: adapters)
    assert local_addresses() == ["192.168.4.7", "10.8.0.2"]


def test_a_console_without_block_characters_gets_its_qr_code_in_colours():
    assert "█" in qr_text("http://192.168.4.7/", "utf-8")
    assert (text := qr_text("http://192.168.4.7/", "cp1252")).isascii() and "\033[7m" in text


@pytest.mark.parametrize("number", [errno.EADDRINUSE, 10048])
def test_a_port_in_use_is_named_on_any_system(number):
    assert "in use" in str(cannot_listen("--web", "127.0.0.1:80", number))


def test_an_android_app_shows_the_true_radius_and_gpsd_can_be_given_it(fix):
    assert Talker().of_fix(replace(fix, radius95_m=60.0)).split(",")[8] == "12.00"
    assert Talker(m_per_hdop=19).of_fix(replace(fix, radius95_m=57.0)).split(",")[8] == "3.00"


def test_the_panel_holds_its_alarm_within_80_by_24(fix):
    console = Console(file=io.StringIO(), width=80, height=24, force_terminal=True)
    panel = LivePanel("fmfix", console)
    many = tuple(replace(fix.stations[0], name=f"S{k}", mast=f"S{k}") for k in range(40))
    for state in ("agrees", "suspect"):
        panel.show(
            replace(
                fix, stations=many, gps=GpsVerdict(state=state, reason="the two disagree " * 6, leader="fm")
            )
        )
    lines = console.render_lines(panel._render())
    panel.close()
    assert len(lines) <= 24 and "GPS SUSPECT: FM leads" in "".join(
        part.text for line in lines for part in line
    )
    assert "\a" in console.file.getvalue()


def test_the_panel_sums_up_masts_that_are_all_unused_in_a_small_terminal(fix):
    console = Console(file=io.StringIO(), width=80, height=24, force_terminal=True)
    panel = LivePanel("fmfix", console)
    unused = replace(fix.stations[0], used=False, reason="too weak")
    panel.show(replace(fix, stations=tuple(replace(unused, name=f"S{k}", mast=f"S{k}") for k in range(40))))
    panel.close()
    assert re.search(r"26 more masts.*too weak", console.file.getvalue())
