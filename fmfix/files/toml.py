"""TOML as people type it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from fmfix.files.text import read_text
from hardware.errors import InputError

LIMIT_MB = 1
_QUOTES = "\"'“”„‘’"
_SETTING = re.compile(r"(\s*)([\w-]+)(\s*=\s*)(.*)")
_NUMBER = re.compile(r"([-+−–]?)(\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)\s*?;?(\s*(?:#.*)?)")
_TEXT = re.compile(r"(?:[“”„](.*?)[“”]|[‘’](.*?)[‘’]|(\".*?\"))\s*?;?(\s*(?:#.*)?)")
_BARE = re.compile(rf"([^\W\d_][^#\[\]{{}}{_QUOTES}]*?)\s*?;?(\s*(?:#.*)?)")


def _value(value: str) -> str:
    if found := _NUMBER.fullmatch(value):
        digits = re.sub(r"^0+(?=\d)", "", found[2].replace(",", "."))
        return ("-" if found[1] not in ("", "+") else "") + digits + found[3]
    if found := _TEXT.fullmatch(value):
        return (found[3] or f'"{found[1] or found[2] or ""}"') + found[4]
    if (found := _BARE.fullmatch(value)) and found[1].lower() in ("true", "false", "nan", "inf"):
        return found[1].lower() + found[2]
    return f'"{found[1]}"{found[2]}' if found else value


def tidy(text: str) -> str:
    """Strict TOML with the same lines and comments: lower-case keys, decimal points, plain quotes."""
    lines, begun = [], False
    for line in text.replace("\xa0", " ").replace("\u200b", "").split("\n"):
        if found := _SETTING.fullmatch(line):
            line, begun = found[1] + found[2].lower() + found[3] + _value(found[4]), True
        elif found := re.fullmatch(r"(\s*\[+\s*[A-Za-z][\w.]*\s*\]+);?(.*)", line):
            line, begun = found[1].lower() + found[2], True
        elif (
            line.strip()
            and line.lstrip()[0] != "#"
            and (
                line.lstrip()[0] in ";`"
                or not (begun or "=" in line or re.match(r"\s*(\[|range_floor)", line))
            )
        ):
            line = "# " + line  # a title, or a comment as in an INI file
        lines.append(line)
    return "\n".join(lines)


def read_toml(path: Path) -> dict[str, Any]:
    text = tidy(read_text(path, LIMIT_MB))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}; correct that line") from None
