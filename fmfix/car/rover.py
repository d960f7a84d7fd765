"""A mobile that wants its fixes. It computes them from the coded reference, or else shows the server's."""

import logging
import math
import threading
import time
import zlib
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from dataclasses import replace as changed
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from fmfix.car.data_plan import DataPlan
from fmfix.car.engine_thread import EngineThread
from fmfix.car.notes import LastPlan, Setting, packed, unpacked
from fmfix.car.references import ANSWER_S, References
from fmfix.car.remote import Remote, link_trouble
from fmfix.files.block_log import LogWriter, Opening
from fmfix.files.lessons import LessonsFile
from fmfix.files.osm import read_roads
from fmfix.files.writing import Retention
from fmfix.readout.output import Hub
from fmfix.sensors.feeds import Sensors
from fusion.engine import Engine, Settings
from fusion.events import TICK_S, GpsReport, Tick, WheelSpeed
from fusion.fix import Fix, LinkReport, fm_alone, leading_place, utc_of, withheld
from fusion.navigation.navigation import Navigation
from fusion.site import Site
from fusion.spoofing.monitor import GpsMonitor
from fusion.stages import Watcher
from hardware.errors import InputError
from receiver import wire
from receiver.block import Batch, Block
from receiver.link import Link

log = logging.getLogger(__name__)


RESTART_S = 3.0  # after a crash of the engine
OLD_S = 3.0  # a fix that lies this far behind the mobile's newest samples is not where it is now


@dataclass(frozen=True, slots=True)
class RoverOptions:
    name: str
    computes: bool = True
    private: bool = True  # it sends no fix to the server
    log_path: Path | None = None
    replace_log: bool = False
    log_retention: Retention = field(default_factory=Retention)
    watchers: Sequence[Watcher] = ()
    sensors: Sensors = field(default_factory=Sensors)
    lessons: Callable[[Site], LessonsFile | None] = lambda site: None
    references: References | None = None  # of an invited car
    downlink_kbps: float | None = None
    roads_path: Path | None = None


