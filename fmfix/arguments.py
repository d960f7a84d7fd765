"""Checks of what a program passes to the public functions. Their errors name the Python argument."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from os import PathLike
from typing import Any

from hardware.errors import InputError

File = str | PathLike[str]
WORDS = {
    "--rate, such as 2.4M": "rate_hz, such as 2.4e6",
    "--centre, in MHz": "centre_hz",
    "--capture-if, in MHz": "if_hz",
    "--frequency, in MHz": "frequency_hz",
    "--capture-if": "if_hz",
    "--rate": "rate_hz",
    "--centre": "centre_hz",
    "--search": "search_s",
    "--height": "height_m",
    "--no-track": "track=False",
}


@contextmanager
def python_names() -> Iterator[None]:
    """The commands and the functions share their messages, which speak of flags."""
    try:
        yield
    except InputError as error:
        text = re.sub(r"(?<=\s)--(reference|mobile|a|b)-", "--", str(error))
        for flag, name in WORDS.items():
            text = text.replace(flag, name)
        text = re.sub(r"(?<![\w/.-])--([a-z][a-z-]*)", lambda flag: flag[1].replace("-", "_"), text)
        raise InputError(text) from None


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
