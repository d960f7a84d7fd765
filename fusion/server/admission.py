"""Decide which receivers are connected, and under which names."""

import logging
import math
from collections import deque
from collections.abc import Callable

from fusion.server.peer import Peer
from receiver import wire

log = logging.getLogger(__name__)

MOST_PEERS = 128
TAKEOVER_S = 1.5  # after three unanswered pings, a name is free for a process that has restarted
REVOKED = "this invitation has been revoked; ask for a new one"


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
