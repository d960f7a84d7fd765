"""Fit a receiver to a thin link: one burst in each dwell, with fewer bits."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from hardware.source import Chunk

OVERHEAD_BITS = 8 * 260  # a block's header, framing and encryption
PAYLOAD = 0.92  # what TCP/IP headers and the clock's round trips leave
WANTED_BURST_S = 0.018  # three whole measuring windows; bits are given up to keep this
SHORTEST_BURST_S = 0.012
BURST_PHASE = 0.68  # of the dwell: midway between the longest guard and the next hop
QUEUED_S = 0.4  # longer than TCP takes over one lost packet
LEAST_SHARE = 0.4


@dataclass(frozen=True, slots=True)
class Bursts:
    """Every receiver centres its bursts on the same instants, so a short one lies within a long one."""

    dwell_s: float
    length_s: float
    bits: int
    every: int = 1  # on the thinnest links, only one round of the tunings in this many is sent
    tunings: int = 1

    def select(self, chunk: Chunk, rate_hz: float, time_s: float) -> Iterator[tuple[Chunk, bool]]:
        """The parts of a chunk to send, and whether each ends its burst. `time_s` is the schedule's."""
        count = len(chunk.iq)
        last = math.floor((time_s + count / rate_hz) / self.dwell_s)
        for slot in range(math.floor(time_s / self.dwell_s) - 1, last + 1):
            begins_s = (slot + BURST_PHASE) * self.dwell_s - self.length_s / 2 - time_s
            start, stop = round(begins_s * rate_hz), round((begins_s + self.length_s) * rate_hz)
            if start < count and stop > 0 and slot // self.tunings % self.every == 0:
                yield chunk.cut(max(0, start), min(count, stop), rate_hz), stop <= count


def plan_bursts(kbps: float, stations: int, rate_hz: float, dwell_s: float, tunings: int) -> Bursts:
    """The bursts for a tuning that holds this many stations."""
    every = 1
    while True:
        budget_bits = PAYLOAD * kbps * 1e3 * dwell_s * every / stations
        for bits in (8, 4, 2):
            length_s = min(dwell_s, (budget_bits - OVERHEAD_BITS) / bits / rate_hz)
            if length_s >= (WANTED_BURST_S if bits > 2 else SHORTEST_BURST_S):
                return Bursts(dwell_s, length_s, bits, every, tunings)
        every *= 2  # powers of two, so that a thinner link's rounds are among a thicker one's


def adapted_share(share: float, queued_s: float) -> float:
    """Of the stated rate, after one more round trip. On a long, lossy path TCP carries less than the link."""
    return max(LEAST_SHARE, 0.8 * share) if queued_s > QUEUED_S else min(1.0, share + 0.01)
