"""The bodies of the notes that pass between a server and a mobile."""

import re
import zlib
from dataclasses import dataclass, field
from datetime import datetime
from typing import TypeVar

import msgspec

from fusion.engine import Settings
from fusion.fix import Fix
from fusion.site import Site

LARGEST_BYTES = 1 << 20


@dataclass(frozen=True, slots=True)
class Setting:
    """What a mobile needs for its map, and for an engine of its own."""

    site: Site
    interval_s: float
    engine: Settings = field(default_factory=Settings)


Body = TypeVar("Body", Fix, Setting)


def packed(value: Fix | Setting) -> bytes:
    return zlib.compress(msgspec.json.encode(value))


def unpacked(body: bytes, kind: type[Body]) -> Body | None:
    """None if it is damaged, or of a later fmfix."""
    try:
        return msgspec.json.decode(zlib.decompressobj().decompress(body, LARGEST_BYTES), type=kind)
    except (zlib.error, msgspec.DecodeError, UnicodeDecodeError):
        return None


def is_whole(fix: Fix, stations: int) -> bool:
    """Whether a fix from another host has all that the readouts take for granted."""
    if len(fix.stations) not in (0, stations) or fix.transmitters:
        return False
    if fix.time is not None and not re.fullmatch(r"[12]\d{3}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z", fix.time):
        return False
    try:
        datetime.fromisoformat(fix.time or "2000-01-01")
    except ValueError:
        return False
    if fix.gps and not (abs(fix.gps.lat or 0.0) <= 90 and abs(fix.gps.lon or 0.0) <= 180):
        return False
    if fix.status != "ok":
        return fix.lat is None and fix.lon is None
    if fix.lat is None or fix.lon is None or fix.radius95_m is None or None in (fix.height_m, fix.ellipse):
        return False
    residuals_m = [abs(station.residual_m or 0.0) for station in fix.stations]
    return (
        abs(fix.lat) <= 90
        and abs(fix.lon) <= 180
        and 0 < fix.radius95_m < 1e8
        and max(residuals_m, default=0) < 1e8
    )
