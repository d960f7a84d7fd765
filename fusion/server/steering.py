"""Keep the receivers hopping in step and on one clock."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from msgspec.structs import replace

from fusion.server.peers import Peer
from receiver import wire
from receiver.block import Batch, Block
from receiver.coding.frame import CodedVisit

FURTHEST_START_S = 600.0  # two recordings that are stamped further apart are played as if undated
LATEST_TIME_S = 1e10


@dataclass(frozen=True, slots=True)
class Offer:
    """What a server wants of its reference."""

    kbps: float  # the rate of the coded reference
    always_coded: bool = False  # also while no car is connected, as for an archive
    hops_by_utc: bool = False  # as recorders do, so that their recordings can be paired with an archive
    logs: bool = False  # so the engine is fed the reference even while no mobile streams


class Steering:
    def __init__(
        self, plan: wire.Plan, offer: Offer, peers: Collection[Peer], skew_s: Callable[[str], float | None]
    ) -> None:
        """`peers` is a live view.

        `skew_s` gives how much later a mobile stamps a moment than the reference.
        """
        self._plan = plan
        self._offer = offer
        self._peers = peers
        self._skew_s = skew_s

    @property
    def needs_reference(self) -> bool:
        """Whether the server's own engine has a use for the reference's signal."""
        hellos = (peer.hello for peer in self._peers if peer.hello.role == "mobile")
        return self._offer.logs or any(not (hello.computes or hello.visiting) for hello in hellos)

    def plan_for(self, peer: Peer, now_s: float, utc_lead_s: float) -> wire.Plan:
        timed = [other for other in self._peers if other.offset_s is not None and not other.hello.visiting]
        reference = next((other for other in timed if other.hello.role == "reference"), None)
        starts_s = self._starts_s()
        plan = replace(
            self._plan,
            sent_s=now_s,
            play=reference is not None and len(timed) > 1 and peer.offset_s is not None,
            play_from_s=min(starts_s) if starts_s and _comparable(starts_s) else None,
            clock_s=peer.offset_s or 0.0,
            utc_lead_s=utc_lead_s,
        )
        if peer.hello.role == "reference":
            return self._for_reference(peer, plan)
        if reference:
            self._steer(peer, reference)
        trouble = reference.hello.trouble if reference else None
        return replace(plan, shift_s=peer.shift_s, reference=trouble)

    def _for_reference(self, reference: Peer, plan: wire.Plan) -> wire.Plan:
        hello, offer = reference.hello, self._offer
        if offer.hops_by_utc and reference.offset_s is not None and not hello.recorded:
            plan = replace(plan, shift_s=reference.offset_s + plan.utc_lead_s)
        if hello.uplink_kbps:
            return replace(plan, code_kbps=min(offer.kbps, hello.uplink_kbps), wants_blocks=False)
        if offer.always_coded or any(peer.hello.computes for peer in self._peers):
            return replace(plan, code_kbps=offer.kbps, wants_blocks=self.needs_reference)
        return plan

    def _steer(self, mobile: Peer, reference: Peer) -> None:
        if mobile.offset_s is None or reference.offset_s is None:
            return
        skew_s = mobile.hello.skew_s if mobile.hello.computes else self._skew_s(mobile.hello.receiver)
        apart_s = 0.0 if mobile.hello.recorded else mobile.offset_s - reference.offset_s
        apart_s += reference.hello.shift_s
        mobile.shift_s = max(-LATEST_TIME_S, min(LATEST_TIME_S, apart_s - (skew_s or 0.0)))

    def restamped(self, peer: Peer, batch: Batch) -> Batch:
        """The same blocks with their time on the server's clock, or none if they cannot be used."""
        if peer.offset_s is None or not all(self._follows_plan(block) for block in batch):
            return []
        time_s = self._server_time_s(peer, batch[0].header.time_s)
        return [Block(replace(block.header, time_s=time_s), block.samples) for block in batch]

    def restamped_visit(self, reference: Peer, visit: CodedVisit) -> CodedVisit | None:
        if reference.offset_s is None or not all(
            s.station_hz in self._plan.stations_hz for s in visit.stations
        ):
            return None
        time_s = self._server_time_s(reference, visit.header.time_s)
        return CodedVisit(replace(visit.header, time_s=time_s), visit.stations)

    def _server_time_s(self, peer: Peer, time_s: float | None) -> float | None:
        if time_s is None or (peer.hello.role == "mobile" and not _comparable(self._starts_s())):
            return None
        time_s += 0.0 if peer.hello.recorded else peer.offset_s or 0.0
        return time_s if abs(time_s) <= LATEST_TIME_S else None

    def _follows_plan(self, block: Block) -> bool:
        """A block may have been made under an earlier server's plan."""
        plan, header = self._plan, block.header
        return (
            header.station_hz in plan.stations_hz
            and abs(header.rate_hz / plan.rate_hz - 1) < 1e-3
            and abs(header.if_hz - plan.if_hz) < 1e-3 * plan.if_hz + 1e3
        )

    def _starts_s(self) -> list[float]:
        """Of the recordings that are being played."""
        return [peer.hello.start_s for peer in self._peers if peer.hello.start_s is not None]


def _comparable(starts_s: list[float]) -> bool:
    return not starts_s or max(starts_s) - min(starts_s) < FURTHEST_START_S
