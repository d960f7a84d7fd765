"""Values typed on the command line."""

import re
from argparse import Action, ArgumentError, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from typing import Any

from fmfix.files.list_columns import NAMEABLE
from fmfix.files.text import number, place, rounding_deg
from hardware.captures.times import parse_time_s

DEFAULT_PORT = 5555
_PREFIXES = {"k": 1e3, "m": 1e6, "g": 1e9}


def between(low: float, high: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            if low <= (value := number(text)) <= high:
                return value
        except ValueError:
            pass
        raise ArgumentTypeError(f"{text!r} is not a number from {low:g} to {high:g}")

    return parse


def whole(low: int, high: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if re.fullmatch(r"[0-9]{1,19}", text) and low <= int(text) <= high:
            return int(text)
        raise ArgumentTypeError(f"{text!r} is not a whole number from {low} to {high}")

    return parse


def hertz(text: str) -> float:
    """2.4M, 250k and 2400000 as written. A bare number under 1000 is in millions."""
    found = re.fullmatch(r"(.+?)\s*([kmg]?)(hz|sps|s/s)?", text.strip().lower())
    try:
        if found and (value := number(found[1])) > 0:
            return round(value * _PREFIXES.get(found[2], 1e6 if value < 1000 and not found[3] else 1.0), 6)
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is no frequency or rate; write it like 100.7, 2.4M or 250k")


def centres(text: str) -> tuple[float, ...]:
    if re.fullmatch(r"\d+,\d\d?", text):
        return (hertz(text),)  # a decimal comma
    if text.count(",") > 1:
        raise ArgumentTypeError(
            f"{text!r} has too many parts; give one frequency, or A,B for librtlsdr-2freq"
        )
    return tuple(hertz(part) for part in text.split(","))


def lat_lon(text: str) -> tuple[float, float]:
    try:
        return place(text)
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None


class RoundedPlace(Action):
    """Keeps a place, and as NAME_rounding_deg how finely it was typed."""

    def __call__(self, parser: ArgumentParser, args: Namespace, text: Any, flag: str | None = None) -> None:
        try:
            setattr(args, self.dest, place(text))
        except ValueError as error:
            raise ArgumentError(self, str(error)) from None
        setattr(args, f"{self.dest}_rounding_deg", rounding_deg(text))


def columns(text: str) -> list[tuple[str, str]]:
    pairs = [part.partition("=") for part in re.split(r"[,;]\s*(?=\w+\s*=)", text)]
    for column, _, heading in pairs:
        if column.strip().lower() not in NAMEABLE or not heading.strip():
            raise ArgumentTypeError(f"{column!r} needs =HEADING, and must be one of {', '.join(NAMEABLE)}")
    return [(column.strip().lower(), heading.strip()) for column, _, heading in pairs]


def moment(text: str) -> float:
    try:
        return parse_time_s(text)
    except (ValueError, OverflowError):
        raise ArgumentTypeError(f"{text!r} is not a time; write it like 2026-06-01T12:00:00.5Z") from None


def host_port(text: str) -> tuple[str, int]:
    """PORT, HOST, HOST:PORT or tcp://HOST:PORT. A port alone is on loopback."""
    found = re.fullmatch(
        r"(?:tcp://)?(?:(\[[\w:.%]+\]|\*|[\w.-]*[A-Za-z.][\w.-]*)(?::|$)|:)?([0-9]{1,5})?", text.strip()
    )
    if not found or not any(found.groups()) or int(found[2] or 0) > 65535:
        raise ArgumentTypeError(f"{text!r} is not an address; write it like 192.168.1.20:{DEFAULT_PORT}")
    host = {None: "127.0.0.1", "localhost": "127.0.0.1", "*": "0.0.0.0"}.get(found[1], found[1])
    return host, int(found[2] or DEFAULT_PORT)


def endpoint(text: str) -> str:
    """A ZeroMQ address."""
    return text if text.startswith("ipc://") else "tcp://{}:{}".format(*host_port(text))


def name(text: str) -> str:
    if not (1 <= len(text) <= 64 and text.isprintable()):
        raise ArgumentTypeError("a name is 1 to 64 printable characters")
    return text
