"""Choose one channel of a capture that holds several, as FILE#2 does."""

import re
from dataclasses import replace
from pathlib import Path

from hardware.captures.description import Samples
from hardware.errors import InputError, option

MOST_CHANNELS = 64


def split_channel(path: Path) -> tuple[Path, int | None]:
    """The file, and the number after its #. A file whose own name ends so is left as it is."""
    found = re.fullmatch(r"(.+)#(\d{1,4})", path.name)
    if not found or path.exists() or path.with_name(path.name + ".sigmf-meta").exists():
        return path, None
    return path.with_name(found[1]), int(found[2])


def check_channel(path: Path, channel: int | None, count: int) -> int:
    """Returns its place, counted from zero."""
    if channel is None and count > 1:
        raise InputError(
            f"{path}: holds {count} channels; choose one, as {path.name}#1 to {path.name}#{count}"
        )
    if channel is not None and not 1 <= channel <= count:
        remedy = (
            f"choose #1 to #{count}"
            if count > 1
            else f"if a raw file holds several, say how many with {option('channels')}"
        )
        raise InputError(f"{path}: has no channel {channel}; {remedy}")
    return (channel or 1) - 1


def one_channel(path: Path, samples: Samples, channel: int | None, stated: int | None) -> Samples:
    """`stated` is how many the user says there are, which counts where the file does not say."""
    if stated and samples.channels == 1:
        samples = replace(samples, channels=stated)
    place = check_channel(path, channel, samples.channels)
    if samples.in_turn:
        return replace(samples, channel=place)
    return replace(samples, extents=[samples.extents[place]], channels=1)
