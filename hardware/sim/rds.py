"""The RDS of a simulated station: its PI code and name in groups 0A, between groups of radiotext."""

import zlib
from functools import lru_cache

import numpy as np

from hardware.rds_code import BLOCK_BITS, CHECK_BITS, OFFSETS, check_word

TEXT = "Simulated by fmfix; not on air.\r"
NO_ALTERNATIVES = 0xE0CD  # block C of a station that names no other frequency


def usual_pi(name: str) -> str:
    return f"{0x1000 + zlib.crc32(name.encode()) % 0xF000:04X}"


def _words(text: str) -> list[int]:
    data = text.encode("ascii", "replace")
    return [data[k] << 8 | data[k + 1] for k in range(0, len(data), 2)]


@lru_cache(maxsize=512)
def half_symbols(pi: str, name: str) -> np.ndarray:
    """One cycle of the signal as +1 and -1, two for each bit."""
    code, letters, text, groups = int(pi, 16), _words(f"{name:8.8}"), _words(TEXT), []
    for k in range(len(text) // 2):
        groups.append((code, 0x0008 | k % 4, NO_ALTERNATIVES, letters[k % 4]))
        groups.append((code, 0x2000 | k, text[2 * k], text[2 * k + 1]))
    blocks = [
        word << CHECK_BITS | check_word(word) ^ offset
        for group in groups
        for word, offset in zip(group, OFFSETS, strict=True)
    ]
    bits = (np.array(blocks)[:, None] >> np.arange(BLOCK_BITS)[::-1] & 1).ravel()
    # A one changes the sign. After two rounds the sign is back at its start, so the cycle closes.
    signs = 1 - 2 * (np.cumsum(np.tile(bits, 2)) % 2)
    return np.outer(signs, (1, -1)).ravel().astype(np.int8)
