"""The lines of a live GPS: one report for each of its fixes, and its sentences as they came."""

import json
import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from msgspec.structs import replace

from fmfix.files.gps_log import JSON_FAULTS, gpsd_place
from fmfix.files.nmea_log import KNOT_M_S, M_PER_HDOP, POSITIONS, Sentence, checksum, on_day_of, sentences_in
from fusion.events import GpsReport
from fusion.spoofing.monitor import LONGEST_PERIOD_S
from fusion.spoofing.trail import LEAP_M, apart_m
from hardware.captures.times import parse_time_s

NO_FIX = "it has no fix; it may be jammed, or have no sky"
OWN_OUTPUT = "gpsd has only fmfix's own output; give it the GPS too"
OTHER_DEVICE_S = 1.5  # gpsd's next device is taken once the present one has given no place for this long
SILENT_S = 1.2 * LONGEST_PERIOD_S
SAME_CLOCK_S = 1.5  # one receiver's sentences are dated alike within this, however slow its port is

ANY_SENTENCE = re.compile(r"[$!]([A-Z][A-Z0-9]{2,9},[ -#%-)+-~]*)(?:\*([0-9A-F]{2}))?", re.IGNORECASE)
SATELLITE_TALKERS = re.compile(r"G.|BD|QZ|P.")
# What a program could take for the GPS's place, course, time or state. The satellites in view mislead nobody.
OF_THE_FIX = re.compile(r"(?!..GSV)(G.|BD|QZ|P.|..(VTG|ZDA|GSA|GST|GBS|RMA|RMB|VDO))", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class GpsLine:
    text: str = ""  # a sentence as it came. There is none from a log, or from gpsd's JSON
    report: GpsReport | None = None  # if it is the first word of a fix, or says that there is none
    reckoned: bool = False  # it states a place that the receiver has reckoned without satellites
    aside: bool = False  # it has nothing to do with the fix, as a boat's depth has not


@dataclass(slots=True)
class _Source:
    """One kind of sentence of one talker."""

    talker: str
    kind: str
    heard_s: float = -math.inf
    placed_s: float = -math.inf
    void_clock_s: float | None = None  # the time in its last sentence, if that had no place

    @property
    def is_receiver(self) -> bool:
        """Other instruments only repeat a place."""
        return SATELLITE_TALKERS.fullmatch(self.talker) is not None


class LineReader:
    def __init__(self, own_ports: Collection[int] = ()) -> None:
        """`own_ports` are those of fmfix's own NMEA, which a gpsd may be reading as well."""
        self._own_ports = own_ports
        self._known = GpsReport(utc_s=0.0)  # what the other sentences of the latest fixes said
        self._dated_s: float | None = None
        self._placed: GpsReport | None = None  # the last report with a place
        self._sources: dict[tuple[str, str], _Source] = {}
        self._leader: _Source | None = None
        self._devices: set[str] = set()  # of a gpsd
        self._device: str | None = None
        self._sums = False
        self.understood_s = -math.inf  # when the last line came that made sense
        self.handovers = 0  # how often another instrument, with its own clock, has become the GPS

    def lines(self, text: str, utc_s: float) -> list[GpsLine]:
        """`utc_s` is when the text arrived."""
        if text.startswith("{"):
            try:
                report = self._of_gpsd(json.loads(text), utc_s)
            except JSON_FAULTS:
                return []
            return [GpsLine(report=report)] if report else []
        # gpsd does not say which device a sentence is from.
        if len(self._devices) > 1 or any(map(self._is_own, self._devices)):
            return []
        return [line for found in ANY_SENTENCE.finditer(text) if (line := self._of_text(found, utc_s))]

    def _of_text(self, found: re.Match[str], utc_s: float) -> GpsLine | None:
        text, body, stated = found[0], found[1], found[2]
        # From a receiver that gives checksums, a sentence without one was cut short.
        if stated.upper() != checksum(body) if stated else self._sums:
            return None
        if (sentence := next(sentences_in(text), None)) is None:
            return GpsLine(text, aside=not OF_THE_FIX.match(body)) if stated or self._leader else None
        self.understood_s = utc_s
        if sentence.kind in POSITIONS:
            return self._of_position(text, sentence, utc_s)
        if self._leader is None or self._leader.is_receiver == bool(SATELLITE_TALKERS.match(body)):
            self._dated_s = sentence.moment_s or self._dated_s
        return GpsLine(text)

    def _of_position(self, text: str, sentence: Sentence, utc_s: float) -> GpsLine | None:
        source, leader = self._note_source(sentence, utc_s)
        place, clock_s = sentence.place, sentence.clock_s
        if source is not leader and not self._is_of_same_receiver(sentence, source, leader, utc_s):
            return None
        if source is leader:
            self._sums = sentence.summed
        self._dated_s = sentence.moment_s or self._dated_s
        self._note_details(sentence)
        if place is None or clock_s is None:
            report = self._unless_placed(NO_FIX, utc_s) if source is leader else None
            return GpsLine(text, report, reckoned=source is leader and sentence.is_reckoned)
        own_s = on_day_of(self._dated_s or utc_s, clock_s)
        report = replace(self._known, utc_s=utc_s, own_utc_s=own_s, lat=place[0], lon=place[1])
        if self._is_news(report):
            return GpsLine(text, report)
        # Only a fix's first sentence is judged, so the others may not say anything else.
        assert self._placed and self._placed.lat is not None and self._placed.lon is not None
        is_alike = np.hypot(*apart_m((self._placed.lat, self._placed.lon), place)) < LEAP_M
        return GpsLine(text) if is_alike else None

    def _note_source(self, sentence: Sentence, utc_s: float) -> tuple[_Source, _Source]:
        """Returns this sentence's source, and the one that speaks for the GPS."""
        key = sentence.talker, sentence.kind
        source = self._sources.setdefault(key, _Source(*key))
        source.heard_s, source.void_clock_s = utc_s, None if sentence.place else sentence.clock_s
        if sentence.place and sentence.clock_s is not None:
            source.placed_s = utc_s
        leader = min(
            (each for each in self._sources.values() if utc_s - each.heard_s < SILENT_S),
            key=lambda each: (
                not each.is_receiver,
                utc_s - each.placed_s > SILENT_S,
                # Some receivers change their talker with the satellites that they use.
                source.kind == each.kind and utc_s - each.heard_s > SAME_CLOCK_S,
                list(POSITIONS).index(each.kind),
            ),
        )
        former, self._leader = self._leader, leader
        if former and former.talker != leader.talker and former.kind != leader.kind:
            self.handovers += 1
        return source, leader

    def _is_of_same_receiver(
        self, sentence: Sentence, source: _Source, leader: _Source, utc_s: float
    ) -> bool:
        """A multiplexer may put other instruments on the line, whose places are late and coarse."""
        if source.is_receiver != leader.is_receiver:
            return False
        if sentence.place is None or (clock_s := sentence.clock_s) is None:
            return source.talker == leader.talker
        if clock_s == leader.void_clock_s:
            return False
        if self._placed is None or (last_s := self._placed.own_utc_s) is None:
            return source.talker == leader.talker
        return -1e-3 < on_day_of(last_s, clock_s) - last_s < utc_s - self._placed.utc_s + SAME_CLOCK_S

    def _note_details(self, sentence: Sentence) -> None:
        if sentence.kind == "GGA":
            satellites, hdop = sentence.number(7, 0, 99), sentence.number(8, 0.01, 99)
            self._known = replace(
                self._known,
                satellites=None if satellites is None else int(satellites),
                radius95_m=round(M_PER_HDOP * (hdop or 1.0), 1),
                height_m=sentence.number(9, -1e3, 1e5),
            )
        elif sentence.kind == "RMC":
            knots = sentence.number(7, 0, 2e3)
            speed_m_s = None if knots is None else knots * KNOT_M_S
            self._known = replace(self._known, speed_m_s=speed_m_s, course_deg=sentence.number(8, 0, 360))

    def _is_own(self, device: str) -> bool:
        port = re.fullmatch(r"(?:tcp|udp)://.*:(\d+)", device)
        return port is not None and int(port[1]) in self._own_ports

    def _of_gpsd(self, message: dict[str, Any], utc_s: float) -> GpsReport | None:
        self.understood_s = utc_s
        if message["class"] in ("DEVICES", "DEVICE"):
            paths = (str(device["path"]) for device in message.get("devices", [message]))
            self._devices |= {path for path in paths if "pps" not in path}  # a time pulse has no sentences
        if message["class"] != "TPV":
            return None
        self._devices.add(device := str(message.get("device")))
        if self._is_own(device):
            return self._unless_placed(OWN_OUTPUT, utc_s) if self._device is None else None
        if len(self._devices) == 1 and self._leader and utc_s - self._leader.heard_s < SILENT_S:
            return None  # its sentences have said the same
        if device != self._device and self._placed and utc_s - self._placed.utc_s < OTHER_DEVICE_S:
            return None
        self._device = device
        if (place := gpsd_place(message)) is None:
            return self._unless_placed(NO_FIX, utc_s)

        def number(name: str, low: float, high: float) -> float | None:
            value = message.get(name)
            return float(value) if isinstance(value, int | float) and low <= value <= high else None

        report = GpsReport(
            utc_s=utc_s,
            own_utc_s=parse_time_s(str(message["time"])) if "time" in message else None,
            lat=place[0],
            lon=place[1],
            radius95_m=number("eph", 0.01, 1e5) or M_PER_HDOP,
            height_m=number("altMSL", -1e3, 1e5),
            speed_m_s=number("speed", 0, 1e3),
            course_deg=number("track", 0, 360),
        )
        return report if self._is_news(report) else None

    def _is_news(self, report: GpsReport) -> bool:
        """A fix comes in several sentences. The first is taken, because waiting would delay it."""
        own_s, last_s = report.own_utc_s, self._placed.own_utc_s if self._placed else None
        if own_s is not None and last_s is not None and abs(on_day_of(last_s, own_s) - last_s) < 1e-3:
            return False
        self._placed = report
        return True

    def _unless_placed(self, trouble: str, utc_s: float) -> GpsReport | None:
        """One sentence of a fix may lack the place that another has."""
        is_placed = self._placed and utc_s - self._placed.utc_s <= 0.5
        return None if is_placed else GpsReport(utc_s=utc_s, trouble=trouble)
