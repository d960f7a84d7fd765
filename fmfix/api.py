"""The functions and classes that programs may rely on. Import them from `fmfix`."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from os import PathLike
from pathlib import Path

from fmfix.files.site import read_site
from fmfix.playback import replaying
from fmfix.playback.rates import open_checked
from fmfix.playback.zones import comparable_times
from fusion.correlation.pairing import INTERVALS_S, SEARCHES_S, Timing
from fusion.engine import Engine, Settings
from fusion.fix import Fix
from fusion.position.locator import Start, Tracking
from hardware.captures.description import FORMS, Description
from hardware.captures.recording import Recording
from hardware.errors import InputError
from receiver.bandpass import Bandpass

File = str | PathLike[str]


@dataclass(frozen=True, slots=True)
class Capture:
    """A recording, with what its file does not say or says wrongly."""

    path: File
    iq_format: str | None = None
    rate_hz: float | None = None
    centre_hz: float | None = None
    second_centre_hz: float | None = None
    start_time: datetime | None = None
    if_hz: float | None = None
    swap_iq: bool = False


def _open(capture: Capture | File) -> Recording:
    c = capture if isinstance(capture, Capture) else Capture(capture)
    if c.iq_format not in (None, *FORMS):
        raise InputError(f"{c.path}: iq_format {c.iq_format!r} is unknown; use one of {', '.join(FORMS)}")
    start_s = c.start_time.timestamp() if c.start_time else None
    return open_checked(
        Path(c.path),
        Description(c.iq_format, c.rate_hz, c.centre_hz, c.second_centre_hz, start_s, c.if_hz, c.swap_iq),
    )


def replay(
    site: File,
    reference: Capture | File,
    mobile: Capture | File,
    *,
    interval_s: float = 1.0,
    search_s: float = 2.0,
    track: bool = True,
    start: tuple[float, float] | None = None,
) -> Iterator[Fix]:
    """One Fix for each epoch of two recordings. `start` is a known latitude and longitude.

    Bad input raises InputError at the call, before the first Fix.
    """
    for name, value, (low, high) in (
        ("interval_s", interval_s, INTERVALS_S),
        ("search_s", search_s, SEARCHES_S),
    ):
        if not low <= value <= high:
            raise InputError(f"{name} = {value}; it must be {low:g} to {high:g}")
    if start and not (abs(start[0]) <= 90 and abs(start[1]) <= 180):
        raise InputError(f"start = {start}; give latitude, then longitude, in degrees")
    towers, ours, theirs = read_site(Path(site)), _open(reference), _open(mobile)
    replaying.check_site_recorded(towers, (ours, theirs))
    settings = Settings(Timing(interval_s, search_s), Tracking(track, Start(*start) if start else None))
    ours, theirs = comparable_times(ours, theirs, search_s)
    events = replaying.recorded_batches(towers.stations_hz, ours, theirs, Bandpass(), settings.timing)
    return replaying.fixes_of(Engine(towers, settings), events)
