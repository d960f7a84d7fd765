"""Keep the receivers hopping in step, and put their blocks on one clock, whatever their hosts' clocks say."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from msgspec.structs import replace

from fusion.server.peer import Peer
from receiver import wire
from receiver.block import FIRST_MAX_STATIONS, Batch, Block
from receiver.coding.frame import CodedVisit

FURTHEST_START_S = 600.0  # two recordings that are stamped further apart are played as if undated
LATEST_TIME_S = 1e10
# On an uneven link the round trips mislead by more than a thin link's burst is long, so the server tries
# each of these shifts in turn.
SWEEP_S = (0, 0.012, -0.012, 0.024, -0.024, 0.036, -0.036, 0.048, -0.048, 0.06, -0.06)
SWEEP_PINGS = 4  # for each of them
UNSWEPT_PINGS = 10  # before the sweep begins


@dataclass(frozen=True, slots=True)
class Offer:
    """What a server does with the coded reference."""

    kbps: float = 0.0  # zero if it has no use for it
    why_streaming: str = "it gives out no coded reference"  # or empty. A private mobile computes all the same
    hops_by_utc: bool = False  # as recorders do, so that their recordings can be paired with an archive
    needs_blocks: bool = True  # even while no mobile streams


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

    def why_streaming(self, mobile: Peer) -> str:
        """Why this mobile must send its samples, or an empty string."""
        if not mobile.hello.computes:
            return "it has no invitation, has --uplink-kbps, or is of an earlier release"
        if any(peer.hello.role == "reference" and not peer.hello.codes for peer in self._peers):
            return "the reference has --uplink-kbps, or is of an earlier release"
        return "" if mobile.hello.private else self._offer.why_streaming

    def plan_for(self, peer: Peer, now_s: float, utc_lead_s: float) -> wire.Plan:
        timed = [other for other in self._peers if other.offset_s is not None and not other.hello.visiting]
        reference = next((other for other in timed if other.hello.role == "reference"), None)
        thin = [other.hello for other in self._peers if other.hello.thin]
        starts_s = self._starts_s()
        plan = replace(
            self._plan,
            sent_s=now_s,
            queued_s=peer.queued_s,
            in_turns=all(hello.most_stations > FIRST_MAX_STATIONS for hello in thin),
            play=reference is not None and len(timed) > 1 and peer.offset_s is not None,
            play_from_s=min(starts_s) if starts_s and _comparable(starts_s) else None,
            clock_s=peer.offset_s or 0.0,
            utc_lead_s=utc_lead_s,
        )
        if peer.hello.role == "reference":
            return self._for_reference(peer, plan)
        if reference:
            self._steer(peer, reference)
        why = self.why_streaming(peer)
        trouble = reference.hello.trouble if reference else None
        return replace(plan, shift_s=peer.shift_s, computing=not why, why_streaming=why, reference=trouble)

    def _for_reference(self, reference: Peer, plan: wire.Plan) -> wire.Plan:
        hello, offer = reference.hello, self._offer
        if (
            offer.hops_by_utc
            and hello.shift_s is not None
            and reference.offset_s is not None
            and not hello.recorded
        ):
            plan = replace(plan, shift_s=reference.offset_s + plan.utc_lead_s)
        if not (hello.codes and offer.kbps):
            return plan
        mobiles = [peer for peer in self._peers if peer.hello.role == "mobile" and not peer.hello.visiting]
        wants_blocks = offer.needs_blocks or any(self.why_streaming(mobile) for mobile in mobiles)
        return replace(plan, code_kbps=offer.kbps, wants_blocks=wants_blocks)

    def _steer(self, mobile: Peer, reference: Peer) -> None:
        if mobile.offset_s is None or reference.offset_s is None:
            return
        skew_s = mobile.hello.skew_s if mobile.computing else self._skew_s(mobile.hello.receiver)
        if skew_s is None and (mobile.hello.thin or reference.hello.thin):
            skew_s = SWEEP_S[max(0, mobile.pings - UNSWEPT_PINGS) // SWEEP_PINGS % len(SWEEP_S)]
        apart_s = 0.0 if mobile.hello.recorded else mobile.offset_s - reference.offset_s
        apart_s += reference.hello.shift_s or 0.0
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
