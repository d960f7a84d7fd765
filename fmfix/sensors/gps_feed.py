"""Read a live GPS in a thread of its own, and take it up again whenever it returns."""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Collection
from contextlib import closing
from dataclasses import replace as changed

from msgspec.structs import replace

from fmfix.sensors.clock import ClockOffset, FixClock
from fmfix.sensors.gps_lines import SILENT_S, GpsLine, LineReader
from fmfix.sensors.ports import Port, PortName, open_port
from fusion.events import GpsReport

log = logging.getLogger(__name__)

USUAL_BAUDS = (9600, 4800, 38400, 115200, 57600, 19200)
RETRY_S = 0.5
SENSELESS_S = 2.5  # of nothing but garble, after which another baud rate is tried
LONGEST_LINE = 1 << 14
STALE_S = 1.5  # a report that has waited for longer is judged, but is not where the mobile is now
UBX_MESSAGE = b"\xb5\x62\x01"  # how u-blox's binary reports begin
STEP_S = 1.0  # a clock that moves by more against the steady one has been set


class GpsFeed:
    def __init__(
        self,
        source: PortName,
        mobile: str,
        clock: FixClock,
        at_once: Callable[[GpsLine], None],
        own_ports: Collection[int] = (),
    ) -> None:
        """`at_once` gets each line as it arrives, in the feed's thread."""
        self._source = source
        self._mobile = mobile
        self._at_once = at_once
        self._own_ports = own_ports
        self._reports: deque[GpsReport] = deque(maxlen=1000)
        self._fix_clock, self._gps_clock = clock, ClockOffset()
        self._leads_s = clock.leads_s
        self._clock = 0  # how often one of those has stepped
        self._is_stale = False  # the last report had waited, and so have the sentences that follow it
        self._trouble = ""
        self._failure: BaseException | None = None
        self._stop = threading.Event()
        self._hand_on(GpsLine(report=GpsReport(utc_s=0.0, trouble=f"{source} has not spoken yet")))
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def new_reports(self) -> list[GpsReport]:
        """The reports since the last call. Raises what `at_once` has raised, such as a full disk's error."""
        if self._failure:
            raise self._failure
        return [self._reports.popleft() for _ in range(len(self._reports))]

    def _hand_on(self, line: GpsLine) -> None:
        if line.report:
            line = changed(line, report=self._dated(line.report))
        if not self._is_stale:
            self._at_once(line)

    def _dated(self, report: GpsReport) -> GpsReport:
        """By the fixes' clock."""
        now_s, leads_s = time.perf_counter(), self._fix_clock.leads_s
        if math.dist(leads_s, self._leads_s) > STEP_S:
            self._clock += 1
        self._leads_s = leads_s
        waited_s = 0.0 if report.own_utc_s is None else self._gps_clock.add(report.own_utc_s, now_s)
        utc_s = round(now_s - waited_s + leads_s[0], 3)
        self.latest = replace(report, mobile=self._mobile, utc_s=utc_s, clock=self._clock)
        self._reports.append(self.latest)
        self._is_stale = waited_s >= STALE_S
        return self.latest

    def _lose(self, trouble: str) -> None:
        if trouble != self._trouble:
            log.warning("--gps: %s. Waiting for it", trouble)
            self._trouble = trouble
        self._hand_on(GpsLine(report=GpsReport(utc_s=0.0, trouble=trouble)))

    def _run(self) -> None:
        attempt = 0
        try:
            while not self._stop.is_set():
                try:
                    with closing(open_port(self._source, attempt, USUAL_BAUDS)) as port:
                        attempt += self._listen(port)
                except OSError as error:
                    self._lose(f"{self._source} cannot be read ({error.strerror or 'it is gone'})")
                    self._stop.wait(RETRY_S)
        except Exception as failure:
            self._failure = failure

    def _listen(self, port: Port) -> bool:
        """Until it has made no sense for a while. Returns whether its baud rate seems to be wrong."""
        reader, pending, garble = LineReader(self._own_ports), b"", b""
        sensible_s = time.perf_counter()
        zero_s = time.time() - sensible_s  # the reader needs a clock that never steps, and is near UTC
        while not self._stop.is_set():
            asked_s, data = time.perf_counter(), port.read()
            *texts, pending = (pending[-LONGEST_LINE:] + data).replace(b"\r", b"\n").split(b"\n")
            garble = garble[-LONGEST_LINE:] + data
            for text in texts:
                utc_s, handovers = time.perf_counter() + zero_s, reader.handovers
                lines = reader.lines(text.decode("latin-1").strip(), utc_s)
                if reader.understood_s == utc_s:
                    sensible_s, garble, self._trouble = time.perf_counter(), b"", ""
                self._clock += reader.handovers - handovers
                for line in lines:
                    self._hand_on(line)
            # By the time before the reading, so that a stall of this host is not taken for a silence.
            is_wrong_rate = bool(garble) and reader.understood_s == -math.inf
            if asked_s - sensible_s > (SENSELESS_S if is_wrong_rate else SILENT_S):
                self._lose(f"{self._source} {_why_senseless(garble)}")
                return is_wrong_rate and UBX_MESSAGE not in garble
        return False

    def close(self) -> None:
        self._stop.set()
        self._thread.join(1)  # a name that is slow to resolve must not hold up the exit


def _why_senseless(garble: bytes) -> str:
    if UBX_MESSAGE in garble:
        return (
            "speaks only u-blox's binary protocol; switch it to NMEA with gpsctl -n, or read it through gpsd"
        )
    return "sends no sound NMEA; check its baud rate and its checksums" if garble else "is silent"
