"""A mobile that wants its fixes. Where its server offers the coded reference, it computes them itself."""

import logging
import time
import zlib
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from fmfix.car.engine_thread import EngineThread
from fmfix.car.notes import Setting, packed, unpacked
from fmfix.car.remote import Remote, link_trouble
from fmfix.files.block_log import LogWriter, Opening
from fmfix.files.lessons import LessonsFile
from fmfix.gps.feed import GpsFeed
from fmfix.readout.hub import Hub
from fusion.engine import Engine
from fusion.escort import Escort
from fusion.events import TICK_S, Tick
from fusion.fix import Fix, utc_of, withheld
from fusion.result import Watcher
from fusion.site import Site
from hardware.errors import InputError
from receiver import wire
from receiver.block import Batch, Block
from receiver.link import Link

log = logging.getLogger(__name__)

OLD_S = 3.0  # a fix that lies this far behind the mobile's newest samples is not where it is now


@dataclass(frozen=True, slots=True)
class RoverOptions:
    name: str
    private: bool = False  # it sends no fix to the server
    log_path: Path | None = None
    watchers: Sequence[Watcher] = ()
    gps: GpsFeed | None = None
    lessons: Callable[[Site], LessonsFile | None] = lambda site: None


class Rover:
    def __init__(self, hub: Hub, options: RoverOptions) -> None:
        self._hub = hub
        self._options = options
        # Without an engine here, the GPS is still checked by the server's fixes, but it teaches nothing.
        self._escort = Escort(options.name)
        self._remote = Remote(lambda fix: hub.show(self._escort.judged(fix)), options.name)
        self._setting: Setting | None = None
        self._thread: EngineThread | None = None
        self._log: LogWriter | None = None
        self._plan: wire.Plan | None = None  # the last, which stands while the link is down
        self._outbox: deque[bytes] = deque(maxlen=4)
        self._ticked_s = 0.0
        self._newest_s: float | None = None  # the UTC time of the mobile's newest sample
        self.setting_id = 0

    @property
    def skew_s(self) -> float | None:
        return self._thread.engine.skew_s(self._options.name) if self._thread else None

    def follow(self, link: Link, trouble: str) -> None:
        """Take what the server has sent. `trouble` is why the mobile's own dongle gives nothing."""
        while link.notes:
            self._take_note(link.notes.popleft())
        # The server's first plans come before it has timed this host's clock, and an engine needs that.
        if link.plan and (link.plan.clock_s or not link.plan.computing):
            self._take_plan(link.plan)
        for report in self._options.gps.take() if self._options.gps else ():
            (self._thread.feed if self._thread else self._escort.take)(report)
        if self._thread is None:
            link.visits.clear()
            self._remote.report_silence(link)
            return
        while link.visits:
            self._thread.feed(link.visits.popleft())
        if time.perf_counter() - self._ticked_s >= TICK_S:
            self._ticked_s = time.perf_counter()
            self._thread.feed(self._tick(link, trouble))
        while self._outbox:
            link.send(wire.encode(wire.Note(kind="fix", body=self._outbox.popleft())))

    def take(self, batch: Batch, recorded: bool) -> None:
        """The mobile's own blocks. They are put on the server's clock, as the reference's are."""
        if self._plan is None:
            return
        header = batch[0].header
        if header.time_s is not None:
            time_s = header.time_s + (0.0 if recorded else self._plan.clock_s)
            batch = [Block(replace(block.header, time_s=time_s), block.samples) for block in batch]
            self._newest_s = time_s + self._plan.utc_lead_s - (self.skew_s or 0.0)
        if (gps := self._options.gps) and (recorded or self._plan.clock_s):
            gps.note_blocks(batch)
            gps.note_utc_lead(self._plan.utc_lead_s)
        if self._thread:
            self._thread.feed(batch)

    def _take_note(self, note: wire.Note) -> None:
        if note.kind == "fix":
            self._remote.take(note)
        is_new = note.kind == "setting" and zlib.crc32(note.body) != self.setting_id
        if is_new and (setting := unpacked(note.body, Setting)):
            self._stop_engine()
            self._setting, self.setting_id = setting, zlib.crc32(note.body)
            self._remote.interval_s = setting.interval_s
            self._hub.learn(setting.site, setting.interval_s)

    def _take_plan(self, plan: wire.Plan) -> None:
        if self._plan is None or self._plan.computing != plan.computing:
            self._say_the_way(plan)
        self._plan = plan
        if not plan.computing:
            self._stop_engine()
        elif self._thread is None and (setting := self._setting):
            self._start_engine(setting)

    def _start_engine(self, setting: Setting) -> None:
        options, lessons = self._options, self._options.lessons(setting.site)
        earlier = lessons.read() if lessons else None
        if options.log_path and self._log is None:
            self._log = LogWriter(options.log_path, Opening(setting.site.channels_hz, setting.engine))
        escort = Escort(options.name, taught=lessons.write if lessons else None)
        engine = Engine(setting.site, setting.engine, options.watchers, from_peers=True, escort=escort)
        self._thread = EngineThread(engine, self._show, self._log)
        if earlier:
            self._thread.feed(earlier)
        if options.gps:  # so that even the engine's first fix has a verdict
            self._thread.feed(options.gps.latest)

    def _say_the_way(self, plan: wire.Plan) -> None:
        if plan.computing:
            log.info("computing the fixes here, from the server's coded reference")
            return
        why = plan.why_streaming or "it is of an earlier release"
        if self._options.private:
            raise InputError(
                f"--private: this server must compute the fixes itself, because {why}, and so it would see"
                " where you are; leave out --private, or ask its owner"
            )
        log.info("sending the samples to the server, which computes the fixes, because %s", why)
        if self._options.log_path or self._options.watchers:
            log.warning("--log and --observables have no effect while the server computes the fixes")

    def _tick(self, link: Link, trouble: str) -> Tick:
        assert self._plan is not None
        now_s = time.perf_counter() + self._plan.clock_s
        reference = link.plan.reference if link.plan else link_trouble(link)
        return Tick(now_s, now_s + self._plan.utc_lead_s, reference, {self._options.name: trouble})

    def _show(self, fix: Fix) -> None:
        """This runs in the engine's thread."""
        utc_s = utc_of(fix)
        age_s = self._newest_s - utc_s if utc_s is not None and self._newest_s else 0.0
        if fix.status == "ok" and age_s > OLD_S:
            fix = withheld(
                fix, f"the latest fix is {age_s:.0f} s old, because the reference's stream comes late"
            )
        if not self._options.private:
            self._outbox.append(packed(fix))
        self._hub.show(fix)

    def _stop_engine(self) -> None:
        thread, self._thread = self._thread, None
        if thread:
            thread.close()

    def close(self) -> None:
        try:
            self._stop_engine()
        finally:
            if self._log:
                self._log.close()
