"""What is known of a capture, from its flags, its container or its name."""

from dataclasses import dataclass, field, fields, replace
from pathlib import Path

import numpy as np

from hardware.captures.recording import Segment
from hardware.captures.times import Doubt

RAW_FORMS = {"u8": "u1", "s8": "i1", "s16": "<i2", "f32": "<f4"}  # after "c" for IQ or "r" for real

FORMS = ("cu8", "cs8", "cs16", "cf32", "ru8", "rs8", "rs16", "rf32")


@dataclass(frozen=True, slots=True)
class Description:
    """None: not said."""

    form: str | None = None
    rate_hz: float | None = None
    centre_hz: float | None = None
    second_centre_hz: float | None = None  # of the middle third of a librtlsdr-2freq capture
    start_s: float | None = None  # UTC
    if_hz: float | None = None  # real samples only: where the front end puts centre_hz
    swap_iq: bool | None = None
    doubt: Doubt | None = None  # of start_s
    channels: int | None = None

    def over(self, other: "Description") -> "Description":
        """This one, with its gaps filled from the other."""
        said = {f.name: value for f in fields(self) if (value := getattr(self, f.name)) is not None}
        return replace(replace(other, **said), doubt=other.doubt if self.start_s is None else self.doubt)


@dataclass(frozen=True, slots=True)
class Samples:
    """Where the samples are, and what their container says of them."""

    path: Path
    dtype: np.dtype
    real: bool
    extents: list[tuple[int, int]]  # each run of samples in the file: its offset and size in bytes
    said: Description = field(default_factory=Description)
    segments: tuple[Segment, ...] = ()
    promised_bytes: int = 0  # by the container's header
    driver: str = ""
    packed: bool = False  # each value has three bytes
    role: str = ""
    simulated: bool = False
    held: np.ndarray | None = None  # the values themselves, where there is no file
    channels: int = 1
    in_turn: bool = True  # their samples come in turn. Else each has one of the extents
    channel: int = 0  # the one to read

    @property
    def size_bytes(self) -> int:
        return sum(size for _, size in self.extents)
