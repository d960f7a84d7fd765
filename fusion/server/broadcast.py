"""Pass the coded reference on to the cars.

Nothing is coded again. A slow car gets fewer stations of the same frames, and a stalled one gets none, so
that no queue grows and no car waits for another. A car that asks for a rate gets the tunings in turns.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from fusion.server.peers import PING_S, Peer
from fusion.site import LEAST_MASTS
from receiver import wire
from receiver.coding.frame import CodedStation, CodedVisit
from receiver.coding.rate_control import LEAST_STATIONS, MEMORY, by_usefulness

BACKLOG_S = 1.0  # with more than this unanswered, a car is sent nothing until it has caught up
ROUND_S = 5.0  # a thin stream brings each of its masts this often. The track counts a mast for 8 s
DUE_SHARE = 0.6  # a tuning is due once it has waited this share of the longest wait
STATION_BITS, VISIT_BITS = 1200, 2000  # beside the payload: the figures, and the header and its encryption
PACKET_SHARE = 1.06  # the headers of TCP/IP and of its answers
PLANS_KBPS = 13.0  # the server's other messages
SAVED_S = 1.5  # a ration that went unused is kept for this long, until a tuning is due
HEARD_S = 6.0  # a station that has not come for this long is no longer coded


@dataclass(frozen=True, slots=True)
class Cost:
    """Of one station."""

    bits: float  # of a visit
    round_s: float  # from one visit to the next
    leads_mast: bool  # it is the most useful of its mast


def bits_of(station: CodedStation) -> float:
    return PACKET_SHARE * (8 * len(station.payload) + STATION_BITS)


class Ration:
    """Spends one car's rate on whole visits, since a station alone cannot tell an echo from lost samples."""

    def __init__(self) -> None:
        self._saved_bits = 0.0
        self._at_s = -math.inf
        self._sent_s: dict[float, float] = {}

    def chosen(
        self, stations: Sequence[CodedStation], costs: Mapping[float, Cost], kbps: float, now_s: float
    ) -> list[CodedStation]:
        """Of one visit. `costs` has the most useful station first."""
        bits_per_s = 1e3 * max(0.0, kbps - PLANS_KBPS)
        earned_bits = bits_per_s * min(now_s - self._at_s, SAVED_S)
        self._saved_bits, self._at_s = min(self._saved_bits + earned_bits, bits_per_s * SAVED_S), now_s
        waits_s = {hz: now_s - self._sent_s.setdefault(hz, now_s) for hz in _affordable_hz(costs, bits_per_s)}
        chosen = [station for station in stations if station.station_hz in waits_s and station.amplitude]
        if self._saved_bits <= 0 or not chosen:
            return []
        if max(waits_s[station.station_hz] for station in chosen) < DUE_SHARE * min(
            max(waits_s.values()), ROUND_S
        ):
            return []
        self._saved_bits -= sum(map(bits_of, chosen)) + VISIT_BITS
        self._sent_s |= {station.station_hz: now_s for station in chosen}
        return chosen


def _affordable_hz(costs: Mapping[float, Cost], bits_per_s: float) -> list[float]:
    """More masts are worth fewer turns. A mast's second station is not."""
    found, round_bits, needed_bits_per_s = list[float](), 0.0, 0.0
    for station_hz, cost in costs.items():
        round_bits += cost.bits
        needed_bits_per_s += cost.bits / cost.round_s
        fits_a_round = cost.leads_mast and round_bits < ROUND_S * bits_per_s
        if len(found) <= LEAST_MASTS or fits_a_round or needed_bits_per_s < bits_per_s:
            found.append(station_hz)
    return found


class Broadcast:
    def __init__(self, masts: Mapping[float, int]) -> None:
        self._masts = masts
        self._worths: dict[float, float] = {}
        self._sizes: dict[float, tuple[float, float]] = {}  # a visit's bits, and the time between two
        self._coded_s: dict[float, float] = {}
        self._rations: WeakKeyDictionary[Peer, Ration] = WeakKeyDictionary()

    def _note(self, station: CodedStation, now_s: float) -> None:
        station_hz, worth = station.station_hz, station.figures.worth if station.amplitude else 0.0
        self._worths[station_hz] = _remembered(self._worths.get(station_hz, worth), worth)
        if station.amplitude:
            bits, round_s = bits_of(station), max(now_s - self._coded_s.get(station_hz, now_s - 1), 0.1)
            usual_bits, usual_s = self._sizes.get(station_hz, (bits, round_s))
            self._sizes[station_hz] = _remembered(usual_bits, bits), _remembered(usual_s, round_s)
            self._coded_s[station_hz] = now_s

    def _costs(self, ranked_hz: Sequence[float], now_s: float) -> dict[float, Cost]:
        costs, masts = {}, set[float]()
        for station_hz in ranked_hz:
            if now_s - self._coded_s.get(station_hz, -math.inf) < HEARD_S:
                mast = self._masts.get(station_hz, station_hz)
                costs[station_hz] = Cost(*self._sizes[station_hz], leads_mast=mast not in masts)
                masts.add(mast)
        return costs

    def messages(
        self, visit: CodedVisit, cars: Mapping[bytes, Peer], now_s: float
    ) -> Iterator[tuple[bytes, list[bytes]]]:
        """The identity and the frames of each car that is to get a part of this visit."""
        for station in visit.stations:
            self._note(station, now_s)
        ranked_hz = by_usefulness(self._worths, self._masts)
        frames: dict[tuple[float, ...], list[bytes]] = {}  # most cars get the same
        for identity, car in cars.items():
            if car.unanswered_s(now_s) > PING_S + BACKLOG_S:
                continue
            # Fewer would give no fix at all. If even these are too many, the backlog skips whole visits.
            count = max(LEAST_STATIONS, math.ceil(car.share * len(ranked_hz)))
            stations = [station for station in visit.stations if station.station_hz in ranked_hz[:count]]
            if (kbps := car.hello.downlink_kbps) is not None:
                costs = self._costs(ranked_hz[:count], now_s)
                stations = self._rations.setdefault(car, Ration()).chosen(stations, costs, kbps, now_s)
            if stations_hz := tuple(station.station_hz for station in stations):
                if stations_hz not in frames:
                    frames[stations_hz] = wire.encode(CodedVisit(visit.header, tuple(stations)))
                yield identity, frames[stations_hz]


def _remembered(usual: float, latest: float) -> float:
    return MEMORY * usual + (1 - MEMORY) * latest
