"""What fmfix reports: one Fix for each epoch and mobile. These are also the JSON fields."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Literal

ELLIPSE_SIGMAS = 2.448  # hold 95 % in two dimensions


@dataclass(frozen=True, slots=True, kw_only=True)
class StationReport:
    name: str
    used: bool = False
    reason: str | None = None  # why it is unused
    tdoa_ns: float | None = None  # mobile less reference, with the clocks' offset taken out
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
    ellipse: Ellipse | None = None
    hdop: float | None = None
    checked: bool = False  # a fourth mast confirmed it
    stations: tuple[StationReport, ...] = ()
    receivers: tuple[ReceiverReport, ...] = ()
    error_m: float | None = None  # against the truth, where that is known

    @property
    def course(self) -> tuple[float, float] | None:
        """Speed in m/s, and heading in degrees clockwise from north."""
        east, north = self.velocity_east_m_s, self.velocity_north_m_s
        if east is None or north is None:
            return None
        return math.hypot(east, north), math.degrees(math.atan2(east, north)) % 360


def iso_time(unix_s: float | None) -> str | None:
    if unix_s is None:
        return None
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=round(unix_s * 1e3))
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
