"""A receiver's connection to one server. It never waits, so a slow server delays nothing."""

import logging
import math
import os
import re
import socket
import time
from contextlib import suppress
from dataclasses import dataclass

import zmq
from msgspec.structs import replace

from hardware.errors import InputError
from receiver import wire

log = logging.getLogger(__name__)

QUEUE = 32  # messages, or 1.6 s; beyond it blocks are dropped
GREET_S = 0.7
RECONNECT_S = 4.0  # TCP does not notice a server that vanished without a word


@dataclass(frozen=True, slots=True)
class Keys:
    public: bytes
    secret: bytes
    server: bytes


def _host_name(address: str) -> str | None:
    found = re.fullmatch(r"tcp://([\w.-]*[A-Za-z][\w.-]*):\d+", address)
    return found[1] if found else None


def _only_ipv6(address: str) -> bool:
    if name := _host_name(address):
        with suppress(OSError, UnicodeError):
            return {family for family, *_ in socket.getaddrinfo(name, None)} == {socket.AF_INET6}
    return False


class Link:
    def __init__(self, context: zmq.Context, address: str, keys: Keys | None = None) -> None:
        self._context, self.address, self._keys = context, address, keys
        self._identity = os.urandom(8).hex().encode()  # kept over reconnections, so the server knows us
        self._greeted_s = self._heard_s = -math.inf
        self._remark = ""
        self.plan: wire.Plan | None = None
        self._ipv6 = "[" in address or _only_ipv6(address)
        self._connect()

    def _connect(self) -> None:
        self.socket = sock = self._context.socket(zmq.DEALER)
        sock.identity, sock.linger, sock.immediate = self._identity, 0, True
        sock.sndhwm, sock.rcvhwm, sock.maxmsgsize = QUEUE, QUEUE, wire.MAX_HEADER_BYTES
        sock.ipv6 = self._ipv6
        if keys := self._keys:
            sock.curve_publickey, sock.curve_secretkey, sock.curve_serverkey = (
                keys.public,
                keys.secret,
                keys.server,
            )
        try:
            sock.connect(self.address)
        except zmq.ZMQError as error:
            raise InputError(
                f"--server {self.address}: {error.strerror}; write it like 192.168.1.20:5555"
            ) from None
        self._opened_s = time.perf_counter()

    def _say(self, remark: str) -> None:
        if remark != self._remark:
            self._remark = remark
            log.info("%s: %s", self.address, remark)

    def send(self, frames: list[bytes]) -> bool:
        try:
            self.socket.send_multipart(frames, zmq.NOBLOCK)
        except zmq.Again:
            return False
        return True

    def exchange(self, hello: wire.Hello) -> None:
        """Answer what the server has sent, or greet it."""
        while self.socket.poll(0):
            self._heard_s = time.perf_counter()
            try:
                message = wire.decode(self.socket.recv_multipart())
            except wire.WireError as error:
                message = wire.Refusal(reason=str(error))
            if isinstance(message, wire.Plan):
                self.plan, self._greeted_s = message, self._heard_s
                self.send(wire.encode(replace(hello, host_s=time.perf_counter(), echo_s=message.sent_s)))
                self._say("connected")
            elif isinstance(message, wire.Refusal):
                self.plan = None
                self._say(f"refused: {message.reason}")
        now_s = time.perf_counter()
        if now_s - max(self._heard_s, self._opened_s) > RECONNECT_S:
            self._say("no answer; check that fmfix serve runs there, and the keys at both ends. Still trying")
            # With this option a name's IPv6 address is tried, and without it only its IPv4 address.
            self._ipv6 ^= self.plan is None and _host_name(self.address) is not None
            self.plan = None
            self.socket.close()
            self._connect()
        if now_s - self._greeted_s > GREET_S and self.send(wire.encode(replace(hello, host_s=now_s))):
            self._greeted_s = now_s
