"""Round coefficients to one step, and code them by asymmetric numeral systems (ANS).

Each group of coefficients has a level: its RMS is 2^(level / 2) steps. The levels are sent first, and say by
which distribution each group is coded. The distributions are built by exact arithmetic, so that every machine
has the same ones. Nothing here may change without a new CODEC, because archives rest on it.
"""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from constriction import stream

from receiver.coding.frame import DamagedFrame
from receiver.coding.transform import AMPLITUDE, PHASE

GROUP = 64
LOWEST_LEVEL, HIGHEST_LEVEL = -16, 46
LEAST_CODED_LEVEL = -2  # a group whose RMS is under half a step would be nearly all zeros
WIDEST_LEVEL = 6  # a group above this has its lowest bits sent as they are
REACH = 127  # of a coded value; no member of a group can be more than ten times the RMS that its level states
MOST_STEPS = 2.0**22  # that any coefficient may have
LEVEL_CHANGES_LEVEL = -1  # the level by which the changes from one group's level to the next are coded


@lru_cache(maxsize=64)
def group_sizes(count: int) -> np.ndarray:
    """The first groups are small, because the phase's spectrum falls steeply there."""
    starts = np.r_[0, 2 ** np.arange(6), GROUP:count:GROUP]
    return np.diff(starts[starts < count], append=count)


def group_powers(values: np.ndarray) -> np.ndarray:
    """The mean square of each group. Shape: row, group."""
    sizes = group_sizes(values.shape[1])
    return np.add.reduceat(values**2, np.cumsum(sizes) - sizes, axis=1) / sizes


def levels_of(powers: np.ndarray | float, step: float) -> np.ndarray:
    return np.clip(np.rint(np.log2(powers / step**2 + 1e-30)), LOWEST_LEVEL, HIGHEST_LEVEL).astype(np.int32)


def sent_groups(levels: np.ndarray, least_level: int) -> np.ndarray:
    """A mask by row and group. Wherever the amplitude is sent, the phase is sent too."""
    sent = levels >= least_level
    sent[PHASE] |= sent[AMPLITUDE]
    return sent


@cache
def _model(level: int) -> stream.model.Categorical:
    """Student's t with 15 degrees of freedom, whose tails forgive a tone among the noise."""
    base = 1 + np.arange(-REACH, REACH + 1) ** 2 / (13 * 2.0**level + 1)
    square = base * base
    fourth = square * square
    return stream.model.Categorical(np.floor(2**24 / (fourth * fourth)) + 1, perfect=False)


@dataclass(frozen=True, slots=True)
class _Class:
    """The values of all groups that have one level."""

    model: stream.model.Categorical  # of their upper bits
    low_bits: int
    members: slice  # of the values in their coding order


def _coding_order(levels: np.ndarray, least_level: int, count: int) -> tuple[np.ndarray, list[_Class]]:
    """The places of the values that are sent, sorted by their groups' levels, and the classes they form."""
    groups = np.flatnonzero(sent_groups(levels, least_level))
    coded_levels = np.maximum(levels.ravel()[groups], LEAST_CODED_LEVEL)
    groups = groups[np.argsort(coded_levels, kind="stable")]

    all_sizes = np.tile(group_sizes(count), 2)
    starts, sizes = (np.cumsum(all_sizes) - all_sizes)[groups], all_sizes[groups]
    sorted_starts = np.cumsum(sizes) - sizes
    places = np.repeat(starts - sorted_starts, sizes)
    places += np.arange(len(places))

    totals = np.bincount(np.sort(coded_levels) - LEAST_CODED_LEVEL, sizes).astype(int)
    classes, first = [], 0
    for level, total in enumerate(totals.tolist(), LEAST_CODED_LEVEL):
        if total:
            low_bits = max(0, (level - WIDEST_LEVEL + 1) // 2)
            classes.append(_Class(_model(level - 2 * low_bits), low_bits, slice(first, first + total)))
            first += total
    return places, classes


def pack(values: np.ndarray, levels: np.ndarray, step: float, least_level: int) -> bytes:
    places, classes = _coding_order(levels, least_level, values.shape[1])
    rounded = np.rint(values.take(places) / np.float32(step)).astype(np.int32)
    parts = [(np.diff(levels.ravel(), prepend=0).astype(np.int32) + REACH, _model(LEVEL_CHANGES_LEVEL))]
    for kind in classes:
        whole, low_bits = rounded[kind.members], kind.low_bits
        parts.append(((whole >> low_bits) + REACH, kind.model))
        if low_bits:
            parts.append((whole & (1 << low_bits) - 1, stream.model.Uniform(1 << low_bits)))
    coder = stream.stack.AnsCoder()
    for symbols, model in reversed(parts):  # it is a stack, so what goes in last comes out first
        coder.encode_reverse(symbols, model)
    return coder.get_compressed().astype("<u4").tobytes()


def unpack(payload: bytes, count: int, step: float, least_level: int) -> tuple[np.ndarray, np.ndarray]:
    """The values, with zeros in the groups that were not sent, and the levels."""
    if len(payload) % 4 or payload[-4:] in (b"", bytes(4)):
        raise DamagedFrame("a station's payload is cut off")
    coder = stream.stack.AnsCoder(np.frombuffer(payload, "<u4").astype(np.uint32))
    changes = coder.decode(_model(LEVEL_CHANGES_LEVEL), 2 * len(group_sizes(count))) - REACH
    levels = np.cumsum(changes).reshape(2, -1)
    if levels.min() < LOWEST_LEVEL or levels.max() > HIGHEST_LEVEL:
        raise DamagedFrame("a station's levels are out of range")
    places, classes = _coding_order(levels, least_level, count)
    rounded = np.empty(len(places), np.float32)
    for kind in classes:
        size, low_bits = kind.members.stop - kind.members.start, kind.low_bits
        whole = coder.decode(kind.model, size) - REACH
        if low_bits:
            whole = (whole << low_bits) + coder.decode(stream.model.Uniform(1 << low_bits), size)
        rounded[kind.members] = whole
    if not coder.is_empty():
        raise DamagedFrame("a station's payload does not match its levels")
    values = np.zeros(2 * count, np.float32)
    values[places] = rounded * np.float32(step)
    return values.reshape(2, count), levels
