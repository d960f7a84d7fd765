"""Fixes for other programs: NMEA over TCP and UDP, and JSON on a ZeroMQ PUB socket."""

import errno
import logging
import socket
from contextlib import suppress

import zmq

from fmfix.readout.formats import json_text
from fmfix.readout.nmea import Talker
from fmfix.sensors.gps_lines import GpsLine
from fusion.fix import Fix
from hardware.errors import InputError

log = logging.getLogger(__name__)

MOST_CLIENTS = 32
WINDOWS_IN_USE, WINDOWS_FORBIDDEN = (
    10048,
    10013,
)  # its sockets have numbers of their own, and libzmq has others


def cannot_listen(flag: str, address: str, number: int | None) -> InputError:
    if number in (errno.EADDRINUSE, zmq.EADDRINUSE, WINDOWS_IN_USE):
        cause = "the port is in use; stop the program that holds it, or choose another port"
    elif number in (errno.EACCES, WINDOWS_FORBIDDEN):
        cause = "the port is reserved, or needs privileges, as those below 1024 do; choose another"
    else:
        cause = "that is not an address of this machine; use 127.0.0.1, or 0.0.0.0 for all"
    return InputError(f"{flag} {address}: {cause}")


def bind(sock: zmq.Socket, flag: str, address: str) -> None:
    sock.ipv6 = "[" in address
    try:
        sock.bind(address)
    except zmq.ZMQError as error:
        sock.close(0)
        raise cannot_listen(flag, address, error.errno) from None


def listen(flag: str, host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host.strip("[]"), port), family=family)
    except OSError as error:
        raise cannot_listen(flag, f"{host}:{port}", error.errno) from None


class NmeaTcp:
    """A client that stops reading is dropped, so it delays nobody."""

    def __init__(self, address: tuple[str, int], talker: Talker) -> None:
        self._listener = listen("--nmea-tcp", *address)
        self._listener.setblocking(False)
        self._clients: list[socket.socket] = []
        self._turned_away = ""  # the last one's address
        self._talker = talker

    def show(self, fix: Fix) -> None:
        self._send(self._talker.of_fix(fix).encode())

    def show_gps(self, line: GpsLine) -> None:
        self._send(self._talker.of_line(line).encode())

    def _admit(self, client: socket.socket, address: tuple[str, int]) -> None:
        if len(self._clients) < MOST_CLIENTS:
            self._clients.append(client)
            client.setblocking(False)
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            return
        client.close()
        if address[0] != self._turned_away:
            self._turned_away = address[0]
            log.warning(
                "--nmea-tcp: turned %s away, since %d clients are the limit; use --nmea-udp for more",
                address[0],
                MOST_CLIENTS,
            )

    def _send(self, data: bytes) -> None:
        with suppress(OSError):  # until nobody is waiting
            while True:
                self._admit(*self._listener.accept())
        for client in list(self._clients):
            with suppress(OSError):
                client.recv(1 << 16)  # gpsd sends probes
            try:
                client.sendall(data)
            except OSError:
                self._clients.remove(client)
                client.close()

    def close(self) -> None:
        for sock in (*self._clients, self._listener):
            sock.close()


class NmeaUdp:
    """One sentence to a datagram, since some plotters read no more. The address may be a broadcast one."""

    def __init__(self, address: tuple[str, int], talker: Talker) -> None:
        host, port = address
        try:
            found = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_DGRAM)[0]
        except (OSError, UnicodeError):
            raise InputError(
                f"--nmea-udp {host}: no such host; give the address of the plotter or phone"
            ) from None
        self._address = found[4]
        self._socket = socket.socket(found[0], socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, True)
        self._socket.setblocking(False)
        self._talker = talker

    def show(self, fix: Fix) -> None:
        self._send(self._talker.of_fix(fix))

    def show_gps(self, line: GpsLine) -> None:
        self._send(self._talker.of_line(line))

    def _send(self, text: str) -> None:
        with suppress(OSError):  # the network may be down for a while
            for sentence in text.splitlines(keepends=True):
                self._socket.sendto(sentence.encode(), self._address)

    def close(self) -> None:
        self._socket.close()


class Publisher:
    def __init__(self, address: str) -> None:
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.PUB)
        self._socket.maxmsgsize = 1024  # a subscriber sends only its topic
        bind(self._socket, "--publish", address)

    def show(self, fix: Fix) -> None:
        self._socket.send_string(json_text(fix))

    def close(self) -> None:
        self._context.destroy(linger=500)
