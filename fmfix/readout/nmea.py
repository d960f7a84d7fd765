"""NMEA 0183: the GPS's own sentences while it leads, and else fmfix's, which hold no text of a user's."""

import math
from dataclasses import dataclass
from datetime import datetime

from fmfix.files.nmea_log import KNOT_M_S, M_PER_HDOP, checksum
from fmfix.sensors.gps_lines import GpsLine
from fusion.events import GpsReport
from fusion.fix import ELLIPSE_SIGMAS, Ellipse, Fix, iso_time, utc_of
from fusion.spoofing.selection import SourceSelector

# Programs take the error to be a multiple of the HDOP: 5 m in Android's apps, and 19 m in gpsd. With the
# least of these, no program shows too small a radius.
LEAST_M_PER_HDOP = 5.0
AXIS_SIGMAS = 1.96  # gpsd passes GBS on as it is, and promises 95 %


@dataclass(frozen=True, slots=True, kw_only=True)
class _Position:
    """What the sentences say, whether it comes from FM or from a GPS whose own are not at hand."""

    lat: float
    lon: float
    height_m: float
    hdop: float
    ellipse: Ellipse
    speed_m_s: float | None
    course_deg: float | None
    sources: int | None  # stations or satellites
    rms_m: float
    checked: bool
    estimated: bool = False  # by dead reckoning


def _of_fix(fix: Fix, m_per_hdop: float) -> _Position | None:
    if fix.lat is None or fix.lon is None or fix.ellipse is None:
        return None
    speed_m_s, course_deg = fix.course or (None, None)
    used = [s for s in fix.stations if s.used]
    return _Position(
        lat=fix.lat,
        lon=fix.lon,
        height_m=fix.height_m or 0.0,
        hdop=math.ceil(100 * (fix.radius95_m or 0.0) / m_per_hdop) / 100,
        ellipse=fix.ellipse,
        speed_m_s=speed_m_s if fix.speed_m_s is None else fix.speed_m_s,
        course_deg=course_deg,
        sources=len(used),
        rms_m=math.sqrt(sum((s.residual_m or 0.0) ** 2 for s in used) / max(1, len(used))),
        checked=fix.checked,
        estimated=bool(fix.coasting_s),
    )


def _of_report(report: GpsReport, height_m: float, checked: bool) -> _Position:
    assert report.lat is not None and report.lon is not None
    return _Position(
        lat=report.lat,
        lon=report.lon,
        height_m=height_m if report.height_m is None else report.height_m,
        hdop=report.radius95_m / M_PER_HDOP,  # which gives the receiver's own again
        ellipse=Ellipse(semi_major_m=report.radius95_m, semi_minor_m=report.radius95_m, bearing_deg=0.0),
        speed_m_s=report.speed_m_s,
        course_deg=report.course_deg,
        sources=report.satellites,
        rms_m=0.0,
        checked=checked,
    )


def _angle(degrees: float, width: int, sides: str) -> str:
    # Whole units first, or 59.9999999 minutes would print as 60.
    whole, millionths = divmod(round(abs(degrees) * 60e6), 60_000_000)
    return f"{whole:0{width}d}{millionths / 1e6:09.6f},{sides[degrees < 0]}"


def _bodies(clock: str, day: str, p: _Position) -> list[str]:
    place = f"{_angle(p.lat, 2, 'NS')},{_angle(p.lon, 3, 'EW')}"
    knots = "" if p.speed_m_s is None else f"{p.speed_m_s / KNOT_M_S:.2f}"
    course = "" if p.course_deg is None else f"{round(p.course_deg, 1) % 360:.1f}"
    # NMEA 4.1's navigational status says "caution" where nothing checks the place.
    status = "" if p.checked else ",C"
    major_m, minor_m = p.ellipse.semi_major_m / ELLIPSE_SIGMAS, p.ellipse.semi_minor_m / ELLIPSE_SIGMAS
    cos, sin = (f(math.radians(p.ellipse.bearing_deg)) for f in (math.cos, math.sin))
    north_m, east_m = math.hypot(major_m * cos, minor_m * sin), math.hypot(major_m * sin, minor_m * cos)
    axes = f"{major_m:.2f},{minor_m:.2f},{p.ellipse.bearing_deg:.1f}"
    sources = "" if p.sources is None else f"{p.sources:02d}"
    quality, mode = (6, "E") if p.estimated else (1, "A")
    return [
        f"GPGGA,{clock},{place},{quality},{sources},{max(0.01, p.hdop):.2f},{p.height_m:.1f},M,,M,,",
        f"GPRMC,{clock},A,{place},{knots},{course},{day},,,{mode}{status}",
        f"GPGST,{clock},{p.rms_m:.2f},{axes},{north_m:.2f},{east_m:.2f},",
        f"GPGBS,{clock},{AXIS_SIGMAS * north_m:.2f},{AXIS_SIGMAS * east_m:.2f},,,,,",
    ]


def _sentences(utc_s: float | None, position: _Position | None) -> str:
    """GGA, RMC, GST and GBS. Without a position they say so, and carry none."""
    moment = datetime.fromisoformat(time) if (time := iso_time(utc_s)) else None
    clock = f"{moment:%H%M%S}.{moment.microsecond // 1000:03d}" if moment else ""
    day = f"{moment:%d%m%y}" if moment else ""
    if position is None:
        bodies = [f"GPGGA,{clock},,,,,0,00,,,M,,M,,", f"GPRMC,{clock},V,,,,,,,{day},,,N"]
    else:
        bodies = _bodies(clock, day, position)
    return "".join(f"${body}*{checksum(body)}\r\n" for body in bodies)


class Talker:
    """A GPS receiver is in one place, so NMEA follows one mobile.

    That is the named one, or else the one beside the GPS, or else the first with a fix.
    """

    def __init__(self, mobile: str | None = None, m_per_hdop: float = LEAST_M_PER_HDOP) -> None:
        self._mobile = mobile
        self._named = mobile is not None
        self._m_per_hdop = m_per_hdop
        self._selector = SourceSelector()
        self._height_m = 0.0
        self._passing = False  # the sentences of the GPS's present fix go out
        self._reckoning = False  # since the last epoch, a place has gone out that the GPS had reckoned

    def of_fix(self, fix: Fix) -> str:
        if not self._named and (fix.gps or (self._mobile is None and fix.status == "ok")):
            self._mobile = fix.mobile
        if self._mobile not in (None, fix.mobile):
            return ""
        self._height_m = fix.height_m or self._height_m
        stated, reckoning, self._reckoning = self._selector.to_state(fix), self._reckoning, False
        if stated is None or (reckoning and stated.status != "ok"):
            return ""
        return self._stating(stated)

    def _stating(self, fix: Fix) -> str:
        self._passing = False
        position, utc_s = _of_fix(fix, self._m_per_hdop), utc_of(fix)
        return _sentences(None if utc_s is None else utc_s + self._selector.clock_error_s, position)

    def of_line(self, line: GpsLine) -> str:
        if report := line.report:
            self._passing = self._selector.passes_report(report)
            if self._passing and not line.text:
                position = _of_report(report, self._height_m, self._selector.checked)
                return _sentences(report.utc_s + self._selector.clock_error_s, position)
            if fix := self._selector.stand_in():
                return self._stating(fix)
        if line.reckoned:
            self._passing = self._reckoning = self._selector.has_nothing_better
        return f"{line.text}\r\n" if line.text and (self._passing or line.aside) else ""
