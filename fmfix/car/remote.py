"""Show the fixes that a server computes from a mobile's samples, or say why none come."""

import time
from collections.abc import Callable

from fmfix.car.notes import unpacked
from fusion.fix import Fix, iso_time
from receiver.link import Link
from receiver.wire import Note

LATE_S = 2.0  # a fix that took longer to come is no longer where the mobile is


def link_trouble(link: Link) -> str:
    down = "the link to the server is down"
    return f"{down} ({link.remark})" if link.remark.startswith("refused") else down


class Remote:
    def __init__(self, show: Callable[[Fix], None], name: str, utc_s: Callable[[], float]) -> None:
        self._utc_s = utc_s
        self._show = show
        self._name = name
        self._elapsed_s = 0.0
        self._due_s = time.perf_counter() + LATE_S
        self.interval_s = 1.0

    def add_fix(self, note: Note) -> None:
        now_s = time.perf_counter()
        if now_s - note.host_s < LATE_S and (fix := unpacked(note.body, Fix)):
            self._due_s, self._elapsed_s = now_s + self.interval_s + LATE_S / 2, fix.elapsed_s
            self._show(fix)

    def report_silence(self, reason: str) -> None:
        """Where no fix has come, say why, as often as fixes would come."""
        now_s = time.perf_counter()
        if now_s < self._due_s:
            return
        # On the beat, unless this host has stalled.
        self._due_s = max(self._due_s, now_s - self.interval_s / 2) + self.interval_s
        self._elapsed_s += self.interval_s
        when, elapsed_s = iso_time(self._utc_s()), round(self._elapsed_s, 3)
        self._show(Fix(status="no_fix", reason=reason, mobile=self._name, time=when, elapsed_s=elapsed_s))
