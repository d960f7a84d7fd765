"""A receiver's link to one server. It never waits, so a slow server delays nothing.

TCP does not notice a change of address or a NAT's time-out, and with keys a handshake takes five round
trips. So a silent connection is not given up: new ones are tried beside it, and the first to answer stays.
"""

import logging
import math
import re
import secrets
import socket
import threading
import time
from collections import deque
from dataclasses import dataclass

import zmq
from msgspec.structs import replace

from hardware.errors import InputError
from receiver import wire
from receiver.coding.frame import CodedVisit

log = logging.getLogger(__name__)

QUEUE = 32  # messages, or 1.6 s; beyond it blocks are dropped

GREET_S = 0.7
RETRY_S = 1.5  # of silence, which is three plans, and then between two tries
REFUSED_RETRY_S = 10.0  # between two tries while the server refuses the key
MOST_TRIES = 10  # at once, so that each has 15 s
DOWN_S = 4.0

NOT_ADMITTED = "refused: the server does not admit this key; it may have been revoked, so ask for a new one"
NO_ANSWER = "no answer; check that fmfix serve runs there, and the keys at both ends. Still trying"
NO_NAME = "no answer, since that name is not known; check its spelling and this host's network. Still trying"


def _packet_bytes(frames: list[bytes]) -> int:
    """About what a modem counts: with the encryption, and the headers of TCP/IP and of its answers."""
    return sum(len(frame) + 42 + 80 * (1 + len(frame) // 1400) for frame in frames)


class Resolver:
    """ZeroMQ would look a name up in its one I/O thread, where a slow name server stalls every link."""

    def __init__(self, address: str) -> None:
        named = re.fullmatch(r"tcp://([\w.-]*[A-Za-z][\w.-]*):(\d+)", address)
        self._host_port = (named[1], int(named[2])) if named else None
        self._endpoints = [] if named else [address]
        self._turn = 0
        self._lookup: threading.Thread | None = None
        self.failed = False  # the last lookup found nothing
        self.refresh()

    def refresh(self) -> None:
        """Look the name up again, since a home's address changes. The old addresses serve meanwhile."""
        if self._host_port and not (self._lookup and self._lookup.is_alive()):
            self._lookup = threading.Thread(target=self._look_up, args=self._host_port, daemon=True)
            self._lookup.start()

    def _look_up(self, host: str, port: int) -> None:
        try:
            found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            self.failed = True
            return
        hosts = (f"[{place[0]}]" if family == socket.AF_INET6 else place[0] for family, *_, place in found)
        self._endpoints = [f"tcp://{numeric}:{port}" for numeric in dict.fromkeys(hosts)]
        self.failed = False

    def next_endpoint(self) -> str | None:
        """Each numeric address in turn, or None until one is known."""
        if not (endpoints := self._endpoints):
            return None
        self._turn += 1
        return endpoints[(self._turn - 1) % len(endpoints)]


@dataclass(frozen=True, slots=True)
class Keys:
    public: bytes
    secret: bytes
    server: bytes


class Connection:
    """One attempt to reach a server. It is never retried, so that the link alone sets the pace."""

    def __init__(self, context: zmq.Context, endpoint: str | None, keys: Keys | None) -> None:
        """Without an endpoint it leads nowhere. Raises ZMQError for one that is malformed."""
        self.socket = sock = context.socket(zmq.DEALER)
        sock.identity = secrets.token_hex(8).encode()
        sock.linger, sock.immediate, sock.reconnect_ivl = 0, True, -1
        sock.sndhwm, sock.rcvhwm, sock.maxmsgsize = QUEUE, QUEUE, wire.MAX_FRAME_BYTES
        self._refusals = None
        if keys:
            sock.curve_publickey = keys.public
            sock.curve_secretkey = keys.secret
            sock.curve_serverkey = keys.server
            # The default address of a monitor is made of a file number, which a later socket may get again.
            address = f"inproc://refusals-{sock.identity.decode()}"
            self._refusals = sock.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH, address)
        if endpoint:
            sock.ipv6 = "[" in endpoint
            sock.connect(endpoint)

    def is_refused(self) -> bool:
        """Whether the server has said that it does not admit this key."""
        return self._refusals is not None and bool(self._refusals.poll(0))

    def send(self, frames: list[bytes]) -> bool:
        try:
            self.socket.send_multipart(frames, zmq.NOBLOCK)
        except zmq.Again:
            return False
        return True

    def close(self, linger_ms: int = 0) -> None:
        if self._refusals is not None:
            self.socket.disable_monitor()
            self._refusals.close(0)
        self.socket.close(linger_ms)


class Link:
    def __init__(self, context: zmq.Context, address: str, keys: Keys | None = None, name: str = "") -> None:
        """`name` is the one that this server knows the receiver by, if that is not its own."""
        self._context = context
        self._name = name
        self._keys = keys
        self.address = address
        self._resolver = Resolver(address)
        self._session = secrets.randbits(47) + 1  # by which the server knows us on a new connection
        self._heard_s = time.perf_counter()
        self._greeted_s = self._warned_s = -math.inf
        self._tries: deque[Connection] = deque()
        self._is_refused = False
        self.remark = ""
        self.used_bytes = 0  # both ways
        self.plan: wire.Plan | None = None
        self.notes: deque[wire.Note] = deque(maxlen=QUEUE)
        self.visits: deque[CodedVisit] = deque(maxlen=QUEUE)

        endpoint = self._resolver.next_endpoint()
        self._retry_s = self._heard_s + (RETRY_S if endpoint else 0.0)
        try:
            self._connection = Connection(context, endpoint, keys)
        except zmq.ZMQError as error:
            raise InputError(
                f"--server {address}: {error.strerror}; write it like 192.168.1.20:5555"
            ) from None

    @property
    def socket(self) -> zmq.Socket:
        return self._connection.socket

    def send(self, frames: list[bytes]) -> bool:
        return self._send(frames, self._connection)

    def _send(self, frames: list[bytes], connection: Connection) -> bool:
        if is_sent := connection.send(frames):
            self.used_bytes += _packet_bytes(frames)
        return is_sent

    def exchange(self, hello: wire.Hello) -> None:
        """Answer what the server has sent, or greet it."""
        if self._tries:
            self._keep_the_first_to_answer()
        while self.socket.poll(0):
            self._read_message(hello)
        now_s = time.perf_counter()
        if now_s > self._retry_s:
            self._try_again(now_s)
        if now_s - self._heard_s > DOWN_S:
            self.plan = None
            self._say(NOT_ADMITTED if self._is_refused else NO_NAME if self._resolver.failed else NO_ANSWER)
        if now_s - self._greeted_s > (GREET_S / 3 if self._tries else GREET_S):
            greeted = [self._greet(hello, connection) for connection in (self._connection, *self._tries)]
            if any(greeted):
                self._greeted_s = now_s

    def _keep_the_first_to_answer(self) -> None:
        everyone = (self._connection, *self._tries)
        if answered := next((connection for connection in everyone if connection.socket.poll(0)), None):
            for connection in everyone:
                if connection is not answered:
                    connection.close()
            self._connection, self._tries = answered, deque()

    def _try_again(self, now_s: float) -> None:
        self._is_refused = (self._tries[-1] if self._tries else self._connection).is_refused()
        if self._resolver.failed or self._tries:
            self._resolver.refresh()
        if endpoint := self._resolver.next_endpoint():
            self._tries.append(Connection(self._context, endpoint, self._keys))
            if len(self._tries) > MOST_TRIES:
                self._tries.popleft().close()
        if endpoint or self._resolver.failed:
            self._retry_s = now_s + (REFUSED_RETRY_S if self._is_refused else RETRY_S)

    def _say(self, remark: str) -> None:
        if remark != self.remark:
            self.remark = remark
            log.info("%s: %s", self.address, remark)

    def _greet(self, hello: wire.Hello, connection: Connection, echo_s: float | None = None) -> bool:
        hello = replace(hello, receiver=self._name or hello.receiver, echo_s=echo_s, session=self._session)
        return self._send(wire.encode(replace(hello, host_s=time.perf_counter())), connection)

    def _read_message(self, hello: wire.Hello) -> None:
        self._heard_s = time.perf_counter()
        self._retry_s, self._is_refused = self._heard_s + RETRY_S, False
        self.used_bytes += _packet_bytes(frames := self.socket.recv_multipart())
        try:
            message = wire.decode(frames)
        except wire.WireError as error:
            if self._heard_s - self._warned_s > 10:
                self._warned_s = self._heard_s
                log.warning("%s: left out a message: %s", self.address, error)
            return
        if isinstance(message, wire.Plan):
            self.plan, self._greeted_s = message, self._heard_s
            self._greet(hello, self._connection, message.sent_s)
            self._say("connected")
        elif isinstance(message, wire.Note):
            self.notes.append(message)
        elif isinstance(message, CodedVisit):
            self.visits.append(message)
        elif isinstance(message, wire.Refusal):
            self.plan = None
            self._say(f"refused: {message.reason}")

    def close(self, linger_ms: int) -> None:
        self.send(wire.encode(wire.Goodbye()))
        self._connection.close(linger_ms if self.plan else 0)
        for connection in self._tries:
            connection.close()
