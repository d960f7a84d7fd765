"""What fmfix reports: one Fix for each epoch and mobile. These are also the JSON fields."""

import math
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Any, Literal

import numpy as np

ELLIPSE_SIGMAS = 2.448  # hold 95 % in two dimensions


@dataclass(frozen=True, slots=True, kw_only=True)
class StationReport:
    name: str
    used: bool = False
    reason: str | None = None  # why it is unused
    tdoa_ns: float | None = None  # mobile less reference, filtered, and with the clocks' offset taken out
    sigma_ns: float | None = None
    snr_db: float | None = None  # over the noise in 200 kHz, at the receiver where that is less
    sir_db: float | None = None  # over the interference, at the reference
    residual_m: float | None = None
    echo_spread_m: float | None = None  # the RMS delay spread, as a length
    mast: str | None = None  # the name of the first station on its mast


@dataclass(frozen=True, slots=True, kw_only=True)
class ReceiverReport:
    role: Literal["reference", "mobile"]
    name: str
    link: str  # "ok", or what is wrong
    crystal_ppm: float | None = None
    lost_samples: int = 0


@dataclass(frozen=True, slots=True, kw_only=True)
class Ellipse:
    """The truth lies within it 95 % of the time."""

    semi_major_m: float
    semi_minor_m: float
    bearing_deg: float  # of the major axis, clockwise from north

    @classmethod
    def of(cls, covariance_m2: Any) -> "Ellipse":
        """From a covariance of east and north."""
        (east_m2, both_m2), (_, north_m2) = covariance_m2
        mean_m2, swing_m2 = (east_m2 + north_m2) / 2, math.hypot((north_m2 - east_m2) / 2, both_m2)
        return cls(
            semi_major_m=round(ELLIPSE_SIGMAS * math.sqrt(abs(mean_m2 + swing_m2)), 3),
            semi_minor_m=round(ELLIPSE_SIGMAS * math.sqrt(abs(mean_m2 - swing_m2)), 3),
            bearing_deg=round(math.degrees(math.atan2(2 * both_m2, north_m2 - east_m2)) / 2 % 180, 1) % 180,
        )

    @property
    def covariance_m2(self) -> np.ndarray:
        """Of east and north."""
        east, north = math.sin(math.radians(self.bearing_deg)), math.cos(math.radians(self.bearing_deg))
        axes_m = np.array([[east, north], [north, -east]]) * [self.semi_major_m, self.semi_minor_m]
        return axes_m @ axes_m.T / ELLIPSE_SIGMAS**2


@dataclass(frozen=True, slots=True, kw_only=True)
class Transmitter:
    """One that the site seeks. It has a place, or else a reason."""

    name: str
    frequency_hz: float
    lat: float | None = None
    lon: float | None = None
    radius95_m: float | None = None
    ellipse: Ellipse | None = None
    reason: str | None = None
    bearing_deg: float | None = None  # from the mobile, clockwise from north
    bearing95_deg: float | None = None
    region: tuple[tuple[float, float], ...] = ()  # until it has a place: equally likely ones, as lat and lon
    gps_log: bool = False  # the mobile's places came from one


GpsState = Literal["agrees", "suspect", "lost", "unchecked"]
Leader = Literal["gps", "fm"]


@dataclass(frozen=True, slots=True, kw_only=True)
class GpsVerdict:
    """What fmfix makes of the GPS beside the mobile. The place is the GPS's, at the fix's instant."""

    state: GpsState
    reason: str
    lat: float | None = None
    lon: float | None = None
    apart_m: float | None = None  # from the FM fix
    radius95_m: float | None = None  # as the GPS states it
    # Whose place NMEA, the map and a live track give. "fm" is the fix's own, if it has one. None is neither.
    leader: Leader | None = None
    speed_m_s: float | None = None
    course_deg: float | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Road:
    name: str | None
    way: int  # OpenStreetMap's number


@dataclass(frozen=True, slots=True, kw_only=True)
class FmPlace:
    """The fix from FM alone, before the roads and the wheels."""

    lat: float
    lon: float
    radius95_m: float


@dataclass(frozen=True, slots=True, kw_only=True)
class OdometerReport:
    speed_m_s: float | None = None  # with the scale taken out
    reason: str | None = None  # why it is left out
    scale: float = 1.0  # the speed that the car reports, over the true one


Rate = Literal["full", "thin", "parked", "fixed", "none"]


