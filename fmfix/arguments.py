"""Checks of what a program passes to the public functions. Their errors name the Python argument."""

from numbers import Real
from os import PathLike
from typing import Any

from hardware.errors import InputError

File = str | PathLike[str]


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
