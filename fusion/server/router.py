"""The server's socket: tell the receivers the plan, and turn what they send into events."""

import logging
import math
import time
import zlib
from collections import deque
from collections.abc import Callable, Generator

import zmq
from msgspec.structs import replace

from fusion.events import Event, Tick
from fusion.server.admission import MOST_PEERS, REVOKED, Admission
from fusion.server.peer import Peer, unlike_drivers
from fusion.server.steering import Steering
from receiver import wire
from receiver.block import Batch

log = logging.getLogger(__name__)

QUEUE = 64  # messages from each peer; beyond it the peer's own queue fills, and it drops blocks
TICK_S = 0.1
GONE_S = 3.0
REMEMBER_S = 300.0  # a mobile that left is reported missing for this long


def router(context: zmq.Context) -> zmq.Socket:
    sock = context.socket(zmq.ROUTER)
    sock.linger, sock.router_handover = 0, True
    sock.rcvhwm, sock.sndhwm, sock.maxmsgsize = QUEUE, 16, wire.MAX_FRAME_BYTES
    return sock


class Server:
    """`skew_s` gives how much later a mobile stamps a moment than the reference does, once known.

    `invited` gives the invited mobiles' names by their keys, and `setting` is what a mobile's map needs.
    """

    def __init__(
        self,
        sock: zmq.Socket,
        plan: wire.Plan,
        skew_s: Callable[[str], float | None],
        invited: Callable[[], dict[bytes, str]],
        setting: bytes,
    ) -> None:
        self._socket = sock
        self._admission = Admission(len(plan.stations_hz), invited)
        self._peers = self._admission.peers
        self._steering = Steering(replace(plan, sends_fixes=True), self._peers.values(), skew_s)
        self._setting = setting
        self._checked_s = -math.inf
        self._mobiles_seen_s: dict[str, float] = {}
        self._zero_s = time.time() - time.perf_counter()
        self._complained_s = -math.inf
        self._warned: deque[str] = deque(maxlen=MOST_PEERS)

    def _now_s(self) -> float:
        return self._zero_s + time.perf_counter()

    def events(self, stopped: Callable[[], bool]) -> Generator[Event, None, None]:
        ticked_s = -math.inf
        while not stopped():
            if self._now_s() - ticked_s >= TICK_S:
                ticked_s = self._now_s()
                yield self._tick(ticked_s)
            if self._socket.poll(20):
                parts = self._socket.recv_multipart(copy=False)
                identity, *frames = (part.bytes for part in parts)
                key = str(parts[-1].get("User-Id")).encode() if self._socket.curve_server else b""
                try:
                    if batch := self._receive(identity, key, wire.decode(frames)):
                        yield batch
                except wire.WireError as error:
                    self._refuse(identity, str(error))

    def send_fix(self, mobile: str, body: Callable[[], bytes]) -> None:
        """To that mobile alone, and only if it has asked."""
        for identity, peer in self._peers.items():
            if (
                (peer.hello.role, peer.hello.receiver) == ("mobile", mobile)
                and peer.hello.setting_id is not None
                and peer.offset_s is not None
            ):
                self._send(identity, wire.Note(kind="fix", host_s=self._now_s() - peer.offset_s, body=body()))

    def _refuse(self, identity: bytes, reason: str) -> None:
        self._send(identity, wire.Refusal(reason=reason[:400]))
        if self._now_s() - self._complained_s > 5:
            self._complained_s = self._now_s()
            log.warning("refused a message: %s", reason)

    def _send(self, identity: bytes, message: wire.Message) -> None:
        # A ROUTER drops what it cannot send, and never waits.
        self._socket.send_multipart([identity, *wire.encode(message)], zmq.NOBLOCK)

    def _receive(self, identity: bytes, key: bytes, message: wire.Message) -> Batch | None:
        now_s, peer = self._now_s(), self._peers.get(identity)
        if peer:
            if peer.key != key:
                raise wire.WireError("that connection is another receiver's")
            peer.heard_s = now_s
        if isinstance(message, wire.Hello):
            if not peer or (peer.hello.role, peer.hello.receiver) != (message.role, message.receiver):
                peer = self._admission.admit(identity, key, message, now_s)
            peer.greet(message, now_s)
            self._compare_drivers(message)
            if peer.ping_due(now_s):
                self._ping(identity, peer, now_s)
        elif isinstance(message, wire.Goodbye):
            self._admission.drop(identity, "has left")
        elif not isinstance(message, list):
            raise wire.WireError("only a server sends plans; connect with fmfix receive")
        elif peer:
            if (message[0].header.role, message[0].header.receiver) != (peer.hello.role, peer.hello.receiver):
                raise wire.WireError("blocks under another name than the greeting's")
            return self._steering.restamped(peer, message)
        return None

    def _compare_drivers(self, mobile: wire.Hello) -> None:
        if mobile.role == "mobile" and mobile.receiver not in self._warned:
            for reference in (p.hello for p in self._peers.values() if p.hello.role == "reference"):
                if remark := unlike_drivers(reference.driver, mobile.driver):
                    self._warned.append(mobile.receiver)
                    log.warning('the mobile "%s": %s', mobile.receiver, remark)

    def _ping(self, identity: bytes, peer: Peer, now_s: float) -> None:
        if peer.hello.setting_id not in (None, zlib.crc32(self._setting)):
            self._send(identity, wire.Note(kind="setting", body=self._setting))
        self._send(identity, self._steering.plan_for(peer, now_s))
        peer.pinged_s = now_s
        peer.pings += 1

    def _drop_revoked(self, now_s: float) -> None:
        if now_s - self._checked_s > 1:
            self._checked_s = now_s
            for identity in self._admission.drop_revoked():
                self._refuse(identity, REVOKED)

    def _tick(self, now_s: float) -> Tick:
        self._drop_revoked(now_s)
        for identity, peer in list(self._peers.items()):
            # Unread messages mean that the silence is the server's own.
            if now_s - peer.heard_s > GONE_S * (10 if self._socket.poll(0) else 1):
                self._admission.drop(identity, "has fallen silent")
            elif peer.ping_due(now_s):
                self._ping(identity, peer, now_s)
        hellos = [peer.hello for peer in self._peers.values()]
        mobiles = {h.receiver: h.trouble for h in hellos if h.role == "mobile"}
        seen = sorted(
            (self._mobiles_seen_s | dict.fromkeys(mobiles, now_s)).items(), key=lambda item: -item[1]
        )
        self._mobiles_seen_s = {name: at_s for name, at_s in seen[:MOST_PEERS] if now_s - at_s < REMEMBER_S}
        reference = next((h.trouble for h in hellos if h.role == "reference"), None)
        return Tick(
            now_s, time.time(), reference, {name: mobiles.get(name) for name in sorted(self._mobiles_seen_s)}
        )
