"""What a capture's name and folder say, as the usual recorders write them."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from hardware.captures.description import RAW_FORMS, Description
from hardware.captures.times import Doubt, doubtful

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
