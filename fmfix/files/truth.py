"""Where the mobile really was: a place, or a GPS log without the stretches to which it leapt."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pymap3d

from fmfix.files.gps_log import read_track
from fmfix.files.nmea_log import DAY_S, Point, is_undated
from fmfix.files.text import place
from fusion.fix import Fix, iso_time
from fusion.site import Ground, Way
from fusion.spoofing.trail import ROLLOVER_S, apart_m, distance_text
from hardware.captures.times import FURTHEST_ZONE_S, ZONE_STEP_S, parse_time_s
from hardware.errors import InputError, option

log = logging.getLogger(__name__)

LEAP_M, LEAP_M_S = 50.0, 70.0  # beyond the log's usual speed
STRAY_POINTS = 10
FALSE_RADII = 2.0  # a stretch that lies within these of the FM fixes is not refuted by them
STRETCH_EDGE_S = 0.5  # a fix this near to a stretch's end still counts for it

LONGEST_GAP_S = 5.0  # a straight line over more is no truth
EDGE_S = 0.05

Stretch = list[Point]  # between two leaps
Witness = tuple[Point, float]  # an FM fix on the log's clock, and its radius


def between_m(a: Point, b: Point) -> float:
    return float(np.hypot(*apart_m(a[1:], b[1:])))


def stretches_of(points: list[Point]) -> list[Stretch]:
    """`points` are in the order of time."""
    sample = [(a, b) for a, b in list(pairwise(points))[:: 1 + len(points) // 1000] if b[0] > a[0]]
    usual_m_s = float(np.median([between_m(a, b) / (b[0] - a[0]) for a, b in sample] or [0.0]))
    stretches = [[points[0]]]
    for before, point in pairwise(points):
        if between_m(before, point) > LEAP_M + (LEAP_M_S + usual_m_s) * (point[0] - before[0]):
            stretches.append([])
        stretches[-1].append(point)
    return stretches


def without_strays(name: object, stretches: list[Stretch]) -> list[Point]:
    """A phone that loses its satellites leaps to a cell tower and back, and many logs do not mark that."""
    sizes = np.array([len(stretch) for stretch in stretches])
    beside = np.maximum(np.r_[0, sizes[:-1]], np.r_[sizes[1:], 0])
    stray = (sizes < beside) & (sizes <= STRAY_POINTS)
    if stray.any():
        log.warning(
            "%s: left out %d points that leap off its track, as a cell tower's do", name, sizes[stray].sum()
        )
    return [point for stretch, off in zip(stretches, stray, strict=True) if not off for point in stretch]


def _is_near(stretch: Stretch, leap_m: float, witnesses: Sequence[Witness]) -> bool | None:
    """Whether the FM fixes of its time lie on its side of a leap of this size. None if there are none."""
    times_s, lats, lons = np.array(stretch).T
    shares = [
        between_m(fix, (fix[0], np.interp(fix[0], times_s, lats), np.interp(fix[0], times_s, lons)))
        / max(leap_m / 2, FALSE_RADII * radius_m)
        for fix, radius_m in witnesses
        if times_s[0] - STRETCH_EDGE_S <= fix[0] <= times_s[-1] + STRETCH_EDGE_S
    ]
    return bool(np.median(shares) < 1) if shares else None


def true_points(name: object, stretches: list[Stretch], witnesses: Sequence[Witness]) -> list[Point]:
    """The log alone cannot say which side of a leap is true, because a spoofer may hold most of it."""
    leaps_m = [between_m(a[-1], b[0]) for a, b in pairwise(stretches)]
    verdicts = [
        _is_near(stretch, min(leaps_m[max(0, k - 1) : k + 1]), witnesses)
        for k, stretch in enumerate(stretches)
    ]
    # Beside a stretch that the fixes bear out, those that no fix has seen are of no use, and may be false.
    kept = [
        stretch
        for stretch, near in zip(stretches, verdicts, strict=True)
        if near or (near is None and not any(verdicts))
    ]
    if len(kept) < len(stretches):
        log.warning(
            "%s: leaps %s at %s, as a spoofed GPS does; left out %d points that no FM fix bears out",
            name,
            distance_text(leaps_m[0]),
            (iso_time(stretches[1][0][0]) or "")[11:19],
            sum(map(len, stretches)) - sum(map(len, kept)),
        )
    points = [point for stretch in kept for point in stretch]
    return without_strays(name, stretches_of(points)) if points else []


def distance_m(a: tuple[float, float], b: tuple[float, float]) -> float:
    return float(np.linalg.norm(np.subtract(pymap3d.geodetic2ecef(*a, 0), pymap3d.geodetic2ecef(*b, 0))))


def missing_s(utc_s: Any, logged_s: float) -> Any:
    """What a log's time lacks of a UTC time near it: whole days if it has no date, or rollovers of GPS's."""
    period_s = DAY_S if is_undated(logged_s) else ROLLOVER_S
    return period_s * np.round((utc_s - logged_s) / period_s)


@dataclass(frozen=True, slots=True)
class Truth:
    """A track: UTC times in Unix seconds, and places in degrees."""

    times_s: np.ndarray | None  # None: it stood still
    lats: np.ndarray
    lons: np.ndarray  # unwrapped

    def __post_init__(self) -> None:
        names = ("lats", "lons") if self.times_s is None else ("times_s", "lats", "lons")
        try:
            columns = [np.array(getattr(self, name), float, ndmin=1) for name in names]
        except (TypeError, ValueError):
            raise InputError("Truth: times_s, lats and lons must be arrays of numbers") from None
        if {column.shape for column in columns} != {(columns[0].size,)} or not columns[0].size:
            sizes = ", ".join(f"{column.size} {name}" for name, column in zip(names, columns, strict=True))
            raise InputError(f"Truth: has {sizes}; give one of each for every point, and at least one point")
        for name, column in zip(names, columns, strict=True):
            object.__setattr__(self, name, column)

    @classmethod
    def of_points(cls, points: Sequence[Point]) -> "Truth":
        times_s, lats, lons = np.array(points).T
        return cls(times_s, lats, np.unwrap(lons, period=360))

    @property
    def points(self) -> list[Point]:
        """None, if it stood still."""
        if self.times_s is None:
            return []
        return list(zip(self.times_s.tolist(), self.lats.tolist(), self.lons.tolist(), strict=True))

    @property
    def span_s(self) -> tuple[float, float] | None:
        """Its first and last UTC time, if it has a date."""
        if self.times_s is None or is_undated(self.times_s[0]):
            return None
        return float(self.times_s[0]), float(self.times_s[-1])

    def later(self, seconds: float) -> "Truth":
        return self if self.times_s is None else replace(self, times_s=self.times_s + seconds)

    def in_its_time(self, times_s: Any) -> Any:
        """UTC times as this log would date them."""
        if self.times_s is None:
            return times_s
        return times_s - missing_s(times_s, (self.times_s[0] + self.times_s[-1]) / 2)

    def covers(self, times_s: np.ndarray) -> np.ndarray:
        if self.times_s is None:
            return np.ones(len(times_s), bool)
        times_s, padded_s = self.in_its_time(times_s), np.r_[-np.inf, self.times_s, np.inf]
        after = np.searchsorted(padded_s, times_s)
        since_s, until_s = times_s - padded_s[after - 1], padded_s[after] - times_s
        return (since_s + until_s <= LONGEST_GAP_S) | (np.minimum(since_s, until_s) <= EDGE_S)

    def way(self, ground: Ground) -> Way | None:
        """East and north at any UTC times, or not a number where the log has a gap."""
        if (logged_s := self.times_s) is None:
            return None
        track_m = ground.point_m(self.lats, self.lons)

        def points_m(times_s: np.ndarray) -> np.ndarray:
            found_m = np.column_stack(
                [np.interp(self.in_its_time(times_s), logged_s, axis_m) for axis_m in track_m]
            )
            return np.where(self.covers(times_s)[:, None], found_m, np.nan)

        return points_m

    def place(self, fix: Fix) -> tuple[float, float] | None:
        if self.times_s is None:
            return float(self.lats[0]), float(self.lons[0])
        if fix.time is None or not self.covers(np.array([at_s := parse_time_s(fix.time)]))[0]:
            return None
        at_s = self.in_its_time(at_s)
        return float(np.interp(at_s, self.times_s, self.lats)), float(
            np.interp(at_s, self.times_s, self.lons)
        )

    def why_not(self, times: Sequence[str | None]) -> str:
        """Why it covers none, or too few, of these times."""
        times_s = [self.in_its_time(parse_time_s(time)) for time in times if time]
        if not times_s or self.times_s is None:
            return f"cannot be matched to recordings that have no date; give {option('start-time')}"
        if times_s[-1] < self.times_s[0] or times_s[0] > self.times_s[-1]:
            ahead_s = ZONE_STEP_S * round(
                ((self.times_s[0] + self.times_s[-1]) / 2 - times_s[0]) / ZONE_STEP_S
            )
            if 0 < abs(ahead_s) <= FURTHEST_ZONE_S and self.covers(np.array(times_s) + ahead_s).any():
                return (
                    f"would fit the signals if its times were in the time zone UTC{ahead_s / 3600:+g},"
                    " though it says"
                    f" UTC; if they are, give {option('truth-offset')} {ahead_s:.0f}"
                )
            return (
                f"has sound points only from {iso_time(self.times_s[0])} to {iso_time(self.times_s[-1])},"
                f" but the signals are of {next(filter(None, times))}; take a log of that time, or correct"
                f" {option('start-time')}"
            )
        after = np.searchsorted(self.times_s, times_s).clip(1, max(1, len(self.times_s) - 1))
        if (gap_s := float(np.median(np.diff(self.times_s, append=0)[after - 1]))) > LONGEST_GAP_S:
            if np.median(np.diff(self.times_s)) <= LONGEST_GAP_S:
                return f"has no sound points for {gap_s:.0f} s around these signals, so they get no error"
            return (
                f"its points are {gap_s:.0f} s apart, and the limit is {LONGEST_GAP_S:g} s; log one every"
                f" second"
            )
        return "covers too little of the recording; log from its start to its end"

    def scored(self, fix: Fix) -> Fix:
        if (true := self.place(fix)) is None:
            return fix
        fix = replace(fix, true_lat=round(true[0], 8), true_lon=round((true[1] + 180) % 360 - 180, 8))
        if fix.lat is None or fix.lon is None:
            return fix
        return replace(fix, error_m=round(distance_m((fix.lat, fix.lon), true), 3))


def read_truth(given: str) -> Truth:
    path = Path(given)
    if not path.exists() and "," in given:
        try:
            return Truth(None, *np.array([place(given)]).T)
        except ValueError as error:
            raise InputError(f"{option('truth')}: no such file, and {error}") from None
    return Truth.of_points(read_track(path))
