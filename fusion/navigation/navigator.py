"""Put one mobile's FM fixes on the road, and carry its place on while there are none."""

import copy
import logging
import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from fusion.fix import ELLIPSE_SIGMAS, Ellipse, Fix, FmPlace, OdometerReport, Road, utc_of
from fusion.navigation.estimate import CloudEstimate, Hindsight, estimate
from fusion.navigation.particles import OFF_ROAD
from fusion.navigation.road_filter import FmFix, GpsPlace, RoadFilter, Scale
from fusion.navigation.roads import RoadMap, lat_lon, place_m
from fusion.position.track import LINE_SIGMAS
from fusion.site import Ground, Place
from fusion.spoofing.wheels import STEP_M_S, Wheels

log = logging.getLogger(__name__)

# Physics:
LEAST_GPS_SIGMA_M = 6.0  # a GPS's error lasts, and the car is beside the map's line
LEAST_FM_SIGMA_M = 4.0  # likewise
LEAST_SIGMA_M_S = 0.7  # of a speed, since a particle's is its mean over the last second
LEARNT_SIGMA = 0.015  # the wheel's scale changes by about this between two drives
# Tuned on simulations:
HEAVY_TAILS = 1.15  # widens an FM fix, so that the true road lives through the fix's worst moments
# Design:
WIDEST_COASTING_M = 400.0  # of the radius
LONGEST_BLIND_S = 20.0  # without a place and without the wheels for longer, the car may be anywhere
LATEST_S = 5.0  # a fix that is older than the last by more shows that the clock was set back


