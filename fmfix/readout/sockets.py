"""Fixes for other programs: NMEA over TCP, and JSON on a ZeroMQ PUB socket."""

import errno
import socket
from contextlib import suppress

import zmq

from fmfix.readout.formats import json_text
from fmfix.readout.nmea import OneMobile
from fusion.fix import Fix
from hardware.errors import InputError

MOST_CLIENTS = 32


def cannot_listen(flag: str, address: str, number: int | None) -> InputError:
    cause = {
        errno.EADDRINUSE: "the port is in use; stop the program that holds it, or choose another port",
        errno.EACCES: "ports below 1024 need privileges; choose a higher one",
    }.get(number or 0, "that is not an address of this machine; use 127.0.0.1, or 0.0.0.0 for all")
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

    def __init__(self, address: tuple[str, int], mobile: str | None) -> None:
        self._listener = listen("--nmea-tcp", *address)
        self._listener.setblocking(False)
        self._clients: list[socket.socket] = []
        self._mobile = OneMobile(mobile)

    def show(self, fix: Fix) -> None:
        with suppress(OSError):  # until nobody is waiting
            while len(self._clients) < MOST_CLIENTS:
                self._clients.append(self._listener.accept()[0])
                self._clients[-1].setblocking(False)
        data = self._mobile.sentences(fix).encode()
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
