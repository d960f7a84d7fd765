"""Keep the receivers hopping in step, and put their blocks on one clock, whatever their hosts' clocks say."""

from collections.abc import Callable, Collection

from msgspec.structs import replace

from fusion.server.peer import Peer
from receiver import wire
from receiver.block import FIRST_MAX_STATIONS, Batch, Block

FURTHEST_START_S = 600.0  # two recordings that are stamped further apart are played as if undated
LATEST_TIME_S = 1e10
# On an uneven link the round trips mislead by more than a thin link's burst is long, so these are tried in
# turn.
SWEEP_S = (0, 0.012, -0.012, 0.024, -0.024, 0.036, -0.036, 0.048, -0.048, 0.06, -0.06)
SWEEP_PINGS = 4  # for each of them
UNSWEPT_PINGS = 10  # before the sweep begins


class Steering:
    def __init__(
        self, plan: wire.Plan, peers: Collection[Peer], skew_s: Callable[[str], float | None]
    ) -> None:
        """`peers` is a live view.

        `skew_s` gives how much later a mobile stamps a moment than the reference.
        """
        self._plan = plan
        self._peers = peers
        self._skew_s = skew_s

    def plan_for(self, peer: Peer, now_s: float) -> wire.Plan:
        timed = [other for other in self._peers if other.offset_s is not None]
        reference = next((other for other in timed if other.hello.role == "reference"), None)
        if reference and reference is not peer:
            self._steer(peer, reference)
        thin = [other.hello for other in self._peers if other.hello.thin]
        starts_s = self._starts_s()
        return replace(
            self._plan,
            sent_s=now_s,
            shift_s=peer.shift_s,
            queued_s=peer.queued_s,
            in_turns=all(hello.most_stations > FIRST_MAX_STATIONS for hello in thin),
            play=reference is not None and len(timed) > 1 and peer.offset_s is not None,
            play_from_s=min(starts_s) if starts_s and _comparable(starts_s) else None,
        )

    def _steer(self, mobile: Peer, reference: Peer) -> None:
        if mobile.offset_s is None or reference.offset_s is None:
            return
        skew_s = self._skew_s(mobile.hello.receiver)
        if skew_s is None and (mobile.hello.thin or reference.hello.thin):
            skew_s = SWEEP_S[max(0, mobile.pings - UNSWEPT_PINGS) // SWEEP_PINGS % len(SWEEP_S)]
        apart_s = 0.0 if mobile.hello.recorded else mobile.offset_s - reference.offset_s
        mobile.shift_s = max(-LATEST_TIME_S, min(LATEST_TIME_S, apart_s - (skew_s or 0.0)))

    def restamped(self, peer: Peer, batch: Batch) -> Batch:
        """The same blocks with their time on the server's clock, or none if they cannot be used."""
        if peer.offset_s is None or not all(self._follows_plan(block) for block in batch):
            return []
        time_s = batch[0].header.time_s
        if time_s is not None:
            time_s += 0.0 if peer.hello.recorded else peer.offset_s
            if abs(time_s) > LATEST_TIME_S or (
                peer.hello.role == "mobile" and not _comparable(self._starts_s())
            ):
                time_s = None
        return [Block(replace(block.header, time_s=time_s), block.samples) for block in batch]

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
