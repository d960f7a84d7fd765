"""A receiver's connection to one server. It never waits, so a slow server delays nothing.

TCP does not notice a change of address or a NAT's time-out, and with keys a handshake takes five round
trips. So a silent connection is not given up: new ones are tried beside it, and the first to answer stays.
"""

import logging
import math
import re
import secrets
import time
from collections import deque
from dataclasses import dataclass

import zmq
from msgspec.structs import replace

from hardware.errors import InputError
from receiver import wire

log = logging.getLogger(__name__)

QUEUE = 32  # messages, or 1.6 s; beyond it blocks are dropped
GREET_S = 0.7
RETRY_S = 1.5  # of silence, which is three plans, and then between two tries
MOST_TRIES = 10  # at once, so that each has 15 s
DOWN_S = 4.0


@dataclass(frozen=True, slots=True)
class Keys:
    public: bytes
    secret: bytes
    server: bytes


class Link:
    def __init__(self, context: zmq.Context, address: str, keys: Keys | None = None) -> None:
        self._context, self.address, self._keys = context, address, keys
        self._session = secrets.randbits(47) + 1  # by which the server knows us on a new connection
        self._greeted_s, self._heard_s, self._tried = -math.inf, time.perf_counter(), 0
        self._tries: deque[zmq.Socket] = deque()
        self.remark = ""
        self.plan: wire.Plan | None = None
        self.notes: deque[wire.Note] = deque(maxlen=QUEUE)
        self.socket = self._connect()

    def _connect(self) -> zmq.Socket:
        sock = self._context.socket(zmq.DEALER)
        sock.identity, sock.linger, sock.immediate = secrets.token_hex(8).encode(), 0, True
        sock.sndhwm, sock.rcvhwm, sock.maxmsgsize = QUEUE, QUEUE, wire.MAX_FRAME_BYTES
        # With this option a name's IPv6 address is tried, and without it only its IPv4 address.
        named = re.fullmatch(r"tcp://[\w.-]*[A-Za-z][\w.-]*:\d+", self.address)
        sock.ipv6 = "[" in self.address or bool(named and self._tried % 2)
        if keys := self._keys:
            sock.curve_publickey = keys.public
            sock.curve_secretkey = keys.secret
            sock.curve_serverkey = keys.server
        try:
            sock.connect(self.address)
        except zmq.ZMQError as error:
            raise InputError(
                f"--server {self.address}: {error.strerror}; write it like 192.168.1.20:5555"
            ) from None
        self._tried_s, self._tried = time.perf_counter(), self._tried + 1
        return sock

    def _say(self, remark: str) -> None:
        if remark != self.remark:
            self.remark = remark
            log.info("%s: %s", self.address, remark)

    def send(self, frames: list[bytes], sock: zmq.Socket | None = None) -> bool:
        try:
            (sock or self.socket).send_multipart(frames, zmq.NOBLOCK)
        except zmq.Again:
            return False
        return True

    def _greet(self, hello: wire.Hello, sock: zmq.Socket, echo_s: float | None = None) -> bool:
        return self.send(
            wire.encode(replace(hello, host_s=time.perf_counter(), echo_s=echo_s, session=self._session)),
            sock,
        )

    def _take(self, hello: wire.Hello) -> None:
        self._heard_s = time.perf_counter()
        try:
            message = wire.decode(self.socket.recv_multipart())
        except wire.WireError as error:
            message = wire.Refusal(reason=str(error))
        if isinstance(message, wire.Plan):
            self.plan, self._greeted_s = message, self._heard_s
            self._greet(hello, self.socket, message.sent_s)
            self._say("connected")
        elif isinstance(message, wire.Note):
            self.notes.append(message)
        elif isinstance(message, wire.Refusal):
            self.plan = None
            self._say(f"refused: {message.reason}")

    def exchange(self, hello: wire.Hello) -> None:
        """Answer what the server has sent, or greet it."""
        if self._tries and (heard := next((s for s in (self.socket, *self._tries) if s.poll(0)), None)):
            for sock in {self.socket, *self._tries} - {heard}:
                sock.close()
            self.socket, self._tries = heard, deque()
        while self.socket.poll(0):
            self._take(hello)
        now_s = time.perf_counter()
        if now_s - max(self._heard_s, self._tried_s) > RETRY_S:
            self._tries.append(self._connect())
            if len(self._tries) > MOST_TRIES:
                self._tries.popleft().close()
        if now_s - self._heard_s > DOWN_S:
            self._say("no answer; check that fmfix serve runs there, and the keys at both ends. Still trying")
            self.plan = None
        if now_s - self._greeted_s > GREET_S / (1 + 2 * bool(self._tries)) and sum(
            self._greet(hello, s) for s in (self.socket, *self._tries)
        ):
            self._greeted_s = now_s

    def close(self, linger_ms: int) -> None:
        self.send(wire.encode(wire.Goodbye()))
        self.socket.close(linger_ms if self.plan else 0)
        for sock in self._tries:
            sock.close()
