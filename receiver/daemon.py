"""The receiver's daemon: a source, the front end, and a link to each server."""

import logging
import secrets
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from threading import Event
from typing import Protocol

import zmq
from msgspec.structs import replace

from hardware.captures.recording import Recording
from hardware.errors import DeviceError, InputError
from hardware.pipe import Pipe
from hardware.source import Tuner
from receiver import wire
from receiver.bandpass import Bandpass
from receiver.block import Batch, Role
from receiver.coding.frame import CodedVisit
from receiver.coding.rate_control import Budget, Measure, VisitCoder
from receiver.frontend import Assignment, FrontEnd
from receiver.hopping import Hopper
from receiver.link import Link
from receiver.sample_clock import dated
from receiver.schedule import Schedule, any_covers

log = logging.getLogger(__name__)

REOPEN_S = 0.5
ENDED = "has ended"
LINGER_MS = 2000
LAST_FIX_S = 1.0  # for which a mobile waits at the end of a recording


class Outlet:
    """Sends the blocks to each server as its plan asks: as they are, coded, or both."""

    def __init__(self, measure: Measure | None) -> None:
        """`measure` lets a reference code its signal."""
        self._measure = measure
        self._coder: VisitCoder | None = None
        self._coding: tuple[object, ...] = ()  # what that coder was made for
        self._warned = False

    def send(self, batch: Batch, links: Sequence[Link]) -> None:
        """`links` are those whose servers want these stations."""
        if plain := [link for link in links if link.plan and link.plan.wants_blocks]:
            self._send(wire.encode(batch), plain)
        plans = [link.plan for link in links if link.plan and link.plan.code_kbps]
        if self._measure and plans:
            # It is coded once, at the lowest rate that any server asks for.
            plan = min(plans, key=lambda plan: plan.code_kbps)
            if self._coder is None or self._coding != (plan.code_kbps, plan.stations_hz):
                masts = dict(zip(plan.stations_hz, plan.masts, strict=False))
                self._coder = VisitCoder(Budget(plan.code_kbps, masts, plan.dwell_s), self._measure)
                self._coding = plan.code_kbps, plan.stations_hz
            self._send_coded(self._coder.push(batch), links)

    def flush(self, links: Sequence[Link]) -> None:
        if self._coder:
            self._send_coded(self._coder.flush(), links)

    def _send_coded(self, visits: Iterable[CodedVisit], links: Sequence[Link]) -> None:
        for visit in visits:
            self._send(wire.encode(visit), [link for link in links if link.plan and link.plan.code_kbps])

    def _send(self, frames: list[bytes], links: Sequence[Link]) -> None:
        for link in links:
            if not link.send(frames) and not self._warned:
                self._warned = True
                log.warning(
                    "%s: blocks are being dropped; if the link is slow, give --uplink-kbps", link.address
                )


@dataclass(frozen=True, slots=True)
class Options:
    role: Role
    name: str
    uplink_kbps: float | None = None
    gain_db: float | None = None
    guard_s: float | None = None
    computes: bool = False  # a mobile that computes its own fixes, and never sends its samples


def _work(plan: wire.Plan | None) -> tuple[object, ...] | None:
    """The part of a plan that a running front end cannot follow if it changes."""
    return (plan.stations_hz, plan.centres_hz, plan.dwell_s, plan.if_hz, plan.rate_hz) if plan else None


def _check_covered(recording: Recording | Pipe, plan: wire.Plan) -> None:
    for station_hz in plan.stations_hz:
        if not any_covers(recording.span_hz, recording.centres_hz, station_hz):
            raise InputError(
                f"{recording.path}: the server's station at {station_hz / 1e6:g} MHz is outside what was"
                " recorded; leave it out of the site file, or correct --centre or --rate"
            )


class FixFollower(Protocol):
    """Gets a mobile its fixes: from the server, or from an engine that takes the mobile's own blocks."""

    setting_id: int
    plan: wire.Plan | None  # the last. If the server does not answer at the start, it is an earlier drive's

    @property
    def skew_s(self) -> float | None: ...

    @property
    def downlink_kbps(self) -> float | None: ...

    def chosen(self, link: Link) -> Link:
        """The link to use from now on."""

    def follow(self, link: Link, trouble: str) -> None: ...

    def add_batch(self, batch: Batch, recorded: bool) -> None: ...


