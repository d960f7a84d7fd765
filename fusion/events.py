"""What the engine is fed. A log keeps the same events, so that a replay gives the same fixes."""

from dataclasses import dataclass

from msgspec import Struct

TICK_S = 0.1


class GpsReport(Struct, frozen=True, kw_only=True, tag="gps"):
    """What a GPS receiver beside a mobile says at one instant."""

    utc_s: float  # by the clock that dates the fixes, since a spoofer sets the receiver's own
    mobile: str = ""  # empty: the first one that is heard
    own_utc_s: float | None = None
    clock: int = 0  # the clock of `utc_s` has not been set or stopped while this stays the same
    lat: float | None = None  # None: it has no fix, and `trouble` says why
    lon: float | None = None
    trouble: str = ""
    radius95_m: float = 10.0
    height_m: float | None = None
    speed_m_s: float | None = None
    course_deg: float | None = None
    satellites: int | None = None


class WheelSpeed(Struct, frozen=True, kw_only=True, tag="speed"):
    """What a car's wheels say at one instant, by the clock that dates the fixes."""

    utc_s: float
    mobile: str = ""  # empty: the first one that is heard
    speed_m_s: float | None = None  # None: there is none, and `trouble` says why
    trouble: str = ""


class Lesson(Struct, frozen=True, array_like=True):
    """What one leg of a drive showed of the stations' biases. Each list is in the order of the site."""

    misses_m: list[float]
    variances_m2: list[float | None]  # None where the station was not heard
    timing_m: list[float]  # what one sigma of the GPS's timing adds to each miss
    priors_m2: list[float]  # the variance of each bias, by the reference's echoes


class SurveyedPlace(Struct, frozen=True):
    lat: float
    lon: float
    radius95_m: float


class Lessons(Struct, frozen=True, kw_only=True, tag="lessons"):
    """All that a GPS has taught. As an event, it is what earlier drives taught."""

    stations_hz: tuple[float, ...]
    crystals_ppm: tuple[float, float]  # the reference's and the mobile's. Their difference marks the dongles
    legs: tuple[Lesson, ...]
    agreed_m: float | None = None  # a GPS has shown that this installation's fixes are no further off
    reference: SurveyedPlace | None = None  # where the site file's place is rough
    wheel_scale: float | None = None  # the speed that the car reports, over the true one


@dataclass(frozen=True, slots=True)
class Tick:
    """The server's word that time has passed, and who is connected. Silence cannot be seen in blocks."""

    monotonic_s: float  # the clock of the blocks' times: UTC at the start, and never stepped
    utc_s: float
    reference: str | None  # "" if all is well, its trouble if not, None if it is not connected
    mobiles: dict[str, str | None]  # likewise; one that is not listed is forgotten
    coded: bool = False  # the reference is heard, although this engine is not fed its signal
    cars: int = 0  # how many mobiles compute their own fixes, and are not listed

    @property
    def utc_lead_s(self) -> float:
        """How far the wall clock has been set since the blocks' clock began."""
        return round(self.utc_s - self.monotonic_s, 2)
