"""The server's socket: tell the receivers the plan, and turn what they send into events."""

import logging
import math
import time
import zlib
from collections import deque
from collections.abc import Callable, Generator
from dataclasses import dataclass

import zmq
from msgspec.structs import replace

from fusion.engine import Event
from fusion.events import TICK_S, Tick
from fusion.server.broadcast import Broadcast
from fusion.server.peers import MOST_PEERS, REVOKED, Admission, Peer, unlike_drivers
from fusion.server.steering import Offer, Steering
from receiver import wire
from receiver.coding.frame import CodedVisit, Signal

log = logging.getLogger(__name__)

QUEUE = 64  # messages from each peer; beyond it the peer's own queue fills, and it drops blocks
GONE_S = 3.0
OLD_S = 2.5  # a fix that is older than this and a round trip is not sent
REMEMBER_S = 300.0  # a mobile that left is reported missing for this long


def router(context: zmq.Context) -> zmq.Socket:
    sock = context.socket(zmq.ROUTER)
    sock.linger, sock.router_handover = 0, True
    sock.rcvhwm, sock.sndhwm, sock.maxmsgsize = QUEUE, 16, wire.MAX_FRAME_BYTES
    return sock


@dataclass(frozen=True, slots=True)
class Service:
    """What a server tells its receivers, and whom it tells of what they send."""

    plan: wire.Plan
    offer: Offer
    setting: bytes  # what a mobile's map and engine need
    invited: Callable[[], dict[bytes, str]]  # the invited mobiles' names, by their keys
    skew_s: Callable[[str], float | None]  # how much later a mobile stamps a moment than the reference does
    archive_visit: Callable[[CodedVisit], None]  # the coded reference, dated in UTC
    show_fix: Callable[[str, bytes], None]  # a mobile's name, and a fix that it has computed itself


class Server:
    def __init__(self, sock: zmq.Socket, service: Service) -> None:
        self._socket = sock
        self._service = service
        plan = service.plan
        self._admission = Admission(service.invited)
        self._peers = self._admission.peers
        self._steering = Steering(plan, service.offer, self._peers.values(), service.skew_s)
        self._broadcast = Broadcast(dict(zip(plan.stations_hz, plan.masts, strict=False)))
        self._setting_id = zlib.crc32(service.setting)
        self._coded_s = -math.inf  # when the last coded visit came
        self._checked_s = -math.inf
        self._mobiles_seen_s: dict[str, float] = {}
        self._zero_s = time.time() - time.perf_counter()
        self._complained_s, self._complaint = -math.inf, ""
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
                    if signal := self._receive(identity, key, wire.decode(frames)):
                        yield signal
                except wire.WireError as error:
                    self._refuse(identity, str(error))

    @property
    def _utc_lead_s(self) -> float:
        """How far the wall clock has been set since the start."""
        return round(time.time() - self._now_s(), 2)

    def send_fix(self, mobile: str, body: Callable[[], bytes], utc_s: float | None) -> None:
        """To that mobile alone, and only if it has asked. `utc_s` is the fix's instant."""
        for identity, peer in self._peers.items():
            if (peer.hello.role, peer.hello.receiver) != ("mobile", mobile) or peer.hello.computes:
                continue
            if peer.hello.setting_id is None or peer.offset_s is None:
                continue
            # A server that has fallen behind makes old fixes. The mobile would take them for current ones.
            recorded = any(other.hello.recorded for other in self._peers.values())
            if recorded or utc_s is None or time.time() - utc_s < OLD_S + peer.round_trip_s:
                self._send(identity, wire.Note(kind="fix", host_s=self._now_s() - peer.offset_s, body=body()))

    def _refuse(self, identity: bytes, reason: str) -> None:
        self._send(identity, wire.Refusal(reason=reason[:400]))
        if self._now_s() - self._complained_s > 5 and reason != self._complaint:
            self._complained_s, self._complaint = self._now_s(), reason
            log.warning("refused a message: %s", reason)

    def _send(self, identity: bytes, message: wire.Message) -> None:
        # A ROUTER drops what it cannot send, and never waits.
        self._socket.send_multipart([identity, *wire.encode(message)], zmq.NOBLOCK)

    def _receive(self, identity: bytes, key: bytes, message: wire.Message) -> Signal | None:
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
        elif isinstance(message, CodedVisit):
            if peer and peer.hello.role == "reference":
                return self._pass_on(peer, message, now_s)
        elif isinstance(message, wire.Note):
            if peer and peer.hello.computes and message.kind == "fix":
                self._service.show_fix(peer.hello.receiver, message.body)
        elif not isinstance(message, list):
            raise wire.WireError("only a server sends plans; connect with fmfix receive")
        elif peer:
            if (message[0].header.role, message[0].header.receiver) != (peer.hello.role, peer.hello.receiver):
                raise wire.WireError("blocks under another name than the greeting's")
            return self._steering.restamped(peer, message)
        return None

    def _pass_on(self, reference: Peer, visit: CodedVisit, now_s: float) -> CodedVisit | None:
        """To the cars and the archive. Returns it if the engine needs it, because no blocks come."""
        if (restamped := self._steering.restamped_visit(reference, visit)) is None:
            return None
        self._coded_s = now_s
        cars = {identity: peer for identity, peer in self._peers.items() if peer.hello.computes}
        for identity, frames in self._broadcast.messages(restamped, cars, now_s):
            self._socket.send_multipart([identity, *frames], zmq.NOBLOCK)
        if (time_s := restamped.header.time_s) is not None:
            self._service.archive_visit(
                CodedVisit(replace(restamped.header, time_s=time_s + self._utc_lead_s), visit.stations)
            )
        return restamped if reference.hello.uplink_kbps and self._steering.needs_reference else None

    def _compare_drivers(self, mobile: wire.Hello) -> None:
        if mobile.role == "mobile" and mobile.receiver not in self._warned:
            for reference in (p.hello for p in self._peers.values() if p.hello.role == "reference"):
                if remark := unlike_drivers(reference.driver, mobile.driver):
                    self._warned.append(mobile.receiver)
                    log.warning('the mobile "%s": %s', mobile.receiver, remark)

    def _ping(self, identity: bytes, peer: Peer, now_s: float) -> None:
        if peer.hello.setting_id not in (None, self._setting_id):
            self._send(identity, wire.Note(kind="setting", body=self._service.setting))
        self._send(identity, self._steering.plan_for(peer, now_s, self._utc_lead_s))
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
                self._admission.drop_silent(identity)
            elif peer.ping_due(now_s):
                self._ping(identity, peer, now_s)
        hellos = [peer.hello for peer in self._peers.values() if not peer.hello.visiting]
        troubles = {hello.receiver: hello.trouble for hello in hellos if hello.role == "mobile"}
        seen_s = self._mobiles_seen_s | dict.fromkeys(troubles, now_s)
        latest = sorted(seen_s, key=seen_s.__getitem__, reverse=True)[:MOST_PEERS]
        self._mobiles_seen_s = {name: seen_s[name] for name in latest if now_s - seen_s[name] < REMEMBER_S}
        cars = {peer.hello.receiver for peer in self._peers.values() if peer.hello.computes}
        return Tick(
            monotonic_s=now_s,
            utc_s=time.time(),
            reference=next((hello.trouble for hello in hellos if hello.role == "reference"), None),
            mobiles={name: troubles.get(name) for name in sorted(self._mobiles_seen_s.keys() - cars)},
            coded=now_s - self._coded_s < GONE_S,
            cars=len(cars),
        )
