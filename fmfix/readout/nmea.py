"""NMEA 0183 sentences. They hold no text of a user's."""

import math
from datetime import datetime

from fmfix.files.nmea_log import checksum
from fusion.fix import ELLIPSE_SIGMAS, Fix

KNOT_M_S = 1852 / 3600
M_PER_HDOP = 19.0  # programs take HDOP for an error, and gpsd multiplies it by this
AXIS_SIGMAS = 1.96  # gpsd passes GBS on as it is, and promises 95 %


def _angle(degrees: float, width: int, sides: str) -> str:
    # Whole units first, or 59.9999999 minutes would print as 60.
    whole, millionths = divmod(round(abs(degrees) * 60e6), 60_000_000)
    return f"{whole:0{width}d}{millionths / 1e6:09.6f},{sides[degrees < 0]}"


def _motion(fix: Fix) -> str:
    """The speed in knots and the course, either of which may be empty."""
    speed_m_s, course_deg = fix.course or (None, None)
    if fix.speed_m_s is not None:
        speed_m_s = fix.speed_m_s
    knots = "" if speed_m_s is None else f"{speed_m_s / KNOT_M_S:.2f}"
    return f"{knots}," if course_deg is None else f"{knots},{round(course_deg, 1) % 360:.1f}"


def sentences(fix: Fix) -> str:
    """GGA, RMC, GST and GBS. Without a fix they say so, and carry no position."""
    moment = datetime.fromisoformat(fix.time) if fix.time else None
    clock = f"{moment:%H%M%S}.{moment.microsecond // 1000:03d}" if moment else ""
    day = f"{moment:%d%m%y}" if moment else ""
    if fix.lat is None or fix.lon is None or fix.ellipse is None:
        bodies = [f"GPGGA,{clock},,,,,0,00,,,M,,M,,", f"GPRMC,{clock},V,,,,,,,{day},,,N"]
    else:
        place = f"{_angle(fix.lat, 2, 'NS')},{_angle(fix.lon, 3, 'EW')}"
        status = (
            "" if fix.checked else ",C"
        )  # NMEA 4.1's navigational status: caution, since nothing checks it
        major_m = fix.ellipse.semi_major_m / ELLIPSE_SIGMAS
        minor_m = fix.ellipse.semi_minor_m / ELLIPSE_SIGMAS
        cos, sin = (f(math.radians(fix.ellipse.bearing_deg)) for f in (math.cos, math.sin))
        north_m, east_m = math.hypot(major_m * cos, minor_m * sin), math.hypot(major_m * sin, minor_m * cos)
        used = [s for s in fix.stations if s.used]
        rms_m = math.sqrt(sum((s.residual_m or 0.0) ** 2 for s in used) / max(1, len(used)))
        hdop = max(0.01, (fix.radius95_m or 0.0) / M_PER_HDOP)
        bodies = [
            f"GPGGA,{clock},{place},1,{len(used):02d},{hdop:.2f},{fix.height_m:.1f},M,0.0,M,,",
            f"GPRMC,{clock},A,{place},{_motion(fix)},{day},,,A{status}",
            f"GPGST,{clock},{rms_m:.2f},{major_m:.2f},{minor_m:.2f},{fix.ellipse.bearing_deg:.1f},{north_m:.2f},{east_m:.2f},",
            f"GPGBS,{clock},{AXIS_SIGMAS * north_m:.2f},{AXIS_SIGMAS * east_m:.2f},,,,,",
        ]
    return "".join(f"${body}*{checksum(body)}\r\n" for body in bodies)


class OneMobile:
    """A GPS receiver is in one place, so NMEA follows the named mobile, or else the first to appear."""

    def __init__(self, name: str | None) -> None:
        self._name = name

    def sentences(self, fix: Fix) -> str:
        if self._name is None and fix.status == "ok":
            self._name = fix.mobile
        return sentences(fix) if self._name in (None, fix.mobile) else ""
