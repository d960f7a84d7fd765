"""Read the payloads of codec 1, which archives and logs hold: asymmetric numeral systems (ANS).

The values and their order are those of `entropy.py`. The payload is a stack of 32-bit words, the state has 64
bits, and each probability has 24. The distributions are built by exact arithmetic, so that every machine has
the same ones.
"""

from bisect import bisect_right
from collections.abc import Sequence
from functools import cache
from itertools import pairwise

import numpy as np

from receiver.coding.entropy import LEAST_CODED_LEVEL, WIDEST_LEVEL, CodingOrder, group_sizes
from receiver.coding.frame import DamagedFrame

PRECISION_BITS, WORD_BITS = 24, 32
TOTAL = 1 << PRECISION_BITS
REACH = 127  # of a coded value
LEVEL_CHANGES_LEVEL = -1  # the level by which the changes from one group's level to the next are coded


@cache
def _cumulative(level: int) -> list[int]:
    """Of Student's t with 15 degrees of freedom, in which every value has at least one part in TOTAL."""
    base = 1 + np.arange(-REACH, REACH + 1) ** 2 / (13 * 2.0**level + 1)
    square = base * base
    fourth = square * square
    weights = np.floor(TOTAL / (fourth * fourth)) + 1
    below = (np.cumsum(weights) - weights) * ((TOTAL - len(weights)) / weights.sum())
    return [*(below.astype(int) + np.arange(len(weights))).tolist(), TOTAL]


class _Stack:
    def __init__(self, payload: bytes) -> None:
        self.words: list[int] = np.frombuffer(payload, "<u4").tolist()
        self.state = self.words.pop()
        if self.words:
            self.state = self.state << WORD_BITS | self.words.pop()

    def pop(self, cumulative: Sequence[int], count: int) -> np.ndarray:
        state, words, symbols = self.state, self.words, []
        for _ in range(count):
            quantile = state % TOTAL
            symbol = bisect_right(cumulative, quantile) - 1
            below = cumulative[symbol]
            state = (state >> PRECISION_BITS) * (cumulative[symbol + 1] - below) + quantile - below
            if state < 1 << WORD_BITS and words:
                state = state << WORD_BITS | words.pop()
            symbols.append(symbol)
        self.state = state
        return np.array(symbols, np.int64)


def unpack(payload: bytes, count: int, step: float, least_level: int) -> tuple[np.ndarray, np.ndarray]:
    """The values and the levels. Raises DamagedFrame."""
    if len(payload) % 4 or payload[-4:] in (b"", bytes(4)):
        raise DamagedFrame("a station's payload is cut off")
    stack = _Stack(payload)
    changes = stack.pop(_cumulative(LEVEL_CHANGES_LEVEL), 2 * len(group_sizes(count))) - REACH
    levels = np.cumsum(changes).reshape(2, -1)
    order = CodingOrder.of(levels, least_level, count)
    rounded = np.empty(len(order.places), np.int64)
    for level, (start, stop) in enumerate(pairwise(order.starts), LEAST_CODED_LEVEL):
        low_bits = max(0, (level - WIDEST_LEVEL + 1) // 2)
        whole = stack.pop(_cumulative(level - 2 * low_bits), stop - start) - REACH
        if low_bits:
            uniform = range(0, TOTAL + 1, TOTAL >> low_bits)
            whole = (whole << low_bits) + stack.pop(uniform, stop - start)
        rounded[start:stop] = whole
    if stack.state:
        raise DamagedFrame("a station's payload does not match its levels")
    return order.coefficients(rounded, count, step), levels
