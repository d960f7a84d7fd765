"""Send a receiver's blocks to its servers, each as its plan asks: as they are, coded, or both."""

import logging
from collections.abc import Iterable, Sequence

from receiver import wire
from receiver.block import Batch
from receiver.coding.budget import Budget
from receiver.coding.frame import CodedVisit
from receiver.coding.visits import Measure, VisitCoder
from receiver.link import Link

log = logging.getLogger(__name__)


class Outlet:
    def __init__(self, measure: Measure | None) -> None:
        """`measure` lets a reference code its signal."""
        self._measure = measure
        self._coder: VisitCoder | None = None
        self._coding: tuple[object, ...] = ()  # what that coder was made for
        self._warned = False

    def send(self, batch: Batch, links: Sequence[Link]) -> None:
        """`links` are those whose servers want these stations."""
        if plain := [link for link in links if link.plan and link.plan.wants_blocks]:
            self._send(wire.encode(batch), plain)
        plans = [link.plan for link in links if link.plan and link.plan.code_kbps]
        if self._measure and plans:
            # It is coded once, at the lowest rate that any server asks for.
            plan = min(plans, key=lambda plan: plan.code_kbps)
            if self._coder is None or self._coding != (plan.code_kbps, plan.stations_hz):
                masts = dict(zip(plan.stations_hz, plan.masts, strict=False))
                self._coder = VisitCoder(Budget(plan.code_kbps, masts, plan.dwell_s), self._measure)
                self._coding = plan.code_kbps, plan.stations_hz
            self._send_coded(self._coder.push(batch), links)

    def flush(self, links: Sequence[Link]) -> None:
        if self._coder:
            self._send_coded(self._coder.flush(), links)

    def _send_coded(self, visits: Iterable[CodedVisit], links: Sequence[Link]) -> None:
        for visit in visits:
            self._send(wire.encode(visit), [link for link in links if link.plan and link.plan.code_kbps])

    def _send(self, frames: list[bytes], links: Sequence[Link]) -> None:
        for link in links:
            if not link.send(frames) and not self._warned:
                self._warned = True
                log.warning(
                    "%s: blocks are being dropped; if the link is slow, give --uplink-kbps", link.address
                )
