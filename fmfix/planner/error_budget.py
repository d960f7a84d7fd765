"""The error to expect of a set of stations among houses, standing and driving.

The constants are rough fits to simulated trips. `python -m benchmarks.trips` sets them beside the outcome.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from fmfix.files.station_list import Record
from fmfix.planner.band import REFERENCE, Band, area_points_m
from fmfix.planner.candidates import Candidate, candidate
from fmfix.readout.safe import counted
from fusion.position.raim import FaultExclusion
from fusion.position.solver import RangeProblem, radius95_m
from fusion.site import DEFAULT_FLOOR_M, LEAST_MASTS, Geometry, Site, group_masts
from hardware.source import DEFAULT_RATE_HZ
from receiver.schedule import plan_schedule

# One sigma of a mast's range, in parts that add as squares.
LASTING_M, REFERENCE_M = 14.0, 16.0  # the tower's listed place; each station's echoes at the reference
STANDING_M, FIRST_SNAPSHOT = 115.0, 4.0  # over the number of its stations
DRIVING_M, UNRESOLVED_M = 16.0, 13.0  # the first falls with more stations, the second only with a better one
# A station's error as a multiple of a clean one's, by its ratio to noise and interference in dB.
WEAKNESS = (0, 5, 10, 20, 30, 40), (100.0, 9.0, 5.0, 2.2, 1.25, 1.0)
LEAST_HOME_DB = 6.0  # the reference must tell it from the rest of its channel
LOST_M = 1000.0  # what a draw without a position counts for
MEDIAN_OF_RMS = 0.8  # between a line's 0.67 and a circle's 0.83
RADIUS_MARGIN = 1.35  # fmfix's radius allows for worse echoes than the usual ones
STEP_HZ = 100e3
STANDING, DRIVING = 0, 1
PLACE_DRAWS = 15

RADIUS_M = 5e3


class ErrorBudget:
    """For choices among these candidates, in each of the band's draws."""

    def __init__(self, found: Sequence[Candidate], band: Band) -> None:
        towers_m = np.array([c.point_m for c in found])
        firsts, self.masts = np.unique(group_masts(towers_m), return_inverse=True)
        self._geometry = _geometry(towers_m[firsts], band.points_m)
        self._frequencies_hz = np.array([c.record.frequency_hz for c in found])
        self._lowest_hz = self._frequencies_hz.min() - 2e6
        centres_hz = np.arange(self._lowest_hz, self._frequencies_hz.max() + 2e6, STEP_HZ)
        power, interference = np.array([(c.power, c.interference) for c in found]).transpose(1, 2, 0, 3)
        spoilt = (1 + interference[:, :, None] + band.converter_noise(centres_hz)[:, None]) / power[
            :, :, None
        ]
        worth = np.interp(-10 * np.log10(spoilt.sum(axis=0)), *WEAKNESS) ** -2.0
        # By station, centre of its tuning, and draw.
        self._worth = worth * (spoilt[REFERENCE] < 10 ** (-LEAST_HOME_DB / 10))

    def _weights(self, chosen: Sequence[int], centres_hz: Sequence[float]) -> np.ndarray:
        """One over the variance of each mast's range. Shape: pace, mast, draw."""
        rows, centres = np.array(chosen), np.array(centres_hz)
        own_hz = centres[np.abs(self._frequencies_hz[rows, None] - centres).argmin(axis=1)]
        worth = self._worth[rows, np.rint((own_hz - self._lowest_hz) / STEP_HZ).astype(int)]
        members = (np.arange(len(self._geometry))[:, None] == self.masts[rows]).astype(float)
        total, count, best = (members @ worth**power + 1e-12 for power in (1, 0.5, 3))
        lasting_m2 = LASTING_M**2 + REFERENCE_M**2 * np.minimum(total / count**2, 1)
        # Each tuning more leaves less time for the others.
        driving_m2 = DRIVING_M**2 * len(centres) ** 0.5 / total + UNRESOLVED_M**2 / np.cbrt(best)
        # Standing, the first station of a mast gives its mean delay, which needs no good signal.
        snapshots = count - best ** (1 / 6) + np.minimum(1, FIRST_SNAPSHOT * best ** (1 / 6))
        return 1 / (lasting_m2 + np.array([(STANDING_M / np.maximum(snapshots, 1e-3)) ** 2, driving_m2]))

    def covariances_m2(self, chosen: Sequence[int], centres_hz: Sequence[float]) -> np.ndarray:
        """Standing and driving, in each draw."""
        return _covariances_m2(self._weights(chosen, centres_hz), self._geometry)

    def errors_m(self, chosen: Sequence[int], centres_hz: Sequence[float]) -> np.ndarray:
        """The median error, standing and driving, in each draw."""
        return _errors_m(self.covariances_m2(chosen, centres_hz))

    def typical_m(self, chosen: Sequence[int], centres_hz: Sequence[float]) -> list[tuple[float, float]]:
        """The median error and the 95 % radius in a typical draw, standing and driving."""
        return [
            (
                float(np.median(_errors_m(covariances))),
                RADIUS_MARGIN * float(np.median([radius95_m(c) for c in covariances])),
            )
            for covariances in self.covariances_m2(chosen, centres_hz)
        ]


