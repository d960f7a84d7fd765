"""The connected receivers: who is admitted under which name, and what is known of each one's clock."""

import logging
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from receiver import wire
from receiver.wire import Hello

log = logging.getLogger(__name__)

ROUND_TRIPS = 32
QUEUED_S = 0.4  # a round trip that is slower than the quickest by this much shows a link that is too slow
LEAST_SHARE = 0.15
STEP_S = 0.02  # a smaller change of the offset is left to the signals, which know better
QUICK_PINGS, QUICK_S, PING_S = 5, 0.05, 0.5

MOST_PEERS = 128
TAKEOVER_S = 1.5  # after three unanswered pings, a name is free for a process that has restarted
REVOKED = "this invitation has been revoked; ask for a new one"


@dataclass(slots=True, eq=False, weakref_slot=True)
class Peer:
    hello: Hello
    heard_s: float
    key: bytes = b""  # of its invitation, if it came by one
    pinged_s: float = -math.inf
    pings: int = 0
    offset_s: float | None = None  # add to its host's clock to get the server's
    shift_s: float = 0.0
    share: float = 1.0  # the share of the coded stations that a car's link carries
    _answered_s: float = -math.inf  # when the last ping that it answered was sent, plus a quick round trip
    _trips: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=ROUND_TRIPS))

    def is_process_of(self, hello: Hello, key: bytes) -> bool:
        """Whether this greeting comes from the same running receiver, perhaps on a new connection."""
        own = (self.hello.session, self.hello.role, self.hello.receiver, self.key)
        return (hello.session, hello.role, hello.receiver, key) == own

    def ping_due(self, now_s: float) -> bool:
        return now_s - self.pinged_s >= (QUICK_S if self.pings < QUICK_PINGS else PING_S)

    @property
    def round_trip_s(self) -> float:
        return min(self._trips)[0] if self._trips else 0.0

    def unanswered_s(self, now_s: float) -> float:
        """How long its answer to a ping is overdue, plus the time between two pings."""
        return now_s - self._answered_s

    def greet(self, hello: Hello, now_s: float) -> None:
        """The quickest round trip is the most even one. An offset that it cannot explain is a step."""
        self.hello = hello
        if hello.echo_s is None or not 0 <= (trip_s := now_s - hello.echo_s) < 30:
            return
        offset_s = now_s - trip_s / 2 - hello.host_s
        if self._trips and abs(offset_s - min(self._trips)[1]) > (trip_s + min(self._trips)[0]) / 2 + STEP_S:
            self._trips.clear()
        self._trips.append((trip_s, offset_s))
        quickest_s, best_s = min(self._trips)
        self._answered_s = hello.echo_s + quickest_s
        queued = trip_s - quickest_s > QUEUED_S
        self.share = max(LEAST_SHARE, 0.8 * self.share) if queued else min(1.0, self.share + 0.01)
        if self.offset_s is None or len(self._trips) <= QUICK_PINGS or abs(best_s - self.offset_s) > STEP_S:
            self.offset_s = best_s


def unlike_drivers(reference: str, mobile: str) -> str:
    """A warning, where the two are known to differ."""
    if not reference or not mobile or reference == mobile:
        return ""
    return (
        f"the reference uses {reference}, and the mobile {mobile}. Their filters delay each station"
        " differently; measure that with fmfix calibrate, unless you have already"
    )


class Admission:
    def __init__(self, invited: Callable[[], dict[bytes, str]]) -> None:
        """`invited` gives the invited mobiles' names by their keys."""
        self._invited = invited
        self.peers: dict[bytes, Peer] = {}  # by the identity of each connection
        self._silent: deque[Peer] = deque(maxlen=MOST_PEERS)  # the latest that were dropped for their silence

    def admit(self, identity: bytes, key: bytes, hello: wire.Hello, now_s: float) -> Peer:
        """Raises WireError with the reason for a refusal."""
        self.drop(identity, "has changed its name")
        self._check_invitation(key, hello)
        if (held := self._holder_of_name(hello)) is not None:
            holder = self.peers[held]
            if holder.is_process_of(hello, key):
                return self._resume(identity, self.peers.pop(held), now_s)
            if now_s - holder.heard_s < TAKEOVER_S:
                remedy = "stop it first" if hello.role == "reference" else "give each mobile its own --name"
                raise wire.WireError(
                    f'the {hello.role} "{holder.hello.receiver}" is connected already; {remedy}'
                )
            self.drop(held, "is replaced")
        mobiles = sum(peer.hello.role == "mobile" for peer in self.peers.values())
        if hello.role == "mobile" and mobiles >= MOST_PEERS - 1:
            raise wire.WireError(f"this server has its limit of {MOST_PEERS} receivers; start another")
        way = ", and computes its own fixes" if hello.computes else ""
        log.info('the %s "%s" has connected%s', hello.role, hello.receiver, way)
        # After an outage the first answers are to pings of long ago, and would put its clock seconds off.
        # So what was known of that clock is kept.
        for peer in self._silent:
            if peer.is_process_of(hello, key):
                self._silent.remove(peer)
                return self._resume(identity, peer, now_s)
        self.peers[identity] = Peer(hello, now_s, key)
        return self.peers[identity]

    def _resume(self, identity: bytes, peer: Peer, now_s: float) -> Peer:
        peer.heard_s, peer.pinged_s = now_s, -math.inf
        self.peers[identity] = peer
        return peer

    def drop_silent(self, identity: bytes) -> None:
        self._silent.append(self.peers[identity])
        self.drop(identity, "has fallen silent")

    def drop(self, identity: bytes, why: str) -> None:
        if peer := self.peers.pop(identity, None):
            log.info('the %s "%s" %s', peer.hello.role, peer.hello.receiver, why)

    def drop_revoked(self) -> list[bytes]:
        """Returns the identities of those that were dropped."""
        invited = self._invited()
        revoked = [identity for identity, peer in self.peers.items() if peer.key and peer.key not in invited]
        for identity in revoked:
            self.drop(identity, "is no longer invited")
        return revoked

    def _check_invitation(self, key: bytes, hello: wire.Hello) -> None:
        invited = self._invited()
        if key and key not in invited:
            raise wire.WireError(REVOKED)
        if key and (hello.role, hello.receiver) != ("mobile", invited[key]):
            raise wire.WireError(f'this invitation admits only the mobile "{invited[key]}"')
        if not key and hello.role == "mobile" and hello.receiver in invited.values():
            raise wire.WireError(
                f'the name "{hello.receiver}" belongs to an invitation; choose another --name'
            )

    def _holder_of_name(self, hello: wire.Hello) -> bytes | None:
        """There is one reference, whatever it is called."""
        for identity, peer in self.peers.items():
            if peer.hello.role == hello.role and (
                hello.role == "reference" or peer.hello.receiver == hello.receiver
            ):
                return identity
        return None
