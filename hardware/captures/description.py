"""What is known of a capture from its flags, its container or its name, and which channel is meant."""

import re
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from hardware.captures.recording import Segment
from hardware.captures.times import Doubt, doubtful
from hardware.errors import InputError, option

RAW_FORMS = {"u8": "u1", "s8": "i1", "s16": "<i2", "f32": "<f4"}  # after "c" for IQ or "r" for real

PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
EXTENSIONS = {"cfile": "cf32", "fc32": "cf32", "ci8": "cs8", "ci16": "cs16", "sc16": "cs16"}
LOWEST_CENTRE_HZ = 21e6
_NUMBER = r"(?<![\d.])(\d+(?:\.\d+)?) ?([kmg]?)"
# The pattern, the order of its digits, and whether local time is the likelier reading.
_TIMES = (
    (r"/hackrf_(\d{8})_(\d{6})", "%Y%m%d%H%M%S", True),  # although it ends in Z
    (r"/[^/]*(?<!\d)(\d{8})[_t](\d{6})(?!\d)", "%Y%m%d%H%M%S", False),  # SDR#, HDSDR, KiwiSDR
    (r"/[^/]*(\d\d-\d\d-\d\d)_(\d\d-\d\d-\d{4})", "%H-%M-%S%d-%m-%Y", True),  # SDR++
    (r"(\d{4}_\d\d_\d\d)/(\d\d-\d\d-\d\d)", "%Y_%m_%d%H-%M-%S", True),  # SDR#'s dated folders
    (r"/[^/]*(\d{4}-\d\d-\d\d)t(\d\d_\d\d_\d\d)", "%Y-%m-%d%H_%M_%S", False),  # SDRangel
    (r"/[^/]*(\d{4}-\d\d-\d\d)t(\d\dh\d\dm\d\d)z", "%Y-%m-%d%Hh%Mm%S", False),
)

MOST_CHANNELS = 64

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


def _start(place: str) -> tuple[float | None, Doubt | None]:
    for pattern, order, local in _TIMES:
        if found := re.search(pattern, place):
            with suppress(ValueError):  # digits that are no date
                moment = datetime.strptime(found[1] + found[2], order)
                return (
                    (moment.replace(tzinfo=UTC).timestamp(), None)
                    if "/gqrx_" in place
                    else doubtful(moment, local)
                )
    return None, None


def from_name(path: Path) -> Description:
    name = path.name.lower()
    start_s, doubt = _start(f"{path.absolute().parent.name}/{name}")
    if found := re.search(r"gqrx_\d{8}_\d{6}_(\d+)_(\d+)_fc", name):
        return Description("cf32", float(found[2]), float(found[1]), start_s=start_s, doubt=doubt)
    if found := re.fullmatch(r"\d{8}t\d{6}z_(\d+)_.*iq\.wav", name):  # KiwiSDR
        return Description(centre_hz=float(found[1]), start_s=start_s)
    if found := re.search(r"(\d+(?:\.\d+)?)([km])_.*_(\d+)hz_pcm(8|16)iq", name):  # here Hz marks the rate
        form = {"8": "cu8", "16": "cs16"}[found[4]]
        return Description(form, float(found[3]), float(found[1]) * PREFIXES[found[2]], start_s=start_s)

    def only(unit: str) -> float | None:
        values = {float(digits) * PREFIXES[prefix] for digits, prefix in re.findall(_NUMBER + unit, name)}
        return values.pop() if len(values) == 1 else None

    extension = name.rpartition(".")[2]
    form = EXTENSIONS.get(extension, extension)
    known = form[:1] in ("c", "r") and form[1:] in RAW_FORMS
    rate_hz, centre_hz = only("sps"), only("hz")
    # A number of hertz far below any FM band may as well be the rate.
    if centre_hz and centre_hz < LOWEST_CENTRE_HZ and not name.endswith(".wav"):
        centre_hz = None
    return Description(form if known else None, rate_hz, centre_hz, start_s=start_s, doubt=doubt)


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
