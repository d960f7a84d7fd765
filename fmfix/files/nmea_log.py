"""NMEA as receivers write it: any talker, with whatever they put between their sentences."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import reduce
from operator import xor

DAY_S = 86_400
KNOT_M_S = 1852 / 3600
M_PER_HDOP = 19.0  # programs take HDOP for an error, and gpsd multiplies it by this
SENTENCE = re.compile(
    r"\$((?:[A-Z][A-Z0-9](GGA|RMC|GLL|GNS|ZDA)|P(UBX,0[04])),[ -#%-)+-~]*)(?:\*([0-9A-F]{2}))?", re.I
)
# For each sentence the fields of its time and its latitude, and the field and values that mean no fix.
# A place that was reckoned, typed in or simulated is no fix either. The most telling sentence comes first.
POSITIONS = {
    "GGA": (1, 2, 6, r"[0678]?"),
    "RMC": (1, 3, 2, r"[^AD]?"),
    "GNS": (1, 2, 6, r"[NEMS]*"),
    "UBX,00": (2, 3, 8, r"NF|TT|DR"),
    "GLL": (5, 1, 6, r"[^AD]"),
}
INTERLEAVED = 3  # the sentences of this many instants may be mixed
MODES = {"RMC": 12, "GLL": 7}  # the field in which later versions say the same

Point = tuple[float, float, float]  # UTC, lat, lon. A log with no date counts from its first midnight


def checksum(body: str) -> str:
    return f"{reduce(xor, body.encode(), 0):02X}"


def is_undated(at_s: float) -> bool:
    return at_s < 365 * DAY_S


def on_day_of(near_s: float, clock_s: float) -> float:
    """The moment nearest to `near_s` that has this time of day."""
    return near_s + math.remainder(clock_s - near_s, DAY_S)


def _clock_s(text: str) -> float:
    if not re.fullmatch(r"([01]\d|2[0-3])[0-5]\d[0-6]\d(\.\d*)?", text):
        raise ValueError(text)
    return int(text[:2]) * 3600 + int(text[2:4]) * 60 + float(text[4:])


def _degrees(text: str, side: str, limit: float) -> float:
    whole, minutes = divmod(float(text), 100)
    if not (0 <= whole + minutes / 60 <= limit and side in ("N", "S", "E", "W")):
        raise ValueError(text)
    return (whole + minutes / 60) * (-1 if side in "SW" else 1)


@dataclass(frozen=True, slots=True)
class Sentence:
    """Each property is None where the sentence does not give it."""

    kind: str
    fields: list[str]
    damaged: bool  # its checksum is wrong
    summed: bool  # it has one

    @property
    def moment_s(self) -> float | None:
        f = self.fields
        with suppress(ValueError, IndexError, OverflowError):
            if self.kind == "ZDA":
                year = int(f[4]) + (2000 if len(f[4]) == 2 else 0)
                return datetime(year, int(f[3]), int(f[2]), tzinfo=UTC).timestamp() + _clock_s(f[1])
            if self.kind == "UBX,04" or (self.kind == "RMC" and f[2] == "A"):
                clock, day = (f[1], f[9]) if self.kind == "RMC" else f[2:4]
                return datetime.strptime(day, "%d%m%y").replace(tzinfo=UTC).timestamp() + _clock_s(clock)
        return None

    @property
    def clock_s(self) -> float | None:
        with suppress(ValueError, IndexError, KeyError):
            return _clock_s(self.fields[POSITIONS[self.kind][0]])
        return None

    @property
    def place(self) -> tuple[float, float] | None:
        f = self.fields
        if self.kind in MODES and "".join(f[MODES[self.kind] :][:1]) in ("N", "E", "M", "S"):
            return None
        with suppress(ValueError, IndexError, KeyError):
            _, lat, state, none = POSITIONS[self.kind]
            place = _degrees(f[lat], f[lat + 1], 90), _degrees(f[lat + 2], f[lat + 3], 180)
            if not re.fullmatch(none, f[state]) and any(place):
                return place
        return None

    @property
    def is_reckoned(self) -> bool:
        """The receiver has no fix, and goes on by its own sensors."""
        field = MODES.get(self.kind) or POSITIONS[self.kind][2]
        return re.fullmatch(r"6|E+|DR", "".join(self.fields[field:][:1])) is not None

    @property
    def talker(self) -> str:
        return self.fields[0][:2]

    @property
    def digits(self) -> int:
        """Of a place that it has."""
        lat = POSITIONS[self.kind][1]
        return sum(len(self.fields[k].partition(".")[2].rstrip("0")) for k in (lat, lat + 2))

    def number(self, field: int, low: float, high: float) -> float | None:
        with suppress(ValueError, IndexError):
            if low <= (value := float(self.fields[field])) <= high:
                return value
        return None


def sentences_in(text: str) -> Iterator[Sentence]:
    for body, usual, own, stated in SENTENCE.findall(text):
        fields = [field.strip() for field in body.upper().split(",")]
        yield Sentence(
            (usual or own).upper(), fields, bool(stated) and stated.upper() != checksum(body), bool(stated)
        )


def nmea_points(text: str) -> list[Point]:
    """One point for each instant, from its finest sentence. If there is none, ValueError says why."""
    places, dates_s, damaged, seen = [], [], Counter[str](), False
    for sentence in sentences_in(text):
        seen = True
        if sentence.damaged:
            damaged[sentence.kind] += 1
            continue
        if (moment_s := sentence.moment_s) is not None:
            dates_s.append(moment_s)
        if (place := sentence.place) and (clock_s := sentence.clock_s) is not None:
            places.append((clock_s, len(dates_s) - 1, sentence.digits, place))
    if not places:
        raise ValueError(_cause(seen, damaged))

    points: list[Point] = []
    finest: dict[float, tuple[int, int]] = {}  # of each instant: its place among the points, and its digits
    at_s = places[0][0]
    for clock_s, latest, digits, place in places:
        at_s = round(on_day_of(dates_s[max(0, latest)] if dates_s else at_s, clock_s), 2)
        # An instant that comes again much later is a new point, from a clock that has been set back.
        if at_s not in finest or finest[at_s][0] < len(points) - INTERLEAVED:
            finest[at_s] = len(points), digits
            points.append((at_s, *place))
        elif digits > finest[at_s][1]:
            finest[at_s] = finest[at_s][0], digits
            points[finest[at_s][0]] = (at_s, *place)
    return points


def _cause(seen: bool, damaged: Counter[str]) -> str:
    if damaged:
        return (
            f"its {' and '.join(damaged)} sentences have wrong checksums, so it gives no position;"
            " log it again, or delete the checksums if you trust them"
        )
    if seen:
        return "has NMEA sentences, but the receiver had no fix in any of them; log again under open sky"
    return "holds no positions that fmfix can read; give GPX, TCX, KML, NMEA, or CSV with time, lat and lon"
