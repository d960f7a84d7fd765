"""Emitter location: the evidence on each transmitter that a site seeks, and what may be said of its place.

Any of the site's mobiles may hear it. It never enters a mobile's own fix.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fusion.emitter.posterior import DRAWS, Evidence, Sighting, draw_places, straightened
from fusion.emitter.sightings import EmitterSignal, RoadStretch, Whereabouts
from fusion.fix import Ellipse, Transmitter
from fusion.observable import EpochSnapshots
from fusion.position.outcome import Outcome
from fusion.site import LOG_M, Find, Geometry, Ground, Way, velocities_m_s

# Physics:
BIAS_M = 1e3  # the reference may hear nothing but a hill's echo
# Design:
LEAST_SIGHTINGS, MOST_SIGHTINGS = 4, 96
ASTRAY = 2.5  # sightings that scatter this many times their errors are not of one transmitter
PLACED_M, PLACED_SHARE = 300.0, 0.4  # a place needs a radius under this, or this share of its range
STRAY_RADII = 1.3  # all but one in 500 of the likely places lie within so many radii
STRAIGHT = 0.2  # a road that is narrower than this share of its length leaves a mirror image
REGION_POINTS = 40
COMPASS = ("north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west")
LOG_RADII = 3.0  # a log further than this from the fix is of another time, or of another mobile
LOG_CLOCK_S = 0.3  # by which a host's clock and a phone's differ


def _compass(bearing_deg: float) -> str:
    return COMPASS[round(bearing_deg / 45) % 8]


def _turns_deg(bearings_deg: np.ndarray, from_deg: float | np.ndarray) -> np.ndarray:
    return np.abs((bearings_deg - from_deg + 180) % 360 - 180)


def _likeliest_deg(bearings_deg: np.ndarray) -> float:
    some_deg = bearings_deg[:: max(1, len(bearings_deg) // 200)]
    return float(
        some_deg[np.exp(-((_turns_deg(some_deg[:, None], some_deg) / 10) ** 2)).sum(axis=1).argmax()]
    )


def thinned(sightings: list[Sighting]) -> list[Sighting]:
    """Drop the less precise of the two closest sightings, since it adds the least."""
    points_m = np.array([s.point_m for s in sightings])
    apart_m = np.linalg.norm(points_m[:, None] - points_m, axis=2) + np.diag(np.full(len(points_m), np.inf))
    pair = np.unravel_index(apart_m.argmin(), apart_m.shape)
    poorer = max(pair, key=lambda k: sightings[k].variance_m2)
    return sightings[:poorer] + sightings[poorer + 1 :]


class Finder:
    def __init__(self, find: Find, ground: Ground) -> None:
        self._ground = ground
        self._stretches: dict[str, RoadStretch] = {}
        self.sightings: list[Sighting] = []
        self._places_m: np.ndarray | None = None
        self._fix_m2, self._epochs = np.zeros((2, 2)), 0  # the mean covariance of the mobiles' places
        self._report = Transmitter(name=find.name, frequency_hz=find.frequency_hz)

    def add(self, mobile: str, snapshots: EpochSnapshots, where: Whereabouts) -> None:
        if (stretch := self._stretches.get(mobile)) and stretch.ends_before(where):
            self.add_sighting(self._stretches.pop(mobile).sighting())
        if mobile not in self._stretches:
            toward = np.zeros(2)
            if self._places_m is not None:
                lines_m = where.point_m - self._places_m
                toward = (lines_m / np.linalg.norm(lines_m, axis=1, keepdims=True)).mean(axis=0)
            self._stretches[mobile] = RoadStretch(mobile, toward)
        self._stretches[mobile].add(snapshots, where)
        self._epochs += 1
        self._fix_m2 += (where.covariance_m2 - self._fix_m2) / self._epochs

    def add_sighting(self, sighting: Sighting) -> None:
        sightings = [*self.sightings, sighting]
        self.sightings = thinned(sightings) if len(sightings) > MOST_SIGHTINGS else sightings
        if len(sightings) < LEAST_SIGHTINGS:
            return
        evidence = Evidence(straightened(self.sightings, self._fix_m2), BIAS_M)
        places_m, doubt = draw_places(evidence)
        self._report = Transmitter(name=self._report.name, frequency_hz=self._report.frequency_hz)
        if doubt > ASTRAY:
            reason = "its delays fit no one place: two transmitters may share the frequency, or it moves"
            self._places_m, self._report = None, replace(self._report, reason=reason)
            return
        # A lasting error of the mobiles' own places moves the transmitter's place by as much.
        shifts_m = np.random.default_rng(0).multivariate_normal((0, 0), self._fix_m2, len(places_m))
        self._places_m = places_m + shifts_m
        self._report = self._described(self._places_m, evidence.points_m)

    def _described(self, places_m: np.ndarray, road_m: np.ndarray) -> Transmitter:
        centre_m = np.median(places_m, axis=0)
        usual_m, stray_m = np.quantile(np.linalg.norm(places_m - centre_m, axis=1), (0.95, 0.998)).tolist()
        radius_m = max(usual_m, stray_m / STRAY_RADII)
        range_m = np.linalg.norm(road_m - centre_m, axis=1).min()
        if radius_m > max(PLACED_M, PLACED_SHARE * range_m):
            some_m = places_m[:: len(places_m) // REGION_POINTS]
            region = tuple((round(lat, 5), round(lon, 5)) for lat, lon in map(self._ground.lat_lon, some_m))
            return replace(self._report, region=region)
        lat, lon = self._ground.lat_lon(centre_m)
        turn, offs_m = self._ground.to_local_axes(lon), places_m - centre_m
        ellipse = Ellipse.of(turn @ (offs_m.T @ offs_m / len(offs_m)) @ turn.T)
        return replace(
            self._report, lat=round(lat, 7), lon=round(lon, 7), radius95_m=round(radius_m, 1), ellipse=ellipse
        )

    def report(self, point_m: np.ndarray | None, trouble: str) -> Transmitter:
        """As seen from a mobile's place. `trouble` is why it gains no evidence there, or nothing."""
        report = self._report
        if self._places_m is None or point_m is None:
            reason = (
                report.reason or trouble or "too little of the road so far; drive on for half a kilometre"
            )
            return report if report.lat is not None else replace(report, reason=reason)
        bearings_deg = np.degrees(np.arctan2(*(self._places_m - point_m).T))
        bearing_deg = _likeliest_deg(bearings_deg)
        turns_deg = _turns_deg(bearings_deg, bearing_deg)
        within_deg = round(float(np.quantile(turns_deg, 0.95)), 1)
        report = replace(report, bearing_deg=round(bearing_deg, 1) % 360, bearing95_deg=within_deg)
        if report.lat is not None:
            return report
        advice = self._advice(bearing_deg, bearings_deg[turns_deg > 30])
        return replace(report, reason=f"{trouble}; {advice}" if trouble else advice)

    def _advice(self, bearing_deg: float, others_deg: np.ndarray) -> str:
        said = f"it lies towards {bearing_deg % 360:.0f}°"
        spreads_m2, axes = np.linalg.eigh(np.cov(np.array([s.point_m for s in self.sightings]).T))
        if len(others_deg) > 0.05 * DRAWS and spreads_m2[0] < STRAIGHT**2 * spreads_m2[1]:
            across_deg = math.degrees(math.atan2(*axes[:, 0]))
            return (
                f"{said} or {_likeliest_deg(others_deg) % 360:.0f}°, which this road cannot tell apart;"
                f" turn {_compass(across_deg)} or {_compass(across_deg + 180)}"
            )
        return (
            f"{said}, at a distance that this drive does not show; drive {_compass(bearing_deg - 45)} or"
            f" {_compass(bearing_deg + 45)}, to pass it on one side"
        )


