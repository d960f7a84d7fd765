"""Text and numbers, however an editor or a spreadsheet saved them."""

import codecs
import logging
import math
import re
import unicodedata
from pathlib import Path

from hardware.errors import InputError

log = logging.getLogger(__name__)

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FULL_WIDTH = {0xFEE0 + code: code for code in range(0x21, 0x7F)}  # NFKC would turn º into a letter
_DIGITS = str.maketrans(
    {"−": "-", "–": "-", " ": "", "\xa0": "", "\u202f": "", "\u2009": "", "'": "", "’": ""}
)


def _decode(path: Path, raw: bytes, legacy: str) -> str:
    for mark, encoding in MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, "replace")
    even, odd = raw[:400:2].count(0), raw[1:400:2].count(0)
    if abs(even - odd) > len(raw[:400]) / 4:
        return raw.decode("utf-16-be" if even > odd else "utf-16-le", "replace")
    if b"\0" in raw[:4096].rstrip(b"\0") or raw.startswith(b"PK\3\4"):
        raise InputError(
            f"{path}: is not a text file; check the order of the files, or save it as text or CSV"
        )
    try:
        return raw.decode()
    except UnicodeDecodeError:
        text = raw.decode(errors="replace")
        if 2 * text.count("\ufffd") < len(re.findall(r"[^\0-\x7f]", text)):
            log.warning("%s: has bytes that are not UTF-8; if names look wrong, save it again", path)
            return text
        log.warning("%s: not UTF-8, so read as %s; if names look wrong, save it as UTF-8", path, legacy)
        return raw.decode(legacy, "replace")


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


def text_of(path: Path, raw: bytes, legacy: str = "Windows-1252") -> str:
    """With plain line ends. `legacy` is the encoding to assume where it is not Unicode."""
    text = re.sub(r"\r+\n?", "\n", _decode(path, raw, legacy)).replace("\ufeff", "").rstrip("\0\x1a")
    if not text.strip():
        raise InputError(f"{path}: is empty; copy or save it again")
    return text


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