class Daemon:
    def __init__(
        self,
        options: Options,
        links: list[Link],
        stop: Event,
        follower: FixFollower | None = None,
        measure: Measure | None = None,
    ) -> None:
        """`follower` is for a mobile. `measure` lets a reference code its signal."""
        self._options, self._links, self._stop = options, links, stop
        self._follower = follower
        self._outlet = Outlet(measure)
        self._hello = wire.Hello(
            role=options.role,
            receiver=options.name,
            host_s=0.0,
            computes=options.computes,
            uplink_kbps=options.uplink_kbps and options.uplink_kbps / len(links),
        )
        self._plan: wire.Plan | None = None

    def _exchange(self) -> None:
        plan = self._plan
        if self._options.role == "reference":
            self._hello = replace(self._hello, shift_s=plan.shift_s if plan else 0.0)
        if follower := self._follower:
            self._hello = replace(
                self._hello,
                setting_id=follower.setting_id,
                skew_s=follower.skew_s,
                downlink_kbps=follower.downlink_kbps,
            )
            self._links = [follower.chosen(self._links[0])]
        for link in self._links:
            other = link.plan and self._plan and _work(link.plan) != _work(self._plan)
            link.exchange(
                replace(self._hello, trouble="it serves another server's stations") if other else self._hello
            )
        plans = [link.plan for link in self._links if link.plan]
        if self._follower and not (plans or self._plan):
            self._plan = self._follower.plan
        # The present plan stands while any server wants it, and while none answers.
        self._plan = next(
            (p for p in plans if _work(p) == _work(self._plan)), plans[0] if plans else self._plan
        )
        if self._follower:
            self._follower.follow(self._links[0], self._hello.trouble)

    @property
    def _served(self) -> list[Link]:
        return [link for link in self._links if _work(link.plan) == _work(self._plan)]

    def _wait(self, seconds: float) -> None:
        until_s = time.perf_counter() + seconds
        self._exchange()
        while (left_s := until_s - time.perf_counter()) > 0 and not self._stop.is_set():
            zmq.select([link.socket for link in self._links], [], [], min(max(left_s, 0.001), 0.02))
            self._exchange()

    def _send(self, batches: Iterable[Batch]) -> None:
        for batch in batches:
            if self._follower:
                self._follower.add_batch(batch, self._hello.recorded)
            if not self._options.computes:
                self._outlet.send(batch, self._served)

    def _assignment(self, plan: wire.Plan) -> Assignment:
        try:
            band = Bandpass(plan.if_hz, plan.rate_hz)
        except ValueError as error:
            raise InputError(f"the server's plan: {error}") from None
        return Assignment(
            self._options.role, self._options.name, plan.stations_hz, band, secrets.randbits(47)
        )

    def listen(self, open_tuner: Callable[[], Tuner], patient: bool = False) -> None:
        """Until stopped. A tuner that fails is waited for, but at the start only by a `patient` receiver."""
        tuner = None if patient else open_tuner()
        while tuner or not self._stop.is_set():
            try:
                with closing(tuner or open_tuner()) as tuner:
                    self._hello = replace(self._hello, trouble="", driver=tuner.driver)
                    while not self._stop.is_set():
                        self._follow_plan(tuner)
                return
            except DeviceError as error:
                tuner = None
                if not self._hello.trouble:
                    log.warning("%s. Waiting for it", error)
                    self._hello = replace(self._hello, trouble=str(error)[:400])
                self._wait(REOPEN_S)

    def _follow_plan(self, tuner: Tuner) -> None:
        self._exchange()
        if (plan := self._plan) is None:
            tuner.read(0.02)
            return
        hopper = Hopper(
            tuner, Schedule(plan.centres_hz, plan.dwell_s), self._options.gain_db, self._options.guard_s
        )
        if not all(any_covers(hopper.span_hz, plan.centres_hz, f) for f in plan.stations_hz):
            log.warning(
                "some stations lie outside this dongle's band; give serve the same --rate, %.0f",
                tuner.rate_hz,
            )
        front = FrontEnd(hopper, self._assignment(plan))
        while self._plan and _work(self._plan) == _work(plan) and not self._stop.is_set():
            hopper.shift_s = self._plan.shift_s
            for chunk in hopper.step():
                self._send(front.push(chunk))
            self._exchange()

    def play(self, recording: Recording | Pipe) -> None:
        """At real speed, once the server has both receivers."""
        self._hello = replace(self._hello, recorded=True, start_s=recording.start_s, driver=recording.driver)
        while not (self._plan and self._plan.play):
            if self._stop.is_set():
                return
            self._wait(0.01)
        plan, began_s = self._plan, time.perf_counter()
        _check_covered(recording, plan)
        if recording.start_s is not None and plan.play_from_s is not None:
            began_s += recording.start_s - plan.play_from_s
        front = FrontEnd(recording, self._assignment(plan))
        for chunk in recording.chunks():
            self._wait(began_s + (chunk.index + len(chunk.iq)) / recording.rate_hz - time.perf_counter())
            if self._stop.is_set():
                return
            if _work(self._plan) != _work(plan):
                plan = self._plan
                front = FrontEnd(recording, self._assignment(plan))
            self._send(front.push(chunk))
        self._send(front.flush())
        self._outlet.flush(self._served)
        self._wait(LAST_FIX_S if self._follower else 0)
        log.info("%s: %s", recording.path, ENDED)

    def relay(self, pipe: Pipe) -> None:
        """A radio that cannot be retuned or made to wait. Until a server answers, its samples are dropped."""
        front, work = None, None
        for chunk in dated(pipe.arrivals(), pipe.rate_hz):
            self._exchange()
            if self._stop.is_set():
                return
            if plan := self._plan:
                if front is None or _work(plan) != work:
                    _check_covered(pipe, plan)
                    front, work = FrontEnd(pipe, self._assignment(plan)), _work(plan)
                self._send(front.push(chunk))
        log.info("%s: %s", pipe.path, ENDED)

    def close(self) -> None:
        for link in self._links:
            link.close(LINGER_MS)
