"""The server's socket: admit receivers, tell them the plan, and turn what they send into events."""

import logging
import math
import time
import zlib
from collections import deque
from collections.abc import Callable, Generator

import zmq
from msgspec.structs import replace

from fusion.engine import Tick
from fusion.server.peer import Peer, unlike_drivers
from receiver import wire
from receiver.block import FIRST_MAX_STATIONS, Batch, Block

log = logging.getLogger(__name__)

MOST_PEERS = 128
QUEUE = 64  # messages from each peer; beyond it the peer's own queue fills, and it drops blocks
TICK_S = 0.1
GONE_S = 3.0
TAKEOVER_S = 1.5  # three pings unanswered: its name is free for a process that has restarted
REMEMBER_S = 300.0  # a mobile that left is reported missing for this long
FURTHEST_START_S = 600.0  # two recordings stamped further apart are played as if undated
LATEST_TIME_S = 1e10
SWEEP_S = (0, 0.012, -0.012, 0.024, -0.024, 0.036, -0.036, 0.048, -0.048, 0.06, -0.06)
SWEEP_DWELL_S = 2.0
REVOKED = "this invitation has been revoked; ask for a new one"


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
        self._socket, self._plan, self._skew_s = sock, replace(plan, sends_fixes=True), skew_s
        self._invited, self._setting, self._checked_s = invited, setting, -math.inf
        self._peers: dict[bytes, Peer] = {}
        self._mobiles_seen_s: dict[str, float] = {}
        self._zero_s = time.time() - time.perf_counter()
        self._complained_s = -math.inf
        self._warned: deque[str] = deque(maxlen=MOST_PEERS)

    def _now_s(self) -> float:
        return self._zero_s + time.perf_counter()

    def events(self, stopped: Callable[[], bool]) -> Generator[Batch | Tick, None, None]:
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
        self._socket.send_multipart(
            [identity, *wire.encode(message)], zmq.NOBLOCK
        )  # a ROUTER drops, never waits

    def _receive(self, identity: bytes, key: bytes, message: wire.Message) -> Batch | None:
        now_s, peer = self._now_s(), self._peers.get(identity)
        if peer:
            if peer.key != key:
                raise wire.WireError("that connection is another receiver's")
            peer.heard_s = now_s
        if isinstance(message, wire.Hello):
            if not peer or (peer.hello.role, peer.hello.receiver) != (message.role, message.receiver):
                peer = self._admit(identity, key, message, now_s)
            peer.greet(message, now_s)
            self._compare_drivers(message)
            if peer.ping_due(now_s):
                self._ping(identity, peer, now_s)
        elif isinstance(message, wire.Goodbye):
            self._drop(identity, "has left")
        elif not isinstance(message, list):
            raise wire.WireError("only a server sends plans; connect with fmfix receive")
        elif peer and peer.offset_s is not None:
            return self._restamped(peer, peer.offset_s, message)
        return None

    def _compare_drivers(self, mobile: wire.Hello) -> None:
        if mobile.role == "mobile" and mobile.receiver not in self._warned:
            for reference in (p.hello for p in self._peers.values() if p.hello.role == "reference"):
                if remark := unlike_drivers(reference.driver, mobile.driver):
                    self._warned.append(mobile.receiver)
                    log.warning('the mobile "%s": %s', mobile.receiver, remark)

    def _admit(self, identity: bytes, key: bytes, hello: wire.Hello, now_s: float) -> Peer:
        self._drop(identity, "has changed its name")
        invited = self._invited()
        if key and (hello.role, hello.receiver) != ("mobile", invited.get(key)):
            raise wire.WireError(
                f'this invitation admits only the mobile "{invited[key]}"' if key in invited else REVOKED
            )
        if not key and hello.role == "mobile" and hello.receiver in invited.values():
            raise wire.WireError(
                f'the name "{hello.receiver}" belongs to an invitation; choose another --name'
            )
        if (count := len(self._plan.stations_hz)) > hello.most_stations:
            raise wire.WireError(
                f'the {hello.role} "{hello.receiver}" takes {hello.most_stations} stations, and the site has'
                f" {count}; upgrade its fmfix"
            )
        for other_identity, other in list(self._peers.items()):
            if other.hello.role == hello.role and (
                hello.role == "reference" or other.hello.receiver == hello.receiver
            ):
                if hello.session and (hello.session, key) == (other.hello.session, other.key):
                    self._peers[identity] = self._peers.pop(
                        other_identity
                    )  # the same one, on a new connection
                    other.heard_s, other.pinged_s = now_s, -math.inf
                    return other
                if now_s - other.heard_s < TAKEOVER_S:
                    remedy = (
                        "stop it first" if hello.role == "reference" else "give each mobile its own --name"
                    )
                    raise wire.WireError(
                        f'the {hello.role} "{other.hello.receiver}" is connected already; {remedy}'
                    )
                self._drop(other_identity, "is replaced")
        if (
            hello.role == "mobile"
            and sum(p.hello.role == "mobile" for p in self._peers.values()) >= MOST_PEERS - 1
        ):
            raise wire.WireError(f"this server has its limit of {MOST_PEERS} receivers; start another")
        self._peers[identity] = Peer(hello, now_s, key)
        log.info('the %s "%s" has connected', hello.role, hello.receiver)
        return self._peers[identity]

    def _drop(self, identity: bytes, why: str) -> None:
        if peer := self._peers.pop(identity, None):
            log.info('the %s "%s" %s', peer.hello.role, peer.hello.receiver, why)

    def _restamped(self, peer: Peer, offset_s: float, batch: Batch) -> Batch:
        """The same blocks, with their time on the server's clock."""
        plan, first = self._plan, batch[0].header
        if (first.role, first.receiver) != (peer.hello.role, peer.hello.receiver):
            raise wire.WireError("blocks under another name than the greeting's")
        for h in (block.header for block in batch):
            near = (
                abs(h.rate_hz / plan.rate_hz - 1) < 1e-3
                and abs(h.if_hz - plan.if_hz) < 1e-3 * plan.if_hz + 1e3
            )
            if not near or h.station_hz not in plan.stations_hz:
                return []  # made under an earlier server's plan
        time_s = first.time_s
        if time_s is not None:
            time_s += 0.0 if peer.hello.recorded else offset_s
            if abs(time_s) > LATEST_TIME_S or (first.role == "mobile" and not self._starts_s()[1]):
                time_s = None
        return [Block(replace(block.header, time_s=time_s), block.samples) for block in batch]

    def _starts_s(self) -> tuple[float | None, bool]:
        """The earliest start of the recordings being played, and whether their stamps can be compared."""
        starts_s = [p.hello.start_s for p in self._peers.values() if p.hello.start_s is not None]
        comparable = not starts_s or max(starts_s) - min(starts_s) < FURTHEST_START_S
        return min(starts_s) if starts_s and comparable else None, comparable

    def _ping(self, identity: bytes, peer: Peer, now_s: float) -> None:
        timed = [p for p in self._peers.values() if p.offset_s is not None]
        reference = next((p for p in timed if p.hello.role == "reference"), None)
        if (
            reference
            and reference is not peer
            and reference.offset_s is not None
            and peer.offset_s is not None
        ):
            skew_s = self._skew_s(peer.hello.receiver)
            if skew_s is None:
                # On an uneven link the round trips mislead by more than a burst is long.
                hunting = peer.hello.thin or reference.hello.thin
                skew_s = hunting * SWEEP_S[int(max(0, peer.pings - 10) / 2 / SWEEP_DWELL_S) % len(SWEEP_S)]
            apart_s = 0.0 if peer.hello.recorded else peer.offset_s - reference.offset_s
            peer.shift_s = max(-LATEST_TIME_S, min(LATEST_TIME_S, apart_s - skew_s))
        play = reference is not None and len(timed) > 1 and peer.offset_s is not None
        if peer.hello.setting_id not in (None, zlib.crc32(self._setting)):
            self._send(identity, wire.Note(kind="setting", body=self._setting))
        peer.pinged_s, peer.pings = now_s, peer.pings + 1
        self._send(
            identity,
            replace(
                self._plan,
                sent_s=now_s,
                shift_s=peer.shift_s,
                queued_s=peer.queued_s,
                in_turns=all(
                    p.hello.most_stations > FIRST_MAX_STATIONS for p in self._peers.values() if p.hello.thin
                ),
                play=play,
                play_from_s=self._starts_s()[0],
            ),
        )

    def _drop_revoked(self, now_s: float) -> None:
        if now_s - self._checked_s > 1:
            self._checked_s, invited = now_s, self._invited()
            for identity in [i for i, peer in self._peers.items() if peer.key and peer.key not in invited]:
                self._drop(identity, "is no longer invited")
                self._refuse(identity, REVOKED)

    def _tick(self, now_s: float) -> Tick:
        self._drop_revoked(now_s)
        for identity, peer in list(self._peers.items()):
            # Unread messages mean that the silence is the server's own.
            if now_s - peer.heard_s > GONE_S * (10 if self._socket.poll(0) else 1):
                self._drop(identity, "has fallen silent")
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
