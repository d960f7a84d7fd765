"""One attempt to reach a server.

It is never retried, so that its owner alone sets the pace of the attempts.
"""

import secrets
from dataclasses import dataclass

import zmq

from receiver import wire

QUEUE = 32  # messages, or 1.6 s; beyond it blocks are dropped


@dataclass(frozen=True, slots=True)
class Keys:
    public: bytes
    secret: bytes
    server: bytes


class Connection:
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
