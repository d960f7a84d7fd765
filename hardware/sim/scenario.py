"""What is on the air and who listens. These types are also the scenario file's keys."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from hardware.source import DEFAULT_RATE_HZ

Latitude = Annotated[float, Meta(ge=-90, le=90)]
Longitude = Annotated[float, Meta(ge=-180, le=180)]
Metres = Annotated[float, Meta(ge=-5e5, le=5e5)]
Seconds = Annotated[float, Meta(ge=0, le=86_400)]
Decibels = Annotated[float, Meta(ge=-30, le=90)]
Megahertz = Annotated[float, Meta(ge=64, le=108.1)]
GroundName = Literal["none", "roof", "balcony", "open", "houses", "town", "hills", "street"]


class ScenarioTable(Struct, frozen=True, forbid_unknown_fields=True, kw_only=True, omit_defaults=True):
    pass


class Broadcaster(ScenarioTable, frozen=True, kw_only=True):
    name: str
    frequency_mhz: Megahertz
    lat: Latitude
    lon: Longitude
    height_m: Metres = 300.0
    snr_db: Decibels = 30.0  # in 200 kHz, at both receivers
    mobile_snr_db: Decibels | None = None  # where it differs
    programme: Literal["music", "talk", "speech", "silence", "carrier"] = "music"
    bandwidth_khz: Annotated[float, Meta(ge=1, le=40)] | None = None  # RMS, while it is loud
    stereo: bool = True
    # With a PI code it sends RDS, and in that the first eight letters of its name.
    pi: Annotated[str, Meta(pattern="^[0-9A-Fa-f]{4}$")] | None = None
    echoes: bool = True  # False: only its direct ray, which is quicker to simulate
    off_s: tuple[Seconds, Seconds] | None = None  # off the air between these times
    listed: bool = True  # False: an interferer that the site file does not know
    find: bool = False  # the site file seeks it, and does not know its place
    listed_off_m: tuple[Metres, Metres] = (0.0, 0.0)  # the site file's error, east and north
    delay_bias_m: Metres = 0.0  # added to the programme's delay at the mobile


class Reflector(ScenarioTable, frozen=True, kw_only=True):
    east_m: Metres  # from the mobile's starting place
    north_m: Metres
    amplitude: Annotated[float, Meta(ge=0, le=2)]
    stations: tuple[str, ...] = ()  # empty: all


class Vehicle(ScenarioTable, frozen=True, kw_only=True):
    """It passes a receiver in a straight line, and reflects every station."""

    at_s: Seconds  # when it is nearest
    heading_deg: Annotated[float, Meta(ge=-1e6, le=1e6)] = 0.0
    speed_m_s: Annotated[float, Meta(ge=0, le=300)] = 12.0
    apart_m: Annotated[float, Meta(ge=1, le=100)] = 6.0  # at that time
    amplitude: Annotated[float, Meta(ge=0, le=2)] = 0.2  # of its echo at that time
    beside: Literal["mobile", "reference"] = "mobile"


class Booster(ScenarioTable, frozen=True, kw_only=True):
    """A second aerial that sends the same programmes on the same frequencies. Only the mobile hears it."""

    stations: tuple[str, ...]
    east_m: Metres  # from the mobile's starting place
    north_m: Metres
    late_us: Annotated[float, Meta(ge=-200, le=200)]  # behind the tower's signal, at that starting place
    level_db: Annotated[float, Meta(ge=-30, le=30)] = 0.0  # over the tower's signal


class Tunnel(ScenarioTable, frozen=True, kw_only=True):
    from_s: Seconds
    to_s: Seconds
    aerial_m: tuple[Metres, Metres] | None = None  # east and north of the portal, if it relays the band
    amplitude: Annotated[float, Meta(ge=0, le=2)] = 0.5  # of what it relays


class Waypoint(ScenarioTable, frozen=True, kw_only=True):
    """Speed and heading change evenly from one waypoint to the next."""

    at_s: Seconds
    speed_m_s: Annotated[float, Meta(ge=0, le=300)]
    heading_deg: Annotated[float, Meta(ge=-1e6, le=1e6)]


class Listener(ScenarioTable, frozen=True, kw_only=True):
    lat: Latitude
    lon: Longitude
    height_m: Metres = 10.0
    crystal_ppm: Annotated[float, Meta(ge=-150, le=150)] = 0.0
    drift_ppm_s: Annotated[float, Meta(ge=-1, le=1)] = 0.0  # at the start; it fades as the dongle warms
    wander_ppb: Annotated[float, Meta(ge=0, le=100)] = 0.0  # the crystal's Allan deviation at 1 s
    ground: GroundName = "none"
    district_m: Annotated[float, Meta(ge=50, le=1e6)] | None = (
        None  # the echoes' length changes after this travel
    )
    synthesizer_hz: Annotated[float, Meta(ge=0, le=2000)] = 400.0  # bound of the rounding per tuning
    filter_tilt_ns: Annotated[float, Meta(ge=-1e4, le=1e4)] = 0.0  # delay, from edge to edge of the band
    start_s: Seconds = 0.0
    clock_error_s: Annotated[float, Meta(ge=-1e6, le=1e6)] = 0.0
    drops: tuple[tuple[Seconds, Annotated[int, Meta(ge=1, le=10**8)]], ...] = ()  # when, how many samples
    spurs: tuple[tuple[Megahertz, Decibels], ...] = ()  # the dongle's own
    compression: Annotated[float, Meta(ge=0, le=0.05)] = 0.0  # of the amplitude, at the usual level
    converter_noise: Annotated[float, Meta(ge=0, le=20)] = 0.0  # counts, RMS
    levels: tuple[
        tuple[Seconds, Annotated[float, Meta(ge=-60, le=60)]], ...
    ] = ()  # when, and dB on all stations
    route: tuple[Waypoint, ...] = ()


class Scenario(ScenarioTable, frozen=True, kw_only=True):
    version: Literal[1] = 1
    seconds: Annotated[float, Meta(ge=0.1, le=86_400)] = 6.0
    seed: Annotated[int, Meta(ge=0)] = 0
    world: Annotated[int, Meta(ge=0)] | None = None  # seeds the reference's echoes; by default, seed does
    rate_hz: Annotated[float, Meta(ge=250e3, le=20e6)] = DEFAULT_RATE_HZ
    start_unix_s: Annotated[float, Meta(ge=0, le=4e9)] = 1_767_268_800.0  # time zero: 2026-01-01, noon UTC
    range_floor_m: Annotated[float, Meta(ge=0, le=1e4)] | None = None  # for the site file
    reference: Listener
    mobile: Listener
    station: tuple[Broadcaster, ...]
    reflector: tuple[Reflector, ...] = ()
    vehicle: tuple[Vehicle, ...] = ()
    booster: tuple[Booster, ...] = ()
    tunnel: tuple[Tunnel, ...] = ()

    @property
    def scattered(self) -> bool:
        return self.reference.ground != "none" or self.mobile.ground != "none"