class Rover:
    def __init__(self, hub: Hub, options: RoverOptions) -> None:
        self._hub = hub
        self._options = options
        # Without an engine here, the GPS is still checked by the server's fixes, but it teaches nothing.
        self._monitor = GpsMonitor(options.name)
        self._navigation = Navigation(self._monitor)
        self._remote = Remote(self._show_servers, options.name, self._utc_s)
        self._setting: Setting | None = None
        self._setting_body = b""
        self._thread: EngineThread | None = None
        self._log: LogWriter | None = None
        self._outbox: deque[bytes] = deque(maxlen=4)
        self._alone_from_s: float | None = time.perf_counter() + ANSWER_S  # None once it has begun
        self._told_plan = False  # the server has given one since the setting last changed
        self._ticked_s = 0.0
        self._crashed_s = -math.inf
        wants_all = bool(options.log_path or options.watchers) or not options.sensors.gps
        self._data_plan = DataPlan(time.perf_counter(), options.downlink_kbps, wants_all)
        self._link: Link | None = None
        self._trouble = ""  # of the mobile's own dongle
        self._warning: str | None = None
        self._newest_s: float | None = None  # the UTC time of the mobile's newest sample
        self.plan: wire.Plan | None = None  # the last, which stands while the link is down
        self.setting_id = 0

    @property
    def skew_s(self) -> float | None:
        """To a millisecond, because finer digits hold a station's delay, and so the car's place."""
        skew_s = self._thread.engine.skew_s(self._options.name) if self._thread else None
        return None if skew_s is None else round(skew_s, 3)

    @property
    def downlink_kbps(self) -> float | None:
        return self._data_plan.wanted(time.perf_counter(), not self._trouble)[1]

    @property
    def _used_bytes(self) -> int:
        references = self._options.references
        return (self._link.used_bytes if self._link else 0) + (references.other_bytes if references else 0)

    def chosen(self, link: Link) -> Link:
        if (references := self._options.references) is None or (better := references.chosen(link)) is link:
            return link
        self._link, self.plan, self.setting_id = better, None, 0
        self._stop_engine()
        return better

    def _utc_s(self) -> float:
        return self._options.sensors.clock.utc_s

    def _show_servers(self, fix: Fix) -> None:
        """The GPS is judged by FM alone, even if the server has put the fix on its own roads."""
        judged = self._monitor.judged(fm_alone(fix))
        if not (self._navigation.roads or self._options.sensors.odometer):
            self._show_with_link(changed(fix, gps=judged.gps))
            return
        for navigated in self._navigation.navigated([judged]):
            self._show_with_link(navigated)

    def follow(self, link: Link, trouble: str) -> None:
        """Take what the server has sent. `trouble` is why the mobile's own dongle gives nothing."""
        self._link, self._trouble = link, trouble
        if self._thread and self._thread.failure:
            self._outlive(self._thread.failure)
        while link.notes:
            note = link.notes.popleft()
            if note.kind == "fix":
                self._remote.add_fix(note)
            elif note.kind == "setting":
                self._follow_setting(note.body)
        # The server's first plans come before it has timed this host's clock, and an engine needs that.
        if link.plan and (link.plan.clock_s or not self._options.computes):
            self._follow_plan(link.plan)
            self._remember(link.plan)
        elif self.plan and self._thread is None:
            self._follow_plan(self.plan)
        elif link.plan is None and self._alone_from_s and time.perf_counter() > self._alone_from_s:
            self._begin_alone()

        events: list[GpsReport | WheelSpeed | Tick] = []
        for report in self._options.sensors.new_reports():
            self._data_plan.add_report(report, time.perf_counter())
            events.append(report)
        if time.perf_counter() - self._ticked_s >= TICK_S:
            self._ticked_s = time.perf_counter()
            events.append(self._tick(link, trouble))
        if self._thread is None:
            link.visits.clear()
            self._follow_without_engine(link, events)
            return
        for event in (*link.visits, *events):
            self._thread.feed(event)
        link.visits.clear()
        while self._outbox:
            link.send(wire.encode(wire.Note(kind="fix", body=self._outbox.popleft())))

    def _outlive(self, failure: Exception) -> None:
        """A crash costs the fixes of some seconds, and never the GPS. Only a closed output ends the car."""
        if isinstance(failure, BrokenPipeError):
            raise failure
        log.error("the engine has crashed; starting it again", exc_info=failure)
        self._thread, self._crashed_s = None, time.perf_counter()
        self._navigation.restart()

    def _follow_without_engine(self, link: Link, events: Sequence[GpsReport | WheelSpeed | Tick]) -> None:
        for event in events:
            if isinstance(event, GpsReport):
                self._monitor.add_report(event)
            elif isinstance(event, WheelSpeed):
                self._monitor.add_speed(event)
            else:
                for fix in self._navigation.overdue(event, self._remote.interval_s):
                    self._show_with_link(fix)
            if self._log:
                self._log.write(event)
        if time.perf_counter() - self._crashed_s < RESTART_S:
            self._remote.report_silence("the engine has crashed, and is starting again")
        else:
            reason = "the link to the server has stalled" if link.plan else link_trouble(link)
            self._remote.report_silence(f"{reason}, and {self._trouble}" if self._trouble else reason)

    def add_batch(self, batch: Batch, recorded: bool) -> None:
        """The mobile's own blocks. They are put on the server's clock, as the reference's are."""
        if self.plan is None:
            return
        header = batch[0].header
        if header.time_s is not None:
            time_s = header.time_s + (0.0 if recorded else self.plan.clock_s)
            batch = [Block(replace(block.header, time_s=time_s), block.samples) for block in batch]
            self._newest_s = time_s + self.plan.utc_lead_s - (self.skew_s or 0.0)
        if recorded or self.plan.clock_s:
            self._options.sensors.clock.note_blocks(batch)
            self._options.sensors.clock.utc_lead_s = self.plan.utc_lead_s
        if self._thread:
            self._thread.feed(batch)

    def _follow_setting(self, body: bytes) -> None:
        if zlib.crc32(body) != self.setting_id and (setting := unpacked(body, Setting)):
            self._stop_engine()
            self._setting, self._setting_body, self.setting_id = setting, body, zlib.crc32(body)
            self._told_plan = False
            self._remote.interval_s = setting.interval_s
            self._monitor.set_site(setting.site)
            self._hub.learn(setting.site, setting.interval_s)
            if references := self._options.references:
                references.present.learn(body)
            if path := self._options.roads_path:
                threading.Thread(target=self._read_roads, args=(path, setting.site), daemon=True).start()

    def _read_roads(self, path: Path, site: Site) -> None:
        """A country's first reading takes minutes, and neither the GPS nor the fixes may wait for it."""
        try:
            self._navigation.roads = read_roads(path, site.reference)
            self._hub.learn_roads(self._navigation.roads)
        except InputError as error:
            log.warning("%s. Going on without roads", error)

    def _follow_plan(self, plan: wire.Plan) -> None:
        self.plan, self._alone_from_s = plan, None
        may_start = self._thread is None and time.perf_counter() - self._crashed_s > RESTART_S
        if self._options.computes and may_start and (setting := self._setting):
            log.info("computing the fixes here, from the server's coded reference")
            self._start_engine(setting)

    def _remember(self, plan: wire.Plan) -> None:
        if self._last_plan and self._setting and not self._told_plan:
            self._told_plan = True
            self._last_plan.write(plan, self._setting_body)

    @property
    def _last_plan(self) -> LastPlan | None:
        return self._options.references.present.last_plan if self._options.references else None

    def _begin_alone(self) -> None:
        """With the last drive's stations, the log gets the car's samples. An archive can fill in the rest."""
        self._alone_from_s = None
        if self._last_plan and (told := self._last_plan.read()):
            self._follow_setting(told[1])
            self._follow_plan(told[0])
        else:
            self._open_log(Opening((), Settings()))

    def _open_log(self, opening: Opening) -> None:
        """A log has one opening, so another site begins another file."""
        options, earlier = self._options, self._log
        if options.log_path and (earlier is None or earlier.opening != opening):
            if earlier:
                earlier.close()
            self._log = LogWriter(
                options.log_path, opening, options.replace_log and earlier is None, options.log_retention
            )

    def _start_engine(self, setting: Setting) -> None:
        options, lessons = self._options, self._options.lessons(setting.site)
        earlier = lessons.read() if lessons else None
        self._open_log(Opening(setting.site.channels_hz, setting.engine))
        engine = Engine(
            setting.site,
            setting.engine,
            options.watchers,
            from_peers=True,
            navigation=self._navigation,
            keep_lessons=lessons.write if lessons else None,
        )
        self._thread = EngineThread(engine, partial(self._show, engine), self._log)
        self._data_plan.begin_again(time.perf_counter())
        if earlier:
            self._thread.feed(earlier)
        if options.sensors.gps:  # so that even the engine's first fix has a verdict
            self._thread.feed(options.sensors.gps.latest)

    def _tick(self, link: Link, trouble: str) -> Tick:
        now_s, lead_s = self._utc_s(), 0.0
        if self.plan and self.plan.clock_s:
            now_s, lead_s = time.perf_counter() + self.plan.clock_s, self.plan.utc_lead_s
        reference = link.plan.reference if link.plan else link_trouble(link)
        if reference == "" and self.downlink_kbps is not None:
            reference = "paused, to save data"
        return Tick(now_s, now_s + lead_s, reference, {self._options.name: trouble})

    def _show(self, engine: Engine, fix: Fix) -> None:
        """This runs in the engine's thread."""
        utc_s = utc_of(fix)
        age_s = self._newest_s - utc_s if utc_s is not None and self._newest_s else 0.0
        if fix.status == "ok" and age_s > OLD_S:
            fix = withheld(
                fix, f"the latest fix is {age_s:.0f} s old, because the reference's stream comes late"
            )
        # A hunt needs its transmitter, which a thin stream would leave out.
        is_settled = engine.is_surveyed and not (self._monitor.has_strayed(utc_s or 0.0) or fix.transmitters)
        self._data_plan.add_fix(fix, is_settled, time.perf_counter())
        fix = self._show_with_link(fix)
        if not self._options.private:
            self._outbox.append(packed(fix))

    def _show_with_link(self, fix: Fix) -> Fix:
        references, now_s = self._options.references, time.perf_counter()
        if references and (place := leading_place(fix)):
            references.note_place(place)
            if references.warning and references.warning != self._warning:
                log.warning("%s", references.warning)
            self._warning = references.warning
        if self._options.computes and self._link:
            report = LinkReport(
                server=self._link.address.removeprefix("tcp://"),
                rate=self._data_plan.wanted(now_s, not self._trouble)[0],
                kbps=round(self._data_plan.recent_kbps(self._used_bytes, now_s)),
                used_mb=round(self._used_bytes / 1e6, 1),
                warning=self._warning,
            )
            fix = changed(fix, link=report)
        self._hub.show(fix)
        return fix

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
            if self._options.computes:
                log.info("the link has carried %.1f MB", self._used_bytes / 1e6)
