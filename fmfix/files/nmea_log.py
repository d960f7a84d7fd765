"""The track in an NMEA log: any talker, with whatever a receiver puts between its sentences."""

import re
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime
from functools import reduce
from operator import xor

DAY_S = 86_400
SENTENCE = re.compile(
    r"\$((?:[A-Z][A-Z0-9](GGA|RMC|GLL|GNS|ZDA)|P(UBX,0[04])),[ -#%-)+-~]*)(?:\*([0-9A-F]{2}))?", re.I
)
# For each sentence the fields of its time and its latitude, and the field and values that mean no fix.
POSITIONS = {
    "GGA": (1, 2, 6, r"0?"),
    "RMC": (1, 3, 2, r"V?"),
    "GLL": (5, 1, 6, r"V"),
    "GNS": (1, 2, 6, r"N*"),
    "UBX,00": (2, 3, 8, r"NF|TT"),
}

Point = tuple[float, float, float]  # UTC, lat, lon


def checksum(body: str) -> str:
    return f"{reduce(xor, body.encode(), 0):02X}"


def _clock_s(text: str) -> float:
    if not re.fullmatch(r"([01]\d|2[0-3])[0-5]\d[0-6]\d(\.\d*)?", text):
        raise ValueError(text)
    return int(text[:2]) * 3600 + int(text[2:4]) * 60 + float(text[4:])


def _moment_s(kind: str, f: list[str]) -> float | None:
    """Of a sentence that holds a date."""
    if kind == "ZDA":
        year = int(f[4]) + 2000 * (len(f[4]) == 2)
        return datetime(year, int(f[3]), int(f[2]), tzinfo=UTC).timestamp() + _clock_s(f[1])
    if kind == "UBX,04" or (kind == "RMC" and f[2] == "A"):
        clock, day = (f[1], f[9]) if kind == "RMC" else f[2:4]
        return datetime.strptime(day, "%d%m%y").replace(tzinfo=UTC).timestamp() + _clock_s(clock)
    return None


def _degrees(text: str, side: str, limit: float) -> float:
    whole, minutes = divmod(float(text), 100)
    if not (0 <= whole + minutes / 60 <= limit and side in ("N", "S", "E", "W")):
        raise ValueError(text)
    return (whole + minutes / 60) * (-1 if side in "SW" else 1)


def nmea_points(text: str) -> list[Point]:
    """One point for each instant, from its finest sentence. If there is none, ValueError says why."""
    places, dates_s, damaged, seen = [], [], Counter[str](), 0
    for body, usual, own, stated in SENTENCE.findall(text):
        kind, f, seen = (usual or own).upper(), [field.strip() for field in body.upper().split(",")], seen + 1
        if stated and stated.upper() != checksum(body):
            damaged[kind] += 1
            continue
        with suppress(ValueError, IndexError, OverflowError):
            if (moment_s := _moment_s(kind, f)) is not None:
                dates_s.append(moment_s)
        with suppress(ValueError, IndexError, KeyError):
            time, lat, state, none = POSITIONS[kind]
            place = _degrees(f[lat], f[lat + 1], 90), _degrees(f[lat + 2], f[lat + 3], 180)
            if not re.fullmatch(none, f[state]) and any(place):
                digits = len(f[lat].partition(".")[2].rstrip("0")) + len(
                    f[lat + 2].partition(".")[2].rstrip("0")
                )
                places.append((_clock_s(f[time]), len(dates_s) - 1, digits, place))
    if not (places and dates_s):
        raise ValueError(_cause(seen, bool(places), damaged))

    finest: dict[float, tuple[int, tuple[float, float]]] = {}
    for clock_s, latest, digits, place in places:
        dated_s = dates_s[max(0, latest)]
        at_s = round(dated_s + (clock_s - dated_s + DAY_S / 2) % DAY_S - DAY_S / 2, 2)
        finest[at_s] = max(finest.get(at_s, (-1, place)), (digits, place), key=lambda entry: entry[0])
    return [(at_s, *place) for at_s, (_, place) in finest.items()]


def _cause(seen: int, placed: bool, damaged: Counter[str]) -> str:
    wanted = [kind for kind in damaged if not placed or kind in ("RMC", "ZDA")]
    if wanted:
        return (
            f"its {' and '.join(wanted)} sentences have wrong checksums, so it gives no"
            f" {'date' if placed else 'position'}; log it again, or delete the checksums if you trust them"
        )
    if placed:
        return "has positions but no date; turn on the receiver's RMC or ZDA sentences"
    if seen:
        return "has NMEA sentences, but the receiver had no fix in any of them; log again under open sky"
    return "holds no positions that fmfix can read; give GPX, TCX, KML, NMEA, or CSV with time, lat and lon"
