"""Fit a receiver to a thin link: a burst or two in each dwell, with fewer bits."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

from hardware.source import Chunk

OVERHEAD_BITS = 8 * 290  # a block's header, framing and encryption
PAYLOAD = 0.92  # what TCP/IP headers and the clock's round trips leave
WANTED_BURST_S = 0.016  # two whole measuring windows; bits are given up to keep this
SHORTEST_BURST_S = 0.012
# Of the dwell. The first is midway between the longest guard and the next hop. At the second a car is half
# a wave away, so it meets the echoes in other phases, which tells more than a longer burst would.
BURST_PHASES = (0.68, 0.24)
LONGEST_PAIR_S = 0.06  # each; longer ones would reach into the guard
LONGEST_WAIT_S = 6.0  # between two turns of a station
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
    turns: int = 1  # each station is sent in only one round of this many
    count: int = 1  # in each dwell

    def share(self, stations_hz: Sequence[float], slot: int) -> list[float]:
        return list(stations_hz[slot // self.tunings // self.every % self.turns :: self.turns])

    def select(self, chunk: Chunk, rate_hz: float, time_s: float) -> Iterator[tuple[Chunk, int, bool]]:
        """A chunk's parts to send, their slots, and whether each ends its burst, by the schedule's time."""
        count = len(chunk.iq)
        last = math.floor((time_s + count / rate_hz) / self.dwell_s)
        slots = range(math.floor(time_s / self.dwell_s) - 1, last + 1)
        for slot, phase in product(slots, sorted(BURST_PHASES[: self.count])):
            # A long burst begins earlier, so that it ends before the hop.
            begins_s = (
                slot * self.dwell_s
                + min(phase * self.dwell_s - self.length_s / 2, self.dwell_s - self.length_s)
                - time_s
            )
            start, stop = round(begins_s * rate_hz), round((begins_s + self.length_s) * rate_hz)
            if start < count and stop > 0 and slot // self.tunings % self.every == 0:
                yield chunk.cut(max(0, start), min(count, stop), rate_hz), slot, stop <= count


def plan_bursts(
    kbps: float, stations: int, rate_hz: float, dwell_s: float, tunings: int, in_turns: bool = False
) -> Bursts:
    """The bursts for a tuning that holds this many stations. `in_turns` lets them take turns."""

    def length_s(count: float, bits: int) -> float:
        return min(dwell_s, (PAYLOAD * kbps * 1e3 * dwell_s / count - OVERHEAD_BITS) / bits / rate_hz)

    # Powers of two, so that what a thinner link sends is among what a thicker one does.
    turns = every = 1
    # Two bits flatten the amplitude, which shows the echoes. Fewer stations at a time are better.
    while (
        in_turns
        and length_s(-(-stations // turns), 4) < WANTED_BURST_S
        and 2 * turns <= min(stations, LONGEST_WAIT_S / (tunings * dwell_s))
    ):
        turns *= 2
    if turns == 1 and WANTED_BURST_S <= length_s(2 * stations, 4) <= LONGEST_PAIR_S:
        return Bursts(dwell_s, length_s(2 * stations, 4), 4, tunings=tunings, count=2)
    while True:
        # Four bits hold a station to 25 dB, so more go into a longer burst first.
        for bits, least_s in ((8, 0.8 * dwell_s), (4, WANTED_BURST_S), (2, SHORTEST_BURST_S)):
            if (burst_s := length_s(-(-stations // turns) / every, bits)) >= least_s:
                return Bursts(dwell_s, burst_s, bits, every, tunings, turns)
        every *= 2


def adapted_share(share: float, queued_s: float) -> float:
    """Of the stated rate, after one more round trip. On a long, lossy path TCP carries less than the link."""
    return max(LEAST_SHARE, 0.8 * share) if queued_s > QUEUED_S else min(1.0, share + 0.01)
