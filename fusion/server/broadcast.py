"""Pass the coded reference on to every car, each at the rate that its link carries.

Nothing is coded again. A slow car gets fewer stations of the same frames, and a stalled one gets none, so
that no queue grows and no car waits for another.
"""

import math
from collections.abc import Iterator, Mapping

from fusion.server.peer import PING_S, Peer
from receiver import wire
from receiver.coding.budget import LEAST_STATIONS, MEMORY, by_usefulness
from receiver.coding.frame import CodedVisit

BACKLOG_S = 1.0  # with more than this unanswered, a car is sent nothing until it has caught up


class Broadcast:
    def __init__(self, masts: Mapping[float, int]) -> None:
        self._masts = masts
        self._worths: dict[float, float] = {}

    def messages(
        self, visit: CodedVisit, cars: Mapping[bytes, Peer], now_s: float
    ) -> Iterator[tuple[bytes, list[bytes]]]:
        """The identity and the frames of each car that is to get a part of this visit."""
        for station in visit.stations:
            worth = station.figures.worth if station.amplitude else 0.0
            self._worths[station.station_hz] = (
                MEMORY * self._worths.get(station.station_hz, worth) + (1 - MEMORY) * worth
            )
        ranked_hz = by_usefulness(self._worths, self._masts)
        by_count: dict[int, list[bytes]] = {}
        for identity, car in cars.items():
            if car.unanswered_s(now_s) > PING_S + BACKLOG_S:
                continue
            # Fewer would give no fix at all. If even these are too many, the backlog skips whole visits.
            count = max(LEAST_STATIONS, math.ceil(car.share * len(ranked_hz)))
            if count not in by_count:
                stations = tuple(s for s in visit.stations if s.station_hz in ranked_hz[:count])
                by_count[count] = wire.encode(CodedVisit(visit.header, stations)) if stations else []
            if by_count[count]:
                yield identity, by_count[count]