@dataclass(frozen=True, slots=True, kw_only=True)
class LinkReport:
    """Of a car that computes its own fixes."""

    server: str  # the address of the one whose reference it uses
    rate: Rate
    kbps: float  # both ways, over the last half minute
    used_mb: float  # since the start
    warning: str | None = None  # that the car is near the edge of the reference's area, or beyond it


@dataclass(frozen=True, slots=True, kw_only=True)
class Fix:
    version: int = 1
    status: Literal["ok", "no_fix"]
    reason: str | None = None
    mobile: str
    time: str | None  # ISO 8601 UTC
    elapsed_s: float  # from the reference's first sample
    lat: float | None = None
    lon: float | None = None
    height_m: float | None = None
    radius95_m: float | None = None
    velocity_east_m_s: float | None = None
    velocity_north_m_s: float | None = None
    velocity95_m_s: float | None = None
    speed_m_s: float | None = None  # known even while the heading is not
    speed95_m_s: float | None = None
    ellipse: Ellipse | None = None
    hdop: float | None = None
    checked: bool = False  # no fault of one mast can have moved it beyond twice its radius
    stations: tuple[StationReport, ...] = ()
    receivers: tuple[ReceiverReport, ...] = ()
    error_m: float | None = None  # against the truth, where that is known
    transmitters: tuple[Transmitter, ...] = ()
    gps: GpsVerdict | None = None
    true_lat: float | None = None  # where the truth is known
    true_lon: float | None = None
    road: Road | None = None
    fm: FmPlace | None = None
    coasting_s: float | None = None  # since the last FM fix or trusted GPS place
    odometer: OdometerReport | None = None
    link: LinkReport | None = None
    protection_m: float | None = None  # the truth lies within this of the FM fix even if one mast is wrong

    @property
    def course(self) -> tuple[float, float] | None:
        """Speed in m/s, and heading in degrees clockwise from north."""
        east, north = self.velocity_east_m_s, self.velocity_north_m_s
        if east is None or north is None:
            return None
        return math.hypot(east, north), math.degrees(math.atan2(east, north)) % 360


def withheld(fix: Fix, reason: str) -> Fix:
    """The same epoch without a position."""
    return Fix(
        status="no_fix",
        reason=reason,
        mobile=fix.mobile,
        time=fix.time,
        elapsed_s=fix.elapsed_s,
        stations=fix.stations,
        receivers=fix.receivers,
        gps=fix.gps,
    )


def fm_alone(fix: Fix) -> Fix:
    """The same epoch before the roads and the wheels, as far as the fix still says it."""
    if fix.fm is None:
        return withheld(fix, "there is no FM fix") if fix.status == "ok" and fix.hdop is None else fix
    lat, lon, radius_m = fix.fm.lat, fix.fm.lon, fix.fm.radius95_m
    circle = Ellipse(semi_major_m=radius_m, semi_minor_m=radius_m, bearing_deg=0.0)
    return replace(fix, lat=lat, lon=lon, radius95_m=radius_m, ellipse=circle, road=None, fm=None)


def leading_place(fix: Fix) -> tuple[float, float] | None:
    source = fix if fix.gps is None or fix.gps.leader == "fm" else fix.gps if fix.gps.leader else None
    if source is None or source.lat is None or source.lon is None:
        return None
    return source.lat, source.lon


def utc_of(fix: Fix) -> float | None:
    return None if fix.time is None else datetime.fromisoformat(fix.time).timestamp()


def iso_time(unix_s: float | None) -> str | None:
    if unix_s is None:
        return None
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=round(unix_s * 1e3))
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


@dataclass(frozen=True, slots=True, kw_only=True)
class Observation:
    """range_difference_m = |mobile − tower| − |tower| + bias_m + clock_offset_m, give or take sigma_m.

    Places in metres count from the reference. What a station did not give in this epoch is None.
    """

    mobile: str
    time: str | None
    elapsed_s: float
    station: str
    frequency_hz: float
    used: bool  # in the fix
    range_difference_m: float | None  # of the first path, before the filter
    sigma_m: float | None
    doppler_hz: float | None  # measured; the crystals' share, which the filter gives, is taken out
    snr_db: float | None
    sir_db: float | None
    delay_spread_m: float | None
    clock_offset_m: float | None  # filtered: it comes with the fix
    bias_m: float
    tower_lat_deg: float
    tower_lon_deg: float
    tower_height_m: float
    tower_east_m: float
    tower_north_m: float
    tower_up_m: float
    version: int = 1
    measured_s: float | None = None  # the elapsed time at which it was measured; the same one may serve again
    doppler_sigma_hz: float | None = None  # from the direct ray's shift, and so with the echoes' pull
