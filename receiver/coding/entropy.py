"""Round coefficients to one step, and pack them by the Huffman coder of zlib.

Each group of coefficients has a level: its RMS is 2^(level / 2) steps. The levels are sent first. The values
follow, sorted by their groups' levels, so that each block of the stream holds like values and has a code of
its own. Nothing here may change without a new CODEC, because archives rest on it.
"""

import zlib
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from receiver.coding.frame import DamagedFrame
from receiver.coding.transform import AMPLITUDE, PHASE

GROUP = 64
LOWEST_LEVEL, HIGHEST_LEVEL = -16, 46
LEAST_CODED_LEVEL = -2  # a group whose RMS is under half a step would be nearly all zeros
MOST_STEPS = 2.0**22  # that any coefficient may have
# No member of a group can be more than ten times the RMS that its level states. So below the first of these
# levels two values fit one byte, and up to the second one value does. Above it, the lowest bits are sent as
# they are. Pairs matter, because a Huffman code spends at least one bit on each byte.
UNPAIRED_LEVEL, WIDEST_LEVEL = 0, 6
BLOCK_LEVELS = (1, 3, 5)  # each begins a new block. With more, the codes' tables cost more than they save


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


@dataclass(frozen=True, slots=True)
class CodingOrder:
    """The values that are sent, sorted by their groups' levels."""

    places: np.ndarray  # of each, among all the coefficients
    starts: list[int]  # of each level from LEAST_CODED_LEVEL up, and then the end

    @classmethod
    def of(cls, levels: np.ndarray, least_level: int, count: int) -> "CodingOrder":
        if levels.min() < LOWEST_LEVEL or levels.max() > HIGHEST_LEVEL:
            raise DamagedFrame("a station's levels are out of range")
        groups = np.flatnonzero(sent_groups(levels, least_level))
        coded_levels = np.maximum(levels.ravel()[groups], LEAST_CODED_LEVEL)
        groups = groups[np.argsort(coded_levels, kind="stable")]

        all_sizes = np.tile(group_sizes(count), 2)
        starts, sizes = (np.cumsum(all_sizes) - all_sizes)[groups], all_sizes[groups]
        places = np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)
        places += np.arange(len(places))
        totals = np.bincount(np.sort(coded_levels) - LEAST_CODED_LEVEL, sizes).astype(int)
        return cls(places, [0, *np.cumsum(totals).tolist()])

    def start(self, level: int) -> int:
        """How many values have a lower level."""
        return self.starts[min(level - LEAST_CODED_LEVEL, len(self.starts) - 1)]

    @property
    def plane_starts(self) -> list[int]:
        """For each low bit, the first value that has it sent as it is. Two levels double the RMS."""
        return self.starts[WIDEST_LEVEL + 1 - LEAST_CODED_LEVEL : -1 : 2]

    def coefficients(self, rounded: np.ndarray, count: int, step: float) -> np.ndarray:
        """Both rows, with zeros in the groups that were not sent."""
        values = np.zeros(2 * count, np.float32)
        values[self.places] = rounded.astype(np.float32) * np.float32(step)
        return values.reshape(2, count)


def pack(values: np.ndarray, levels: np.ndarray, step: float, least_level: int) -> bytes:
    """A raw deflate stream of the levels' changes, the pairs and the single values. Then the low bits."""
    order = CodingOrder.of(levels, least_level, values.shape[1])
    rounded = np.rint(values.take(order.places) / np.float32(step)).astype(np.int32)
    planes = [np.zeros(0, np.uint8)]
    for start in order.plane_starts:
        planes.append((rounded[start:] & 1).astype(np.uint8))
        rounded[start:] >>= 1

    small = rounded.astype(np.uint8)
    paired = order.start(UNPAIRED_LEVEL) // 2 * 2
    pairs = small[:paired:2] << 4 | small[1:paired:2] & 15
    blocks = [
        np.diff(levels.ravel(), prepend=0).astype(np.int8),
        *np.split(pairs, [order.start(LEAST_CODED_LEVEL + 1) // 2]),
        *np.split(small[paired:], [order.start(level) - paired for level in BLOCK_LEVELS]),
    ]
    coder = zlib.compressobj(wbits=-15, memLevel=9, strategy=zlib.Z_HUFFMAN_ONLY)
    stream = b"".join(coder.compress(block.tobytes()) + coder.flush(zlib.Z_BLOCK) for block in blocks)
    return stream + coder.flush() + np.packbits(np.concatenate(planes)).tobytes()


def unpack(payload: bytes, count: int, step: float, least_level: int) -> tuple[np.ndarray, np.ndarray]:
    """The values and the levels. Raises DamagedFrame."""
    groups, decoder = 2 * len(group_sizes(count)), zlib.decompressobj(wbits=-15)
    try:
        stream = np.frombuffer(decoder.decompress(payload, groups + 2 * count + 1), np.int8)
    except zlib.error:
        raise DamagedFrame("a station's payload is no deflate stream") from None
    if not decoder.eof or len(stream) < groups:
        raise DamagedFrame("a station's payload is cut off")
    levels = np.cumsum(stream[:groups], dtype=np.int32).reshape(2, -1)
    order = CodingOrder.of(levels, least_level, count)

    sent, pair_count = len(order.places), order.start(UNPAIRED_LEVEL) // 2
    low_bits = sum(sent - start for start in order.plane_starts)
    if len(stream) != groups + sent - pair_count or len(decoder.unused_data) != -(-low_bits // 8):
        raise DamagedFrame("a station's payload does not match its levels")
    pairs = stream[groups : groups + pair_count]
    rounded = np.empty(sent, np.int32)
    # A shift to the right keeps the sign.
    rounded[: 2 * pair_count : 2] = pairs >> 4
    rounded[1 : 2 * pair_count : 2] = pairs << 4 >> 4
    rounded[2 * pair_count :] = stream[groups + pair_count :]

    bits = np.unpackbits(np.frombuffer(decoder.unused_data, np.uint8), count=low_bits)
    for start in reversed(order.plane_starts):
        bits, plane = np.split(bits, [len(bits) - (sent - start)])
        rounded[start:] = rounded[start:] << 1 | plane
    return order.coefficients(rounded, count, step), levels