def errors_at_m(
    chosen: Sequence[Candidate], band: Band, centres_hz: Sequence[float], points_m: np.ndarray
) -> np.ndarray:
    """The median error at each of these places, standing and driving, over draws of the terrain."""
    found_m = []
    for first in range(0, len(points_m), 32):
        there = band.at(points_m[first : first + 32].repeat(PLACE_DRAWS, axis=0))
        budget = ErrorBudget([candidate(there, c.number) for c in chosen], there)
        found_m.append(
            np.median(budget.errors_m(range(len(chosen)), centres_hz).reshape(2, -1, PLACE_DRAWS), axis=2)
        )
    return np.concatenate(found_m, axis=1)


def _geometry(towers_m: np.ndarray, points_m: np.ndarray) -> np.ndarray:
    """Shape: mast, point, and the nine products of east, north and the clock."""
    lines_m = points_m - towers_m[:, None]
    toward = lines_m / np.sqrt((lines_m**2).sum(axis=2, keepdims=True) + 150.0**2)
    rows = np.concatenate([toward, np.ones((*toward.shape[:2], 1))], axis=2)
    return (rows[..., None] * rows[..., None, :]).reshape(*rows.shape[:2], 9)


def _covariances_m2(weights: np.ndarray, geometry: np.ndarray) -> np.ndarray:
    total = (weights.transpose(2, 0, 1) @ geometry.transpose(1, 0, 2)).transpose(2, 1, 0)
    # The clock is eliminated, and the 2 by 2 that is left is inverted by hand, which is several times
    # quicker.
    east, both, north = (
        total[k] - total[a] * total[b] / total[8] for k, a, b in ((0, 2, 2), (1, 2, 5), (4, 5, 5))
    )
    east, north = east + LOST_M**-2, north + LOST_M**-2
    return np.moveaxis(np.array([[north, -both], [-both, east]]) / (east * north - both**2), (0, 1), (2, 3))


def _errors_m(covariances_m2: np.ndarray) -> np.ndarray:
    return MEDIAN_OF_RMS * np.sqrt(np.abs(covariances_m2[..., 0, 0] + covariances_m2[..., 1, 1]))


def refusals(site: Site, points_m: np.ndarray) -> list[str]:
    """What the solver itself says to exact delays at these places. Empty text is a fix."""
    geometry, stations = Geometry(site), np.arange(len(site.stations))
    covariance_m2 = geometry.floor_covariance(DEFAULT_FLOOR_M)
    problems = (
        RangeProblem(geometry, stations, geometry.differences_m(point_m)[0], covariance_m2)
        for point_m in points_m
    )
    return [FaultExclusion(problem).verdict().reason for problem in problems]


def site_verdict(site: Site, levels_db: Mapping[float, float]) -> tuple[bool, str]:
    """`levels_db` has those of the usable stations. They are taken as the reference's, with a car's lower."""
    usable = tuple(station for station in site.stations if station.frequency_hz in levels_db)
    geometry = Geometry(site)
    masts = geometry.count_masts(np.array([geometry.rows[hz] for hz in levels_db], int))
    heard = f"{len(usable)} of {len(site.stations)} stations are usable, on {counted(masts, 'mast')}"
    if masts < LEAST_MASTS:
        return (
            False,
            f"no fix: {heard}, and {LEAST_MASTS} masts are needed; raise the antenna, or run plan --scan",
        )
    reasons = refusals(Site(site.reference, usable), area_points_m(RADIUS_M, 32))
    if reasons.count("") < len(reasons) / 2:
        return False, f"no fix: {heard}, but {max(filter(None, reasons), key=reasons.count)}"

    records = [Record(s.name, s.frequency_hz, s.place.lat, s.place.lon) for s in usable]
    band = Band(records, (site.reference.lat, site.reference.lon), area_points_m(RADIUS_M))
    band = band.measured(
        np.array([levels_db[s.frequency_hz] for s in usable]) - band.median_db[REFERENCE, :, 0], shared=1.0
    )
    budget = ErrorBudget([candidate(band, k) for k in range(len(usable))], band)
    centres_hz = plan_schedule(site.stations_hz, DEFAULT_RATE_HZ).centres_hz
    (standing_m, _), (driving_m, _) = budget.typical_m(range(len(usable)), centres_hz)
    text = (
        f"this site will give a fix: {heard}. Among houses nearby,"
        f" expect about {driving_m:.0f} m driving and {standing_m:.0f} m standing"
    )
    return True, f"{text}. Nothing will check it; add a mast" if masts == LEAST_MASTS else text
