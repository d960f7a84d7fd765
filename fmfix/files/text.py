"""Text and numbers, however an editor or a spreadsheet saved them."""

import math
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from hardware.errors import InputError

# Unicode, and the code pages of the regulators' lists. Short files would pass for many others too.
ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "cp1250", "iso8859_2"]
TOML_LIMIT_MB = 1
_FULL_WIDTH = {0xFEE0 + code: code for code in range(0x21, 0x7F)}  # NFKC would turn º into a letter
_DIGITS = str.maketrans(
    {"−": "-", "–": "-", " ": "", "\xa0": "", "\u202f": "", "\u2009": "", "'": "", "’": ""}
)


def read_bytes(path: Path, limit_mb: int) -> bytes:
    try:
        with path.open("rb") as file:
            raw = b"" if (large := path.stat().st_size > limit_mb << 20) else file.read((limit_mb << 20) + 1)
    except OSError as error:
        raise InputError.of_file(error, path) from None
    if large or len(raw) > limit_mb << 20:
        raise InputError(
            f"{path}: is over the limit of {limit_mb} MB; check that it is the right file, or cut it down"
        )
    return raw


def read_text(path: Path, limit_mb: int) -> str:
    return text_of(path, read_bytes(path, limit_mb))


def text_of(path: Path, raw: bytes) -> str:
    """With plain line ends."""
    # The likeliest reading comes first. But in a short file that is a guess, and valid UTF-8 is no accident.
    readings = from_bytes(raw, cp_isolation=ENCODINGS, threshold=1.0)
    if (found := min(readings, key=lambda reading: reading.encoding != "utf_8", default=None)) is None:
        raise InputError(f"{path}: is not a text file; check the order of the files, or save it as UTF-8")
    text = re.sub(r"\r+\n?", "\n", str(found)).replace("\ufeff", "").rstrip("\0\x1a")
    if not text.strip():
        raise InputError(f"{path}: is empty; copy or save it again")
    return text


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path, TOML_LIMIT_MB))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f'{path}: not valid TOML: {error}; write lat = 30.46 or name = "WXYZ", and # before a remark'
        ) from None


def number(text: str, decimal_comma: bool | None = None) -> float:
    """A finite number. `decimal_comma` says which mark the rest of the file uses, where that is known."""
    text = unicodedata.normalize("NFKC", text.strip().translate(_DIGITS))
    if "," in text and "." in text:
        decimal_comma = text.rindex(",") > text.rindex(".")
    grouping = "." if decimal_comma else ","
    if decimal_comma is not None and re.fullmatch(
        rf"[-+]?[1-9]\d{{0,2}}([{grouping}]\d{{3}})+([.,]\d*)?", text
    ):
        text = text.replace(grouping, "")
    value = float(text.replace(",", ".").replace("_", "!"))
    if not math.isfinite(value):
        raise ValueError(f"{text!r} is not finite")
    return value


def degrees(text: str, axis: str) -> float:
    """A latitude or longitude (`axis` "lat" or "lon"), decimal or in degrees, minutes and seconds."""
    letters, limit = ("NS", 90) if axis == "lat" else ("EW", 180)
    plain = text.translate(_FULL_WIDTH).strip().replace("−", "-").replace("–", "-").replace(",", ".")
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+|E[-+]\d+)?", plain):
        value = float(plain)
    else:
        plain = re.sub(r"(?<=\d)\s*(?:deg|d)(.*\d)m(?:(.*\d)s)?", r" \1 \2", plain, flags=re.I).upper()
        sides = re.findall(r"[^\W\dº]", plain)
        parts = [float(part) for part in re.findall(r"\d+(?:\.\d*)?", plain)]
        whole = all(part.is_integer() for part in parts[:-1]) and all(part < 60.0001 for part in parts[1:])
        whole &= not re.search(r"[()]|-\s*$", plain)  # an accountant's minus must not be lost
        if not (1 <= len(parts) <= 3 and whole and len(sides) <= 1 and set(sides) <= set(letters)):
            example = "30.46 or 30°27'36\"N" if axis == "lat" else "-91.21 or 91°12'36\"W"
            raise ValueError(f"{text!r} is no {axis}; write it like {example}")
        value = sum(part / 60**k for k, part in enumerate(parts))
        value *= -1 if plain.startswith("-") or letters[1] in sides else 1
    if abs(value) > limit:
        hint = "are lat and lon swapped?" if axis == "lat" and abs(value) <= 180 else "give it in degrees"
        raise ValueError(f"{axis} = {text} is outside -{limit} to {limit}; {hint}")
    return value


def _coordinates(text: str) -> list[str]:
    for separator in (";", ", ", ",", None):
        if len(parts := text.split(separator)) == 2:
            return parts
    raise ValueError(f"{text!r} is not LAT,LON; write it like 42.05,-87.68")


def place(text: str) -> tuple[float, float]:
    lat, lon = _coordinates(text)
    return degrees(lat, "lat"), degrees(lon, "lon")


def rounding_deg(text: str) -> float:
    """What the last digit of a typed place is worth. The finer half counts: the other may end in zeros."""
    steps_deg = []
    for coordinate in _coordinates(text):
        parts = re.findall(r"\d+(?:[.,](\d*))?", coordinate)  # the decimals of degrees, minutes and seconds
        steps_deg.append(1 / 60 ** (len(parts) - 1) / 10 ** len(parts[-1]))
    return min(steps_deg)


def pi_code(text: str) -> str | None:
    """An RDS PI code as four hexadecimal digits, or None if this is none. No PI code begins with a zero."""
    found = re.fullmatch(r"(?:0x)?([1-9a-f][0-9a-f]{3})(?:h|[.,]0)?", text.strip(), re.IGNORECASE)
    return found[1].upper() if found else None
