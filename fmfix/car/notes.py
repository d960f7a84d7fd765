"""The notes that pass between a server and a mobile, and the copy that lets a car begin without a link."""

import re
import time
import zlib
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from typing import TypeVar

import msgspec
from msgspec.structs import replace

from fmfix.files.lessons import state_path
from fmfix.files.writing import write_whole
from fusion.engine import Settings
from fusion.fix import Fix, Transmitter
from fusion.site import Site
from hardware.errors import InputError
from receiver.wire import Plan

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


def _is_on_earth(lat: float | None, lon: float | None) -> bool:
    return lat is not None and lon is not None and abs(lat) <= 90 and abs(lon) <= 180


def _is_whole_transmitter(found: Transmitter) -> bool:
    if found.lat is None:
        return all(_is_on_earth(*place) for place in found.region)
    return _is_on_earth(found.lat, found.lon) and 0 < (found.radius95_m or 0.0) < 1e8


def is_whole(fix: Fix, site: Site) -> bool:
    """Whether a fix from another host has all that the readouts take for granted."""
    if len(fix.stations) not in (0, len(site.stations)) or len(fix.transmitters) not in (0, len(site.finds)):
        return False
    if not all(map(_is_whole_transmitter, fix.transmitters)):
        return False
    if fix.time is not None and not re.fullmatch(r"[12]\d{3}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z", fix.time):
        return False
    try:
        datetime.fromisoformat(fix.time or "2000-01-01")
    except ValueError:
        return False
    if fix.gps and not _is_on_earth(fix.gps.lat or 0.0, fix.gps.lon or 0.0):
        return False
    if fix.status != "ok":
        return fix.lat is None and fix.lon is None
    if not _is_on_earth(fix.lat, fix.lon) or None in (fix.height_m, fix.ellipse):
        return False
    return 0 < (fix.radius95_m or 0.0) < 1e8 and all(abs(s.residual_m or 0.0) < 1e8 for s in fix.stations)


class _Told(msgspec.Struct):
    fmfix_plan: int  # the version
    plan: Plan
    setting: bytes  # the body of its note


class LastPlan:
    """It is only a copy of what the server has, so a file that cannot be read or written is passed over."""

    def __init__(self, public_key: bytes) -> None:
        """There is one for each invitation."""
        self._path = state_path("plan", public_key)

    def read(self) -> tuple[Plan, bytes] | None:
        """The plan hops and dates by this host's own clock, which must stand in for the server's."""
        try:
            told = msgspec.json.decode(self._path.read_bytes(), type=_Told)
        except (OSError, msgspec.DecodeError, UnicodeDecodeError):
            return None
        clock_s = time.time() - time.perf_counter()
        return replace(told.plan, play=False, shift_s=clock_s, clock_s=clock_s, utc_lead_s=0.0), told.setting

    def write(self, plan: Plan, setting: bytes) -> None:
        with suppress(OSError, InputError):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            write_whole({self._path: msgspec.json.encode(_Told(1, plan, setting))})
