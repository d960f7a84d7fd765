"""What is known of a capture, and what its file name adds."""

import re
from dataclasses import dataclass, field, fields, replace
from datetime import UTC, datetime

import numpy as np

from hardware.recording import Segment

RAW_FORMS = {"u8": "u1", "s8": "i1", "s16": "<i2", "f32": "<f4"}  # after "c" for IQ or "r" for real
PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
EXTENSIONS = {"cfile": "cf32", "fc32": "cf32", "ci8": "cs8", "ci16": "cs16", "sc16": "cs16"}
_NUMBER = r"(?<![\d.])(\d+(?:\.\d+)?) ?([kmg]?)"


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

    def over(self, other: "Description") -> "Description":
        """This one, with its gaps filled from the other."""
        said = {f.name: getattr(self, f.name) for f in fields(self)}
        return replace(other, **{name: value for name, value in said.items() if value is not None})


@dataclass(frozen=True, slots=True)
class Samples:
    """Where in a container the samples are, and what it says of them."""

    dtype: np.dtype
    real: bool
    offset_bytes: int
    size_bytes: int
    said: Description = field(default_factory=Description)
    segments: tuple[Segment, ...] = ()
    promised_bytes: int = 0  # by the container's header
    driver: str = ""


def _start_s(name: str) -> float | None:
    try:
        if found := re.search(r"(?<!\d)(\d{8})[_t](\d{6})(?!\d)", name):  # Gqrx, SDR#, HDSDR
            return datetime.strptime(found[1] + found[2], "%Y%m%d%H%M%S").replace(tzinfo=UTC).timestamp()
        if found := re.search(r"\d\d-\d\d-\d\d_\d\d-\d\d-\d{4}", name):  # SDR++ writes local time
            return datetime.strptime(found[0], "%H-%M-%S_%d-%m-%Y").timestamp()
    except (ValueError, OverflowError):
        pass  # digits that are no date
    return None


def from_name(name: str) -> Description:
    name = name.lower()
    if found := re.search(r"gqrx_\d{8}_\d{6}_(\d+)_(\d+)_fc", name):
        return Description("cf32", float(found[2]), float(found[1]), start_s=_start_s(name))

    def only(unit: str) -> float | None:
        values = {float(digits) * PREFIXES[prefix] for digits, prefix in re.findall(_NUMBER + unit, name)}
        return values.pop() if len(values) == 1 else None

    extension = name.rpartition(".")[2]
    form = EXTENSIONS.get(extension, extension)
    known = form[:1] in ("c", "r") and form[1:] in RAW_FORMS
    return Description(form if known else None, only("sps"), only("hz"), start_s=_start_s(name))
