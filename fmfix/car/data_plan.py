"""How much of the reference's signal a car asks for. A little is enough to watch a sound GPS."""

import math
from collections import deque

import numpy as np

from fusion.events import GpsReport, WheelSpeed
from fusion.fix import Fix, Rate
from fusion.spoofing.monitor import GPS_SIGMA_M
from fusion.spoofing.trail import apart_m

THIN_KBPS = 285.0  # with what the car sends, that is under 300
LOOK_S, LOOK_EVERY_S = 6.0, 25.0  # a parked car takes the thin stream in looks. A lock lasts for 30 s
CALM_S = 20.0  # the full rate goes on for this long after the start, and after any doubt of the GPS
FIRST_FIX_S = 60.0  # at the start, it waits this long for the two to agree
PARKED_S, PARKED_M = 30.0, 25.0  # longer than most red lights, and further than a standing GPS wanders
STRAYING_RADII = 1.1  # well before the GPS is suspect, so that a sharper fix can decide
AVERAGE_S = 30.0


class DataPlan:
    """All times are of one steady clock."""

    def __init__(self, now_s: float, fixed_kbps: float | None = None, wants_all: bool = False) -> None:
        """A car `wants_all` if it has no GPS to watch, or keeps the signals."""
        self._fixed_kbps = fixed_kbps
        self._wants_all = wants_all
        self._full_until_s = now_s + FIRST_FIX_S
        self._has_agreed = False
        self._stood: tuple[float, tuple[float, float] | None] = now_s, None  # since when, and where
        self._totals: deque[tuple[float, int]] = deque()

    def begin_again(self, now_s: float) -> None:
        """With another reference, or a new engine."""
        self._full_until_s, self._has_agreed = now_s + FIRST_FIX_S, False

    def add_report(self, report: GpsReport | WheelSpeed, now_s: float) -> None:
        stood_at = self._stood[1]
        if isinstance(report, WheelSpeed):
            if report.speed_m_s:
                self._stood = now_s, stood_at
        elif report.lat is None or report.lon is None:
            self._doubt(now_s)
        elif stood_at is None or np.hypot(*apart_m(stood_at, (report.lat, report.lon))) > PARKED_M:
            self._stood = now_s, (report.lat, report.lon)

    def add_fix(self, fix: Fix, is_settled: bool, now_s: float) -> None:
        """It `is_settled` unless the GPS strays, or the reference is still to be surveyed."""
        gps, radius_m = fix.gps, fix.fm.radius95_m if fix.fm else fix.radius95_m
        if gps is None:
            return
        is_far = (gps.apart_m or 0.0) > STRAYING_RADII * math.hypot(radius_m or 0.0, 3 * GPS_SIGMA_M)
        if gps.state in ("lost", "suspect") or is_far or not is_settled:
            self._doubt(now_s)
        elif gps.state == "agrees" and not self._has_agreed:
            self._full_until_s, self._has_agreed = now_s + CALM_S, True
        # A spoofer may freeze the place of a car that drives off.
        if gps.apart_m is not None and (fix.speed_m_s or 0.0) > (fix.speed95_m_s or 0.0):
            self._stood = now_s, self._stood[1]

    def _doubt(self, now_s: float) -> None:
        self._full_until_s = max(self._full_until_s, now_s + CALM_S)

    def wanted(self, now_s: float, can_listen: bool = True) -> tuple[Rate, float | None]:
        """The kind of rate, and its kilobits a second. None is all that there is."""
        if not can_listen:
            return "none", 0.0
        if self._fixed_kbps:
            return "fixed", self._fixed_kbps
        if self._wants_all or now_s < self._full_until_s:
            return "full", None
        if (parked_s := now_s - self._stood[0] - PARKED_S) < 0:
            return "thin", THIN_KBPS
        return "parked", THIN_KBPS if parked_s % LOOK_EVERY_S > LOOK_EVERY_S - LOOK_S else 0.0

    def recent_kbps(self, used_bytes: int, now_s: float) -> float:
        self._totals.append((now_s, used_bytes))
        while self._totals[0][0] < now_s - AVERAGE_S:
            self._totals.popleft()
        then_s, then_bytes = self._totals[0]
        return 8e-3 * (used_bytes - then_bytes) / max(now_s - then_s, 1.0)
