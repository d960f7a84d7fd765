"""Leave out the stretches of a GPS log to which it leapt from its true track. They are no truth."""

import logging
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from fmfix.files.nmea_log import Point
from fusion.fix import iso_time
from fusion.spoofing.trail import apart_m, distance_text

log = logging.getLogger(__name__)

LEAP_M, LEAP_M_S = 50.0, 70.0  # beyond the log's usual speed
STRAY_POINTS = 10
FALSE_RADII = 2.0  # a stretch that lies within these of the FM fixes is not refuted by them
EDGE_S = 0.5  # a fix this near to a stretch's end still counts for it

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
        if times_s[0] - EDGE_S <= fix[0] <= times_s[-1] + EDGE_S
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
