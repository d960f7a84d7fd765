"""Hand each fix to all the readouts."""

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from fusion.fix import Fix
from fusion.gps import GpsReport
from fusion.site import Site

if TYPE_CHECKING:
    from fmfix.readout.panel import LivePanel
    from fmfix.readout.web import Web


class Readout(Protocol):
    def show(self, fix: Fix) -> None: ...

    def close(self) -> None: ...


class Hub:
    def __init__(self) -> None:
        self.readouts: list[Readout] = []
        self.panel: LivePanel | None = None
        self.maps: list[Web] = []
        self.exit_code = 1  # until there is a fix
        self.guides: list[Callable[[GpsReport], None]] = []  # those that pass a sound GPS's places on
        self.nmea_ports: list[int] = []
        self._lock = threading.Lock()  # a GPS's reports come from another thread

    def learn(self, site: Site, interval_s: float) -> None:
        for web in self.maps:
            web.learn(site, interval_s)

    def mark(self, **facts: bool) -> None:
        for web in self.maps:
            web.mark(**facts)

    def show(self, fix: Fix) -> None:
        if fix.status == "ok":
            self.exit_code = 0
        with self._lock:
            for readout in self.readouts:
                readout.show(fix)

    def show_gps(self, report: GpsReport) -> None:
        with self._lock:
            for guide in self.guides:
                guide(report)