class EmitterLocator:
    def __init__(self, geometry: Geometry, way: Way | None = None) -> None:
        """`way` gives the mobile's place at a UTC time, from a GPS log."""
        self._way = way
        self._finders = {find.frequency_hz: Finder(find, geometry.ground) for find in geometry.site.finds}
        self._logged_hz: set[float] = set()  # the transmitters that the log has helped to find

    def add(
        self, mobile: str, signals: Sequence[EmitterSignal], outcome: Outcome, utc_s: float | None
    ) -> None:
        track, clock = outcome.track, outcome.clock
        if not signals or outcome.point_m is None or track is None or clock is None:
            return
        own = Whereabouts(
            outcome.at_s,
            outcome.point_m,
            outcome.covariance_m2,
            track.velocity_m_s,
            clock,
            outcome.scale,
            outcome.diffuse,
        )
        logged = self._logged(own, utc_s)
        for signal in signals:
            if signal.snapshots:
                self._finders[signal.frequency_hz].add(mobile, signal.snapshots, logged or own)
                if logged:
                    self._logged_hz.add(signal.frequency_hz)

    def _logged(self, own: Whereabouts, utc_s: float | None) -> Whereabouts | None:
        """By the GPS log, if it agrees with the fix."""
        if self._way is None or utc_s is None:
            return None
        point_m = self._way(np.array([utc_s]))[0]
        velocity_m_s = velocities_m_s(self._way, np.array([utc_s]))[0]
        sigma_m = float(np.hypot(LOG_M, LOG_CLOCK_S * np.hypot(*velocity_m_s)))
        radius_m = 2 * np.sqrt(np.trace(own.covariance_m2) + sigma_m**2)
        if np.hypot(*(point_m - own.point_m)) < LOG_RADII * radius_m:
            return own.logged(point_m, velocity_m_s, sigma_m)
        return None

    def reports(
        self, signals: Sequence[EmitterSignal], point_m: np.ndarray | None
    ) -> tuple[Transmitter, ...]:
        troubles = {signal.frequency_hz: signal.trouble for signal in signals}
        unplaced = "waiting for the mobile's own fix" if point_m is None else ""
        return tuple(
            replace(finder.report(point_m, troubles.get(hz) or unplaced), gps_log=hz in self._logged_hz)
            for hz, finder in self._finders.items()
        )
