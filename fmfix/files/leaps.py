"""Leave out the stretches of a GPS log in which it leapt off its track. They are no truth."""

import logging
from itertools import pairwise
from pathlib import Path

import numpy as np

from fmfix.files.nmea_log import Point
from fusion.fix import iso_time
from fusion.survey.gps_trail import apart_m, distance_text

log = logging.getLogger(__name__)

LEAP_M, LEAP_M_S = 50.0, 70.0  # beyond the log's usual speed
STRAY_POINTS = 10
FIRST_RUNS = 4  # the true track is taken to begin with one of these

Stretch = list[Point]  # between two leaps


def between_m(a: Point, b: Point) -> float:
    return float(np.hypot(*apart_m(a[1:], b[1:])))


def _reaches(a: Point, b: Point, usual_m_s: float) -> bool:
    return between_m(a, b) <= LEAP_M + (LEAP_M_S + usual_m_s) * (b[0] - a[0])


def _stretches(points: list[Point], usual_m_s: float) -> list[Stretch]:
    stretches = [[points[0]]]
    for before, point in pairwise(points):
        if not _reaches(before, point, usual_m_s):
            stretches.append([])
        stretches[-1].append(point)
    return stretches


def _without_strays(path: Path, stretches: list[Stretch]) -> list[Point]:
    """A phone that loses its satellites leaps to a cell tower and back, and many logs do not mark that."""
    sizes = np.array([len(stretch) for stretch in stretches])
    beside = np.maximum(np.r_[0, sizes[:-1]], np.r_[sizes[1:], 0])
    stray = (sizes < beside) & (sizes <= STRAY_POINTS)
    if stray.any():
        log.warning(
            "%s: left out %d points that leap off its track, as a cell tower's do", path, sizes[stray].sum()
        )
    return [point for stretch, off in zip(stretches, stray, strict=True) if not off for point in stretch]


def _chain(stretches: list[Stretch], usual_m_s: float) -> list[Stretch]:
    """The first stretch, and each later one that a vehicle could have gone on to."""
    chain = [stretches[0]]
    for stretch in stretches[1:]:
        if _reaches(chain[-1][-1], stretch[0], usual_m_s):
            chain.append(stretch)
    return chain


def without_leaps(path: Path, points: list[Point]) -> list[Point]:
    """`points` are in the order of time."""
    sample = list(pairwise(points))[:: 1 + len(points) // 1000]
    usual_m_s = float(np.median([between_m(a, b) / (b[0] - a[0]) for a, b in sample] or [0.0]))
    if len(stretches := _stretches(points, usual_m_s)) == 1:
        return points
    points = _without_strays(path, stretches)
    if len(stretches := _stretches(points, usual_m_s)) == 1:
        return points

    # A track that comes back to itself is the true one. Failing that, the longer one is taken.
    chains = [_chain(stretches[first:], usual_m_s) for first in range(min(FIRST_RUNS, len(stretches)))]
    true = max(chains, key=lambda chain: (len(chain) > 1, sum(map(len, chain))))
    kept = [point for stretch in true for point in stretch]
    before, after = stretches[0][-1], stretches[1][0]
    log.warning(
        "%s: leaps %s at %s, as a spoofed GPS does; left out the %d points that lie off its track",
        path,
        distance_text(between_m(before, after)),
        (iso_time(after[0]) or "")[11:19],
        len(points) - len(kept),
    )
    return kept