class Navigator:
    """While a GPS leads, one filter follows it and a second does not. A suspicion brings in the second."""

    def __init__(self, roads: RoadMap | None, wheels: Wheels, wheel_scale: float | None = None) -> None:
        self.roads = roads
        self._wheels = wheels
        self._ground = roads.ground if roads else None
        self._filter = RoadFilter(roads, Scale(wheel_scale, LEARNT_SIGMA) if wheel_scale else Scale())
        self._without_gps: RoadFilter | None = None
        self._at_s: float | None = None
        self._placed_s = -math.inf  # when it last had an FM fix or a trusted GPS place
        self._blind_s = 0.0
        self._height_m = 0.0
        self._standing: Fix | None = None  # where it has been shown since the wheels stopped
        self._odometer_trouble = ""

    @property
    def wheel_scale(self) -> float | None:
        """Once it is known well enough to keep."""
        scale = self._filter.scale
        return round(scale.mean, 3) if scale.sigma < LEARNT_SIGMA and not self._wheels.contradiction else None

    @property
    def can_coast(self) -> bool:
        return (
            self._filter.particles is not None
            and self._at_s is not None
            and self._wheel_m_s(self._at_s) is not None
        )

    def is_late(self, fix: Fix) -> bool:
        """Whether it has already given a place for this instant, or a later one, by coasting."""
        return self.can_coast and -LATEST_S < _time_s(fix) - (self._at_s or 0.0) < 0.01

    def navigated(self, fix: Fix) -> Fix:
        fix = self._follow(fix)
        if (particles := self._filter.particles) is None:
            return fix
        found = estimate(particles)
        if fix.coasting_s and found.radius95_m > WIDEST_COASTING_M:
            self._filter.particles = self._without_gps = None
        return self._stated(fix, found)

    def smoothed(self, fixes: Iterable[Fix]) -> Iterator[Fix]:
        """In place of `navigated`, for the fixes of a whole drive."""
        hindsight, waiting = Hindsight(), deque[Fix]()
        for fix in fixes:
            followed = self._filter
            fix = self._follow(fix)
            particles = self._filter.particles
            if particles is None or self._filter is not followed:
                yield from (self._stated(waiting.popleft(), found) for found in hindsight.rest())
            if particles is None:
                yield fix
                continue
            waiting.append(fix)
            yield from (self._stated(waiting.popleft(), found) for found in hindsight.add(particles))
        yield from (self._stated(waiting.popleft(), found) for found in hindsight.rest())

    def _follow(self, fix: Fix) -> Fix:
        """Update the filters. Returns the same fix with `fm`, `odometer` and `coasting_s`."""
        at_s, verdict = _time_s(fix), fix.gps
        if fix.speed_m_s is not None and fix.speed95_m_s is not None:
            self._wheels.compare(at_s, fix.speed_m_s, fix.speed95_m_s)
        if verdict and verdict.state == "suspect" and self._without_gps:
            self._filter, self._without_gps = self._without_gps, None
        fm, gps = self._fm_fix(fix), self._gps_place(fix)
        if gps and self._without_gps is None:
            self._without_gps = copy.deepcopy(self._filter, {id(self.roads): self.roads})
        self._predict(at_s)
        self._filter.correct(fm, gps)
        if self._without_gps:
            self._without_gps.correct(fm, None)
        if fm or gps:
            self._placed_s, self._blind_s = at_s, 0.0

        fix = replace(fix, odometer=self._odometer_report(at_s))
        if fix.lat is not None and fix.lon is not None and fix.radius95_m is not None:
            self._height_m = fix.height_m or 0.0
            return replace(fix, fm=FmPlace(lat=fix.lat, lon=fix.lon, radius95_m=fix.radius95_m))
        can_go_on = self._filter.particles and (gps or (fix.odometer and fix.odometer.reason is None))
        return replace(fix, coasting_s=round(max(0.0, at_s - self._placed_s), 3)) if can_go_on else fix

    def _predict(self, at_s: float) -> None:
        from_s, self._at_s = self._at_s, at_s
        if from_s is None or from_s >= at_s:
            from_s = at_s - 0.01
        filters = [each for each in (self._filter, self._without_gps) if each]
        for each in filters:
            if particles := each.particles:
                particles.parents = np.arange(len(particles))
        steps = math.ceil((at_s - from_s) / 1.5)
        for step in range(steps):
            seconds = (at_s - from_s) / steps
            begins_s = from_s + step * seconds
            wheel_m = None if self._wheels.contradiction else self._wheels.way_m(begins_s, begins_s + seconds)
            self._blind_s += seconds if wheel_m is None else 0.0
            if self._blind_s > max(LONGEST_BLIND_S, 2 * seconds):
                for each in filters:
                    each.particles = None
                break
            for each in filters:
                each.predict(seconds, wheel_m)
        self._wheels.forget_before(at_s)

    def _place_m(self, lat: float, lon: float) -> complex:
        self._ground = self._ground or Ground(Place(lat, lon), 0.0)
        return place_m(self._ground, lat, lon)

    def _turn(self, lon: float) -> complex:
        """From the map's east and north to those at this longitude."""
        assert self._ground is not None
        return complex(*self._ground.to_local_axes(lon)[:, 0])

    def _fm_fix(self, fix: Fix) -> FmFix | None:
        if fix.lat is None or fix.lon is None or fix.ellipse is None:
            return None
        place, velocity_m_s = self._place_m(fix.lat, fix.lon), None
        if fix.velocity_east_m_s is not None and fix.velocity_north_m_s is not None:
            velocity_m_s = complex(fix.velocity_east_m_s, fix.velocity_north_m_s) / self._turn(fix.lon)
        variances_m2, axes = np.linalg.eigh(fix.ellipse.covariance_m2)
        return FmFix(
            place_m=place,
            root_m=axes * np.sqrt(HEAVY_TAILS**2 * variances_m2 + LEAST_FM_SIGMA_M**2) @ axes.T,
            speed_m_s=fix.speed_m_s,
            speed_sigma_m_s=math.hypot((fix.speed95_m_s or 0.0) / LINE_SIGMAS, LEAST_SIGMA_M_S),
            velocity_m_s=velocity_m_s,
            velocity_sigma_m_s=math.hypot((fix.velocity95_m_s or 0.0) / ELLIPSE_SIGMAS, LEAST_SIGMA_M_S),
        )

    def _gps_place(self, fix: Fix) -> GpsPlace | None:
        """Only of a GPS that leads, and against which there is no suspicion."""
        gps = fix.gps
        if gps is None or gps.lat is None or gps.lon is None or gps.leader != "gps" or gps.state == "suspect":
            return None
        sigma_m = math.hypot((gps.radius95_m or 0.0) / ELLIPSE_SIGMAS, LEAST_GPS_SIGMA_M)
        return GpsPlace(self._place_m(gps.lat, gps.lon), sigma_m)

    def _wheel_m_s(self, at_s: float) -> float | None:
        return None if self._wheels.contradiction else self._wheels.speed_m_s(at_s)

    def _odometer_report(self, at_s: float) -> OdometerReport | None:
        if not self._wheels.reported:
            return None
        scale = round(self._filter.scale.mean, 3)
        if (speed_m_s := self._wheel_m_s(at_s)) is not None:
            self._odometer_trouble = ""
            return OdometerReport(speed_m_s=round(speed_m_s / scale, 3), scale=scale)
        reason = self._wheels.contradiction or self._wheels.trouble
        if not self._odometer_trouble:
            log.warning("the car's speed is left out: %s", reason)
        self._odometer_trouble = reason
        return OdometerReport(reason=reason, scale=scale)

    def _stated(self, fix: Fix, found: CloudEstimate) -> Fix:
        """`fix` is one that `_follow` gave."""
        if fix.fm is None and (fix.coasting_s is None or found.radius95_m > WIDEST_COASTING_M):
            return replace(fix, coasting_s=None)
        if fix.fm is None or found.edge != OFF_ROAD:
            fix = self._at(fix, found)
        if fix.odometer is None or (speed_m_s := fix.odometer.speed_m_s) is None:
            self._standing = None
            return fix
        return self._at_speed(fix, speed_m_s)

    def _at(self, fix: Fix, found: CloudEstimate) -> Fix:
        assert self._ground is not None
        (lat, lon), radius_m, road = lat_lon(self._ground, found.place_m), found.radius95_m, None
        if fix.fm:
            radius_m = min(
                radius_m, fix.fm.radius95_m + abs(found.place_m - self._place_m(fix.fm.lat, fix.fm.lon))
            )
        if self.roads and found.edge != OFF_ROAD:
            way = int(self.roads.ways[found.edge])
            road = Road(name=self.roads.name(way) or None, way=int(self.roads.ids[way]))
        fix = replace(
            fix,
            status="ok",
            reason=None,
            lat=round(lat, 9),
            lon=round(lon, 9),
            height_m=self._height_m,
            radius95_m=round(radius_m, 3),
            ellipse=Ellipse(
                semi_major_m=round(radius_m, 3), semi_minor_m=round(radius_m, 3), bearing_deg=0.0
            ),
            speed_m_s=round(found.speed_m_s, 3),
            speed95_m_s=round(found.speed95_m_s, 3),
            road=road,
        )
        if found.velocity_m_s is None:
            return fix
        return _moving(fix, found.velocity_m_s * self._turn(lon), found.velocity95_m_s)

    def _at_speed(self, fix: Fix, speed_m_s: float) -> Fix:
        """With the wheels' speed. A car that stands stays where it is, unless a later fix lies well away."""
        bound_m_s = 2 * STEP_M_S + LINE_SIGMAS * max(self._filter.scale.sigma, LEARNT_SIGMA) * speed_m_s
        fix = replace(fix, speed_m_s=speed_m_s, speed95_m_s=round(bound_m_s, 3))
        if speed_m_s > 0:
            self._standing = None
            return fix
        fix, held = _moving(fix, 0j, bound_m_s), self._standing
        assert fix.lat is not None and fix.lon is not None and fix.radius95_m is not None
        if held and held.lat is not None and held.lon is not None:
            apart_m = abs(self._place_m(fix.lat, fix.lon) - self._place_m(held.lat, held.lon))
            if apart_m < fix.radius95_m / 3:
                radius_m = round(math.hypot(fix.radius95_m, apart_m), 3)
                return replace(fix, lat=held.lat, lon=held.lon, road=held.road, radius95_m=radius_m)
        self._standing = fix
        return fix


def _time_s(fix: Fix) -> float:
    return utc_of(fix) or fix.elapsed_s


def _moving(fix: Fix, velocity_m_s: complex, bound_m_s: float) -> Fix:
    return replace(
        fix,
        velocity_east_m_s=round(velocity_m_s.real, 3),
        velocity_north_m_s=round(velocity_m_s.imag, 3),
        velocity95_m_s=round(bound_m_s, 3),
    )
