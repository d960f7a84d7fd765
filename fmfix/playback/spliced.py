"""A mobile's recording or log, paired with the reference of an archive or of a server's log."""

import heapq
import itertools
import math
from collections.abc import Generator, Iterable, Iterator
from pathlib import Path

from msgspec.structs import replace

from fmfix.files.archive import ArchiveReader, is_archive
from fmfix.files.block_log import LogReader
from fmfix.files.truth import Truth
from fmfix.playback import replaying
from fusion.correlation.correlator import Timing
from fusion.engine import Event, Settings
from fusion.events import GpsReport, Lessons, Tick, WheelSpeed
from fusion.fix import iso_time
from fusion.site import Site
from hardware.captures.recording import Recording
from hardware.errors import InputError, option
from receiver.bandpass import Bandpass
from receiver.block import Block
from receiver.coding.frame import CodedVisit, Signal, end_time_s, header_of
from receiver.frontend import Assignment, batches

LONGEST_S = 7 * 86_400  # of a mobile's log, whose end is not known beforehand


def _changed(signal: Signal, **changes: object) -> Signal:
    if isinstance(signal, CodedVisit):
        return CodedVisit(replace(signal.header, **changes), signal.stations)
    return [Block(replace(block.header, **changes), block.samples) for block in signal]


def _logged(reader: LogReader, role: str) -> Iterator[Signal]:
    """The dated signals of one role, with their times in UTC."""
    lead_s = 0.0
    for event in reader.events():
        if isinstance(event, Tick):
            lead_s = event.utc_lead_s
        elif isinstance(event, CodedVisit | list):
            own_role = "reference" if isinstance(event, CodedVisit) else event[0].header.role
            if own_role == role and (time_s := header_of(event).time_s) is not None:
                yield _changed(event, time_s=time_s + lead_s) if lead_s else event


def _counted_afresh(signals: Iterable[Signal]) -> Iterator[Signal]:
    """The reference may have run for days, and the fixes' elapsed time should begin with this journey."""
    for _, run in itertools.groupby(signals, lambda signal: header_of(signal).run):
        first = None
        for signal in run:
            first = header_of(signal).index if first is None else min(first, header_of(signal).index)
            yield _changed(signal, index=header_of(signal).index - first)


class Spliced:
    from_peers = True

    def __init__(self, site: Site, reference: Path, mobile: Recording | Path) -> None:
        self._reference = ArchiveReader(reference) if is_archive(reference) else LogReader(reference)
        self._mobile = LogReader(mobile) if isinstance(mobile, Path) else mobile
        self.paths = [reference, self._mobile.path]
        self.settings = Settings()
        self.share = 0.0
        self.simulated = isinstance(mobile, Recording) and mobile.simulated
        self.site = site.exact() if self.simulated else site
        if isinstance(mobile, Recording):
            replaying.check_site_recorded(site, [mobile])
            if mobile.role == "reference":
                raise InputError(f"{mobile.path}: was recorded by a reference; name the mobile's recording")

    def settle_times(self, search_s: float, truth: Truth | None = None) -> None:
        """Find the reference's part that goes with the mobile, or refuse."""
        if isinstance(mobile := self._mobile, Recording):
            if mobile.start_s is None:
                raise InputError(
                    f"{mobile.path}: has no date to find its reference by; give {option('start-time')}"
                )
            # A recorder may have written local time.
            shifts_s = [0.0, mobile.doubt.other_s] if mobile.doubt and mobile.doubt.other_s else [0.0]
            choices: list[Recording | LogReader] = [mobile.later(shift_s) for shift_s in shifts_s]
        else:
            choices = [mobile]
        for self._mobile in choices:
            if (first := next(self._references(search_s), None)) is not None:
                self._band = _band_of(first)
                return
        held = self._reference.describe() if isinstance(self._reference, ArchiveReader) else "another time"
        raise InputError(
            f"{self.paths[0]}: holds {held}, and nothing of {self.paths[1]}, which begins at"
            f" {iso_time(self._span_s()[0])}; take that day's reference, or correct {option('start-time')}"
        )

    @property
    def start_s(self) -> float:
        return self._span_s()[0]

    def _span_s(self) -> tuple[float, float]:
        if isinstance(self._mobile, Recording):
            start_s = self._mobile.start_s or 0.0
            last = self._mobile.segments[-1]
            last_s = (last.time_s or -math.inf) + (self._mobile.count - last.start) / self._mobile.rate_hz
            return start_s, max(start_s + self._mobile.seconds, last_s)
        if (first := next(_logged(self._mobile, "mobile"), None)) is None:
            raise InputError(f"{self._mobile.path}: holds no dated samples of a mobile; name the car's log")
        return end_time_s(first), end_time_s(first) + LONGEST_S

    def _references(self, search_s: float) -> Iterator[Signal]:
        from_s, to_s = self._span_s()
        from_s, to_s = from_s - search_s, to_s + search_s
        if isinstance(self._reference, ArchiveReader):
            return self._reference.visits(from_s, to_s)
        signals = itertools.dropwhile(
            lambda signal: end_time_s(signal) < from_s, _logged(self._reference, "reference")
        )
        return itertools.takewhile(lambda signal: end_time_s(signal) < to_s, signals)

    def _mobiles(self) -> Iterator[Signal]:
        if isinstance(self._mobile, LogReader):
            for signal in _logged(self._mobile, "mobile"):
                self.share = self._mobile.share
                yield signal
            return
        for batch in batches(self._mobile, Assignment("mobile", "mobile", self.site.channels_hz, self._band)):
            self.share = min(1.0, batch[0].header.index / batch[0].header.rate_hz / self._mobile.seconds)
            yield batch

    def events(self, timing: Timing, from_s: float = 0.0) -> Generator[Event, None, None]:
        search_s, ended_s = timing.search_s, math.inf

        if isinstance(self._mobile, LogReader):
            yield from (e for e in self._mobile.events() if isinstance(e, GpsReport | WheelSpeed | Lessons))

        def mobiles() -> Iterator[Signal]:
            nonlocal ended_s
            last_s = -math.inf
            for signal in self._mobiles():
                last_s = end_time_s(signal)
                yield signal
            ended_s = last_s

        for signal in heapq.merge(_counted_afresh(self._references(search_s)), mobiles(), key=end_time_s):
            if end_time_s(signal) > ended_s + search_s:
                return
            yield signal

    def explain_no_match(self, settings: Settings) -> str:
        return (
            f"{self.paths[0]} and {self.paths[1]}: nothing matches. With more than one tuning, both must have"
            " hopped by UTC, to within 0.1 s; record with the invitation, which takes the server's clock"
        )


def _band_of(signal: Signal) -> Bandpass:
    """The mobile must be cut out as the reference was. Each IF lies a little beside the nominal one."""
    if_hz = signal.stations[0].if_hz if isinstance(signal, CodedVisit) else signal[0].header.if_hz
    try:
        return Bandpass(round(if_hz, -4), round(header_of(signal).rate_hz, -3))
    except ValueError:
        return Bandpass()
