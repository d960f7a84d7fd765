"""What the server knows of one receiver, and of its host's clock."""

import math
from collections import deque
from dataclasses import dataclass, field

from receiver.wire import Hello

ROUND_TRIPS = 32
QUEUED_S = 0.4  # a round trip that is slower than the quickest by this much shows a link that is too slow
LEAST_SHARE = 0.15
STEP_S = 0.02  # a smaller change of the offset is left to the signals, which know better
QUICK_PINGS, QUICK_S, PING_S = 5, 0.05, 0.5


@dataclass(slots=True, eq=False)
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
