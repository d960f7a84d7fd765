"""Watch a recording while it is made, and warn at once of what would spoil the day."""

import ctypes
import logging
import shutil
import sys
import time
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from fmfix.planner.scan import HEARD_DB
from fusion.site import LEAST_MASTS, Geometry, Site
from hardware.source import Chunk, to_complex
from receiver.block import OVERLOADED
from receiver.schedule import covers
from receiver.spectrum import clipped_share, level_db, power_spectrum

log = logging.getLogger(__name__)

LOOK_S, LOOK_EVERY_S = 0.005, 1.0  # at each tuning. More would take time that the dongle needs
LOW_DISK_S = 600.0
WRITTEN_S = datetime(2026, 1, 1, tzinfo=UTC).timestamp()  # no clock that is set shows an earlier date
TIME_ERROR = 5  # what Linux's adjtimex returns while nothing keeps the clock


def clock_trouble() -> str:
    """Why this host's clock seems not to be set, where that can be told."""
    if time.time() < WRITTEN_S:
        return f"says {datetime.now(UTC):%Y-%m-%d}"
    # A block of zeros asks for the state, and changes nothing.
    if sys.platform == "linux" and ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512)) == TIME_ERROR:
        return "is not kept by NTP or a GPS"
    return ""


def duration_text(seconds: float) -> str:
    return (
        f"{seconds / 3600:.1f} h"
        if seconds >= 5400
        else f"{seconds / 60:.0f} min"
        if seconds >= 90
        else f"{seconds:.0f} s"
    )


class RecordingMonitor:
    def __init__(
        self, site: Site, path: Path, rate_hz: float, span_hz: tuple[float, float], bytes_s: float
    ) -> None:
        self._geometry = Geometry(site)
        self._path = path
        self._rate_hz, self._span_hz, self._bytes_s = rate_hz, span_hz, bytes_s
        self._looked_s: dict[float, float] = {}  # by centre, like the next
        self._clipped: dict[float, float] = {}
        self._levels_db: dict[float, float] = {}  # by station
        self._warned: set[str] = set()
        self.lost = 0

    @property
    def disk_left_s(self) -> float:
        return shutil.disk_usage(self._path.resolve().parent).free / self._bytes_s

    @property
    def _heard_hz(self) -> list[float]:
        return [hz for hz, level_db in self._levels_db.items() if level_db >= HEARD_DB]

    @property
    def status(self) -> str:
        return (
            f"{len(self._heard_hz)} of {len(self._geometry.rows)} stations heard;"
            f" {max(self._clipped.values(), default=0):.1%} clipped; {self.lost} samples lost;"
            f" room for {duration_text(self.disk_left_s)}"
        )

    def check_room(self, seconds: float) -> None:
        if (left_s := self.disk_left_s) < seconds:
            need = (
                f"needs {seconds * self._bytes_s / 1e9:.1f} GB, but {left_s * self._bytes_s / 1e9:.1f} GB"
                " are free"
            )
            self._warn(
                "disk", f"{need}, so it will end after {duration_text(left_s)}; free some, or record less"
            )

    def add_chunk(self, chunk: Chunk) -> None:
        if chunk.lost > self.lost:
            self._warn(
                "lost", "samples are being lost; use a USB port without a hub, and close other programs"
            )
        self.lost, at_s = chunk.lost, chunk.index / self._rate_hz
        size = round(LOOK_S * self._rate_hz)
        due = at_s - self._looked_s.get(chunk.centre_hz, -LOOK_EVERY_S) >= LOOK_EVERY_S
        if chunk.settled and due and len(chunk.iq) >= size:
            self._looked_s[chunk.centre_hz] = at_s
            self._look(chunk.centre_hz, chunk.iq[:size])

    def _look(self, centre_hz: float, iq: np.ndarray) -> None:
        spectrum = power_spectrum(to_complex(iq), self._rate_hz)
        for station_hz in self._geometry.rows:
            if covers(self._span_hz, station_hz - centre_hz):
                self._levels_db[station_hz] = level_db(*spectrum, station_hz - centre_hz)
        self._clipped[centre_hz] = clipped_share(iq)
        if self._clipped[centre_hz] > OVERLOADED:
            self._warn(
                "clipped",
                f"{self._clipped[centre_hz]:.0%} of the samples arrive clipped; lower the radio's gain",
            )
        if self.disk_left_s < LOW_DISK_S:
            self._warn("disk", f"the disk will be full in {duration_text(self.disk_left_s)}")
        masts = self._geometry.count_masts(np.array([self._geometry.rows[hz] for hz in self._heard_hz], int))
        if masts < LEAST_MASTS and len(self._levels_db) == len(self._geometry.rows):
            self._warn(
                "deaf",
                f"only {masts} of the {LEAST_MASTS} masts that a fix needs are heard; check the antenna",
            )

    def _warn(self, kind: str, text: str) -> None:
        """Once of each kind. The status goes on showing it."""
        if kind not in self._warned:
            self._warned.add(kind)
            log.warning("%s: %s", self._path, text)
