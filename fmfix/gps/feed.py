"""Read a live GPS in a thread of its own, and take it up again whenever it returns."""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Generator
from contextlib import closing

from msgspec.structs import replace

from fmfix.gps.ports import GpsSource, Port, open_port
from fmfix.gps.reports import LineReader
from fusion.engine import Event
from fusion.events import GpsReport, Tick
from receiver.block import Batch
from receiver.coding.frame import end_time_s

log = logging.getLogger(__name__)

DRIFT = 1e-3  # the two clocks' rates differ by less
LATE_S = 0.5  # more than a port or a busy host usually adds
PACED_S = 2.0

RETRY_S = 0.5
SENSELESS_S = 2.5  # after this long without a sound line, the port is opened anew
LONGEST_LINE = 1 << 14
STALE_S = 1.5  # a report that has waited for longer is judged, but is not where the mobile is now
STEP_S = 1.0  # a clock that moves by more against the steady one has been set


class ClockOffset:
    """Of another clock against this host's steady one, by time stamps that can only arrive late.

    The least late stamp is believed. Stamps that waited, as during a stall, come in a rush and catch up.
    Only if they stay equally late has the other clock been set back.
    """

    def __init__(self) -> None:
        self.offset_s: float | None = None  # of the other clock over the steady one
        self._stamp_s = -math.inf
        self._arrived_s = 0.0
        self._late: tuple[float, float] | None = None  # an offset that has stayed too low, and since when

    def add(self, stamp_s: float, arrived_s: float) -> float:
        """Returns how long this stamp has waited."""
        offset_s = stamp_s - arrived_s
        if self.offset_s is None or stamp_s < self._stamp_s or self._stays_late(offset_s, arrived_s):
            self.offset_s = offset_s
        self.offset_s = max(offset_s, self.offset_s - DRIFT * (arrived_s - self._arrived_s))
        self._stamp_s, self._arrived_s = stamp_s, arrived_s
        return self.offset_s - offset_s

    def _stays_late(self, offset_s: float, arrived_s: float) -> bool:
        assert self.offset_s is not None
        if offset_s > self.offset_s - LATE_S:
            self._late = None
            return False
        if self._late is None or abs(offset_s - self._late[0]) > LATE_S:
            self._late = offset_s, arrived_s
        return arrived_s - self._late[1] >= PACED_S


class GpsFeed:
    def __init__(
        self,
        source: GpsSource,
        mobile: str,
        at_once: Callable[[GpsReport], None],
        own_ports: Collection[int] = (),
    ) -> None:
        """`at_once` gets each report as it arrives, in the feed's thread."""
        self._source = source
        self._mobile = mobile
        self._at_once = at_once
        self._own_ports = own_ports
        self._reports: deque[GpsReport] = deque(maxlen=1000)
        self._blocks_clock, self._gps_clock = ClockOffset(), ClockOffset()
        self._utc_lead_s = 0.0  # of UTC over the blocks' clock
        self._leads_s = self._leads_now_s()
        self._clock = 0  # how often one of those has stepped
        self._trouble = ""
        self._failure: BaseException | None = None
        self._stop = threading.Event()
        self._report(GpsReport(utc_s=0.0, trouble=f"{source} has not spoken yet"))
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _leads_now_s(self) -> tuple[float, float]:
        """Over the steady clock: of the clock that dates the fixes, and of this host's wall clock.

        The second steps when a laptop has slept, since the steady clock stood still meanwhile.
        """
        wall_s, blocks_s = time.time() - time.perf_counter(), self._blocks_clock.offset_s
        return wall_s if blocks_s is None else blocks_s + self._utc_lead_s, wall_s

    @property
    def utc_s(self) -> float:
        """Now, by the clock that dates the fixes."""
        return time.perf_counter() + self._leads_now_s()[0]

    def note_blocks(self, batch: Batch) -> None:
        """The mobile's own, which have just been made."""
        if batch[0].header.time_s is not None:
            self._blocks_clock.add(end_time_s(batch), time.perf_counter())

    def note_utc_lead(self, utc_lead_s: float) -> None:
        self._utc_lead_s = utc_lead_s

    def new_reports(self) -> list[GpsReport]:
        """The reports since the last call. Raises what `at_once` has raised, such as a full disk's error."""
        if self._failure:
            raise self._failure
        return [self._reports.popleft() for _ in range(len(self._reports))]

    def among(self, events: Generator[Event, None, None]) -> Generator[Event, None, None]:
        """A server's events, with the reports put in as they arrive."""
        with closing(events):
            for event in events:
                if isinstance(event, Tick):
                    self.note_utc_lead(event.utc_lead_s)
                elif isinstance(event, list) and event[0].header.receiver == self._mobile:
                    self.note_blocks(event)
                yield from self.new_reports()
                yield event

    def _report(self, report: GpsReport) -> None:
        """Date it by the fixes' clock, and hand it on."""
        now_s, leads_s = time.perf_counter(), self._leads_now_s()
        if math.dist(leads_s, self._leads_s) > STEP_S:
            self._clock += 1
        self._leads_s = leads_s
        waited_s = 0.0 if report.own_utc_s is None else self._gps_clock.add(report.own_utc_s, now_s)
        utc_s = round(now_s - waited_s + leads_s[0], 3)
        self.latest = replace(report, mobile=self._mobile, utc_s=utc_s, clock=self._clock)
        self._reports.append(self.latest)
        if waited_s < STALE_S:
            self._at_once(self.latest)

    def _lose(self, trouble: str) -> None:
        if trouble != self._trouble:
            log.warning("--gps: %s. Waiting for it", trouble)
            self._trouble = trouble
        self._report(GpsReport(utc_s=0.0, trouble=trouble))

    def _run(self) -> None:
        attempt = 0
        try:
            while not self._stop.is_set():
                try:
                    with closing(open_port(self._source, attempt)) as port:
                        attempt += not self._listen(port)
                except OSError as error:
                    self._lose(f"{self._source} cannot be read ({error.strerror or 'it is gone'})")
                    self._stop.wait(RETRY_S)
        except Exception as failure:
            self._failure = failure

    def _listen(self, port: Port) -> bool:
        """Until it has made no sense for a while. Returns whether it ever did."""
        reader, pending, heard = LineReader(self._own_ports), b"", False
        sensible_s, ever = time.perf_counter(), False
        zero_s = time.time() - sensible_s  # the reader needs a clock that never steps, and is near UTC
        while not self._stop.is_set():
            if time.perf_counter() - sensible_s > SENSELESS_S:
                garbled = "sends no sound NMEA; check its baud rate and its checksums"
                self._lose(f"{self._source} {garbled if heard else 'is silent'}")
                break
            data = port.read()
            *lines, pending = (pending[-LONGEST_LINE:] + data).replace(b"\r", b"\n").split(b"\n")
            heard |= bool(data)
            for line in lines:
                utc_s = time.perf_counter() + zero_s
                report = reader.report(line.decode("latin-1").strip(), utc_s)
                if reader.understood_s == utc_s:
                    sensible_s, heard, ever = time.perf_counter(), False, True
                if report:
                    self._trouble = ""
                    self._report(report)
        return ever

    def close(self) -> None:
        self._stop.set()
        self._thread.join(1)  # a name that is slow to resolve must not hold up the exit
