"""Values in a table of ranges that are no ranges in metres."""

import logging
import re
from pathlib import Path

import numpy as np

from hardware.errors import InputError

log = logging.getLogger(__name__)

UNITS_M = {"mm": 1e-3, "cm": 1e-2, "dm": 0.1, "km": 1e3, "ft": 0.3048, "feet": 0.3048}
UNITS_M |= {
    f"{prefix}met{ending}": m for prefix, m in (("milli", 1e-3), ("centi", 1e-2)) for ending in ("res", "ers")
}
# What firmware writes for no answer: a round figure, all nines, or a full register in any unit.
CODE = re.compile(r"[1-9]|9+|25|255|4095|819[01]|32767|6553[56]?|2147483\d*|4294967\d*")
APART, OFTENER = 1.2, 4  # how much a code exceeds every range, or how much oftener it comes than any
WIDER = 8.0  # times the anchors' width: ranges that differ so much are in another unit


def split_unit(heading: str) -> tuple[str, str]:
    """Of a squashed heading."""
    unit = next((unit for unit in UNITS_M if heading.endswith(unit) and heading != unit), "")
    return heading.removesuffix(unit), unit


def answered(path: Path, ranges_m: np.ndarray, unit_m: float, width_m: float) -> np.ndarray:
    """Which are measurements. `width_m` is that of the anchors, within which a repeated range may be true."""
    values_m, counts = np.unique(ranges_m, return_counts=True)
    good = np.ones(len(values_m), bool)
    for k in np.flatnonzero((counts > 1) & (values_m > width_m))[::-1][:1000].tolist():
        good[k] = False
        code = CODE.fullmatch(f"{values_m[k] / unit_m:.6f}".replace(".", "").strip("0"))
        if (
            code
            and good.any()
            and (values_m[k] > APART * values_m[good].max() or counts[k] > OFTENER * counts[good].max())
        ):
            log.warning(
                "%s: %d of %d ranges are exactly %g, which is taken to mean no answer; they are left out",
                *(path, counts[k], len(ranges_m), values_m[k] / unit_m),
            )
        else:
            good[k] = True
    return np.isin(ranges_m, values_m[good])


def check_unit(path: Path, ranges_m: np.ndarray, width_m: float) -> None:
    """However far off a node is, its ranges to the anchors differ by no more than their width."""
    low_m, usual_m, high_m = np.percentile(ranges_m, (10, 50, 90))
    if min(usual_m, high_m - low_m) > WIDER * width_m:
        raise InputError(
            f"{path}: its ranges are about {usual_m:.0f} m, but the anchors span {width_m:.3g} m; are they in"
            " millimetres or centimetres? Then head the column range_mm or range_cm"
        )
