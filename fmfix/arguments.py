"""What a program passes to the public functions, and its checks. Their errors name the Python argument."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, cast

import numpy as np

from fmfix.files.gps_log import read_track
from fmfix.playback.rates import open_checked
from fusion.fix import Fix, iso_time
from hardware.captures.description import FORMS, MOST_CHANNELS, Description
from hardware.captures.raw import array_samples
from hardware.captures.recording import Recording, Segment
from hardware.errors import InputError

File = str | PathLike[str]

TRACK_COLUMNS = ("time", "lat", "lon", "radius95_m")
SCORED_FIELDS = (*TRACK_COLUMNS[1:], "error_m", "true_lat", "true_lon")


def check_type(name: str, value: object, kinds: Any, wanted: str) -> None:
    if not isinstance(value, kinds):
        raise InputError(f"{name} is of type {type(value).__name__}; give {wanted}")


def check_number(name: str, value: Any, low: float, high: float) -> float:
    check_type(name, value, Real, "a number")
    if not low <= value <= high:
        raise InputError(f"{name} = {value}; it must be {low:g} to {high:g}")
    return float(value)


def check_place(name: str, value: Any) -> tuple[float, float]:
    try:
        lat, lon, *more = map(float, value)
        if abs(lat) <= 90 and abs(lon) <= 180 and len(more) <= 1 and not isinstance(value, str):
            return lat, lon
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} = {value!r:.60}; give latitude, then longitude, in degrees")


@dataclass(frozen=True, slots=True)
class Capture:
    """A recording, with what its file does not say or says wrongly.

    In place of a path it takes an array of complex samples, of real ones, or of rows of I and Q.
    A path that ends in #2 is the file's second channel. `channels` says how many a raw file holds.
    """

    path: File | np.ndarray
    iq_format: str | None = None
    rate_hz: float | None = None
    centre_hz: float | None = None
    second_centre_hz: float | None = None
    start_time: datetime | None = None
    if_hz: float | None = None
    swap_iq: bool = False
    channels: int | None = None
    # A simulated receiver's hops:
    _segments: tuple[Segment, ...] = field(default=(), repr=False, kw_only=True)


def opened(name: str, capture: Capture | File | np.ndarray) -> Recording:
    c = capture if isinstance(capture, Capture) else Capture(capture)
    check_type(name, c.path, str | PathLike | np.ndarray, "a path, or Capture(array, rate_hz=…, centre_hz=…)")
    check_type(f"{name}: start_time", c.start_time, datetime | None, "a datetime")
    if c.iq_format not in (None, *FORMS):
        raise InputError(f"{name}: iq_format {c.iq_format!r} is unknown; use one of {', '.join(FORMS)}")
    rate_hz, centre_hz, second_hz, if_hz = (
        None if (value := getattr(c, key)) is None else check_number(f"{name}: {key}", value, least, 1e10)
        for key, least in (("rate_hz", 1e3), ("centre_hz", 1e4), ("second_centre_hz", 1e4), ("if_hz", 0))
    )
    start_s = c.start_time.timestamp() if c.start_time else None
    channels = c.channels and int(check_number(f"{name}: channels", c.channels, 1, MOST_CHANNELS))
    given = Description(
        c.iq_format, rate_hz, centre_hz, second_hz, start_s, if_hz, bool(c.swap_iq), channels=channels
    )
    if isinstance(c.path, np.ndarray):
        return open_checked(array_samples(Path(name), c.path, c.iq_format, c._segments), given)
    return open_checked(Path(c.path), given)


def _is_blank(value: Any) -> bool:
    return value is None or str(value) in ("", "nan", "NaT", "<NA>")


def _time_text(value: Any) -> str | None:
    """A time without a zone is UTC."""
    if _is_blank(value):
        return None
    if isinstance(value, Real):
        return iso_time(float(value))
    moment = datetime.fromisoformat(str(value).strip())
    return iso_time(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())


def _fix_of(row: Any, number: int, needs_truth: bool) -> Fix:
    name, cells = f"fixes: row {number}", row._asdict() if hasattr(row, "_asdict") else row
    if isinstance(cells, tuple | list | np.ndarray):
        cells = dict(zip(TRACK_COLUMNS, cells, strict=False))
    if not isinstance(cells, Mapping) or not cells.keys() >= set(TRACK_COLUMNS[:3]):
        raise InputError(f"{name} lacks time, lat or lon; give those three, and radius95_m if there is one")
    if needs_truth and "error_m" not in cells:
        raise InputError("truth is missing; give the GPS log or the place to score this track by")
    try:
        time = _time_text(cells["time"])
        given = {key: float(cells[key]) for key in SCORED_FIELDS if not _is_blank(cells.get(key))}
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name}: {error}; give numbers, and a time in ISO 8601 or Unix seconds") from None
    if is_placed := given.keys() >= {"lat", "lon"}:
        check_place(f"{name}: lat and lon", (given["lat"], given["lon"]))
    blank = Fix(status="ok" if is_placed else "no_fix", mobile="", time=time, elapsed_s=0.0)
    return replace(blank, **cast(dict[str, Any], given))


def track_of(fixes: Any, needs_truth: bool = False) -> Iterator[Fix]:
    """Of fixes, a DataFrame, dicts, rows of the TRACK_COLUMNS, or the path of a GPS log."""
    rows = read_track(Path(fixes)) if isinstance(fixes, str | PathLike) else fixes
    rows = rows.to_dict("records") if hasattr(rows, "to_dict") else rows
    check_type("fixes", rows, Iterable, "fixes, or a table with time, lat and lon")
    for number, row in enumerate(rows, 1):
        yield row if isinstance(row, Fix) else _fix_of(row, number, needs_truth)
