"""The towers and the reference, their geometry in metres, and what is known of their lasting errors.

A bias is what two dongles' filters and the reference's own echoes add to a range. An error of the reference's
place adds to each bias too.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymap3d

DEFAULT_FLOOR_M = 100.0  # what published FM field trials saw in range
DEGREE_M = 111_195.0
MAST_M = 300.0  # antennas closer than this give one bearing and share their reflections
LEAST_MASTS = 3
_AXIS_M, _ECCENTRICITY2 = 6_378_137.0, 6.69437999014e-3
LOG_M = 3.0  # one sigma of a place in a phone's GPS log

# A logged track: east and north at these times, as rows, or not a number where the log does not say.
Way = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, slots=True)
class Place:
    lat: float
    lon: float
    height_m: float = 0.0


@dataclass(frozen=True, slots=True)
class Station:
    name: str
    frequency_hz: float
    place: Place
    bias_m: float = 0.0
    bias_sigma_m: float | None = None  # how well a calibration drive measured it
    pi: str | None = None  # its RDS PI code, as four hexadecimal digits


@dataclass(frozen=True, slots=True)
class Find:
    """A transmitter whose place is wanted."""

    name: str
    frequency_hz: float


@dataclass(frozen=True, slots=True)
class Site:
    """What a site file holds."""

    reference: Place
    stations: tuple[Station, ...]
    mobile_height_m: float = math.nan  # by default, the reference's
    range_floor_m: float | None = None  # None: size it from the signals
    finds: tuple[Find, ...] = ()
    reference_rounding_deg: float = 0.0  # if the reference's place is rough, the step to which it was rounded

    def __post_init__(self) -> None:
        if self.mobile_height_m is math.nan and isinstance(self.reference, Place):
            object.__setattr__(self, "mobile_height_m", self.reference.height_m)

    def exact(self) -> "Site":
        """For simulated signals, whose reference stands just where the site says."""
        return replace(self, reference_rounding_deg=0.0)

    @property
    def channels(self) -> tuple[Station | Find, ...]:
        """All that the receivers cut out."""
        return *self.stations, *self.finds

    @property
    def channels_hz(self) -> tuple[float, ...]:
        return tuple(channel.frequency_hz for channel in self.channels)

    @property
    def stations_hz(self) -> tuple[float, ...]:
        return tuple(station.frequency_hz for station in self.stations)


def group_masts(towers_m: np.ndarray) -> np.ndarray:
    """For each antenna, the index of the first antenna on its mast."""
    masts = np.arange(len(towers_m))
    for k in range(1, len(towers_m)):
        near = np.linalg.norm(towers_m[:k, :2] - towers_m[k, :2], axis=1) < MAST_M
        if near.any():
            masts[k] = masts[near.argmax()]
    return masts


class Ground:
    """East and north of an origin, for points at one height above the ellipsoid."""

    def __init__(self, origin: Place, height_m: float) -> None:
        self.origin, self.height_m = origin, height_m
        squash = 1 - _ECCENTRICITY2 * np.sin(np.radians(origin.lat)) ** 2
        radii_m = _AXIS_M / np.sqrt(squash) * np.array([1, (1 - _ECCENTRICITY2) / squash])
        self._curvature = 1 / (radii_m + height_m)

    def enu_m(self, place: Place) -> np.ndarray:
        o = self.origin
        return np.array(pymap3d.geodetic2enu(place.lat, place.lon, place.height_m, o.lat, o.lon, o.height_m))

    def point_m(self, lat: Any, lon: Any) -> np.ndarray:
        return self.enu_m(Place(lat, lon, self.height_m))[:2]

    def up_m(self, point_m: np.ndarray) -> tuple[float, np.ndarray]:
        """The surface's height over the tangent plane, and its slope. Good to 0.2 m within 100 km."""
        slope = -point_m * self._curvature
        return self.height_m - self.origin.height_m + float(slope @ point_m) / 2, slope

    def lat_lon(self, point_m: np.ndarray) -> tuple[float, float]:
        o = self.origin
        lat, lon, _ = pymap3d.enu2geodetic(*point_m, self.up_m(point_m)[0], o.lat, o.lon, o.height_m)
        return float(lat), float(lon)

    def to_local_axes(self, lon: float) -> np.ndarray:
        """Turns a vector from the origin's east and north to those at another longitude."""
        turn = np.radians((lon - self.origin.lon + 180) % 360 - 180) * np.sin(np.radians(self.origin.lat))
        return np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])


class Geometry:
    """A site in the frame of its reference."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self.ground = Ground(site.reference, site.mobile_height_m)
        self.towers_m = np.array([self.ground.enu_m(station.place) for station in site.stations])
        self.reference_ranges_m = np.linalg.norm(self.towers_m, axis=1)
        self.masts = group_masts(self.towers_m)
        self.rows = {station_hz: row for row, station_hz in enumerate(site.stations_hz)}  # in these arrays

    @property
    def by_mast(self) -> list[list[int]]:
        """The stations' rows, mast by mast."""
        return [np.flatnonzero(self.masts == mast).tolist() for mast in np.unique(self.masts)]

    def count_masts(self, stations: np.ndarray) -> int:
        return len(set(self.masts[stations].tolist()))

    def differences_m(self, point_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How much further each tower is from a point than from the reference, and the gradients."""
        up_m, slope = self.ground.up_m(point_m)
        lines_m = np.array([point_m[0], point_m[1], up_m]) - self.towers_m
        ranges_m = np.sqrt((lines_m * lines_m).sum(axis=1) + 1e-6)
        gradients = (lines_m[:, :2] + lines_m[:, 2:] * slope) / ranges_m[:, None]
        return ranges_m - self.reference_ranges_m, gradients

    def floor_covariance(self, floor_m: float) -> np.ndarray:
        """The errors that no signal shows. Stations on a mast share the tower's, but not the echo's phase."""
        same_mast = self.masts[:, None] == self.masts
        return floor_m**2 * (0.5 * same_mast + 0.5 * np.eye(len(self.masts)))


def velocities_m_s(way: Way, times_s: np.ndarray) -> np.ndarray:
    return way(times_s + 0.5) - way(times_s - 0.5)


@dataclass(frozen=True, slots=True)
class Bias:
    bias_m: float = 0.0
    sigma_m: float | None = None  # how well a drive measured it, or None if no drive has


@dataclass(frozen=True, slots=True)
class Calibration:
    biases: Mapping[float, Bias]  # by each station's frequency, in the order of the site
    reference_m2: np.ndarray  # the covariance of the reference's place, east and north

    @classmethod
    def of(cls, site: Site) -> "Calibration":
        """As the site file states it. A rounded number is off by up to half a step, with equal chances."""
        biases = {
            station.frequency_hz: Bias(station.bias_m, station.bias_sigma_m) for station in site.stations
        }
        north_m2 = (site.reference_rounding_deg * DEGREE_M) ** 2 / 12
        return cls(biases, np.diag([north_m2 * math.cos(math.radians(site.reference.lat)) ** 2, north_m2]))

    @property
    def biases_m(self) -> np.ndarray:
        return np.array([bias.bias_m for bias in self.biases.values()])
