"""Read a station's PI code and name from its RDS. Nothing is given that has not passed its check word."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import uniform_filter1d

from hardware.rds_code import (
    BIT_RATE_HZ,
    BLOCK_BITS,
    CHECK_BITS,
    GROUP_BITS,
    OFFSET_C_PRIME,
    OFFSETS,
    SUBCARRIER_HZ,
    WORD_BITS,
    check_word,
)
from receiver import fft

HALF_SYMBOL_HZ = 2 * BIT_RATE_HZ  # which is also the signal's width on each side of its subcarrier
OVERSAMPLING = 8
CARRIER_S, CLOCK_S = 0.03, 0.2  # over which their phases are averaged. A crystal moves neither much meanwhile
LEAST_BLOCKS = 3  # in step with each other, before any is believed; noise passes one check in a thousand
# The letters of the standard's own table beyond ASCII, from 0x80 on.
ACCENTED = (
    "áàéèíìóòúùÑÇŞß¡Ĳâäêëîïôöûüñçşǧıĳªα©‰Ǧěňőπ€£$←↑→↓º¹²³±İńűµ¿÷°¼½¾§"
    "ÁÀÉÈÍÌÓÒÚÙŘČŠŽÐĿÂÄÊËÎÏÔÖÛÜřčšžđŀÃÅÆŒŷÝÕØÞŊŔĆŚŹŦðãåæœŵýõøþŋŕćśźŧ "
)
_CHECKS = np.array(
    [check_word(1 << bit) for bit in range(WORD_BITS)][::-1] + [1 << bit for bit in range(CHECK_BITS)][::-1]
)

Group = list[int | None]  # its four words. None is one that failed its check


@dataclass(frozen=True, slots=True)
class Identity:
    pi: str | None = None  # four hexadecimal digits
    name: str | None = None


def _smoothed_phase(values: np.ndarray, size: float) -> np.ndarray:
    return np.unwrap(np.angle(uniform_filter1d(values, round(size), mode="constant")))


def _bits(frequency_hz: np.ndarray, rate_hz: float) -> np.ndarray:
    """From the discriminator's output."""
    bin_hz = rate_hz / len(frequency_hz)
    centre, half = round(SUBCARRIER_HZ / bin_hz), round(HALF_SYMBOL_HZ / bin_hz)
    bins = np.arange(-half, half + 1)
    spectrum = np.zeros(OVERSAMPLING * half, complex)
    spectrum[bins] = fft.rfft(frequency_hz)[centre + bins] * np.cos(np.pi / 2 * bins / half)
    baseband, baseband_hz = fft.ifft(spectrum), len(spectrum) * bin_hz

    # The subcarrier is suppressed, but its double shows in the square. So does the half symbols' clock.
    signal = (baseband * np.exp(-0.5j * _smoothed_phase(baseband**2, CARRIER_S * baseband_hz))).real
    places = np.arange(len(signal))
    turns = places * HALF_SYMBOL_HZ / baseband_hz
    turns += _smoothed_phase(signal**2 * np.exp(-2j * np.pi * turns), CLOCK_S * baseband_hz) / (2 * np.pi)
    peaks = np.interp(np.arange(np.ceil(turns[0]), turns[-1]), np.maximum.accumulate(turns), places)
    halves = np.interp(peaks, places, signal)

    # The two halves of a bit always differ, which shows where the bits begin. A one changes the sign.
    steps = np.diff(halves)
    symbols = max(steps[::2], steps[1::2], key=lambda values: np.abs(values).mean())
    return (symbols[1:] * symbols[:-1] < 0).astype(np.int64)


def groups_in(frequency_hz: np.ndarray, rate_hz: float) -> list[Group]:
    """Of unbroken samples of a station's frequency from moment to moment."""
    if (
        rate_hz < 2 * (SUBCARRIER_HZ + 2 * HALF_SYMBOL_HZ)
        or len(frequency_hz) / rate_hz < GROUP_BITS / BIT_RATE_HZ
    ):
        return []
    if len(bits := _bits(frequency_hz, rate_hz)) < BLOCK_BITS:
        return []
    blocks = sliding_window_view(bits, BLOCK_BITS)  # one for each bit at which a block might begin
    offsets = np.bitwise_xor.reduce(blocks * _CHECKS, axis=1)
    words = blocks[:, :WORD_BITS] @ (1 << np.arange(WORD_BITS)[::-1])
    passed = {}  # each word, by the bit at which its group begins and by its place in that
    for place, offset in (*enumerate(OFFSETS), (2, OFFSET_C_PRIME)):
        for bit in np.flatnonzero(offsets == offset).tolist():
            passed[bit - place * BLOCK_BITS, place] = int(words[bit])
    if not passed:
        return []
    ((step, count),) = Counter(start % GROUP_BITS for start, _ in passed).most_common(1)
    starts = (
        sorted({start for start, _ in passed if start % GROUP_BITS == step}) if count >= LEAST_BLOCKS else []
    )
    return [[passed.get((start, place)) for place in range(4)] for start in starts]


def _letter(code: int) -> str:
    return ACCENTED[code - 0x80] if code >= 0x80 else chr(code) if 0x20 <= code < 0x7F else " "


def identity_of(groups: Sequence[Group]) -> Identity:
    """A PI code must come twice. A station that keeps changing its name is given the first whole one."""
    codes = Counter(group[0] for group in groups if group[0]).most_common(1)
    if not codes or codes[0][1] < 2:
        return Identity()
    code, parts = codes[0][0], dict[int, int]()
    for pi, kind, _, letters in groups:
        # Groups of type 0 carry the name, two letters at a time.
        if pi not in (code, None) or kind is None or letters is None or kind >> 12:
            continue
        if parts.setdefault(kind & 3, letters) != letters:
            parts = {kind & 3: letters}
        if len(parts) == 4:
            name = "".join(_letter(parts[k] >> 8) + _letter(parts[k] & 0xFF) for k in range(4))
            return Identity(f"{code:04X}", name.strip() or None)
    return Identity(f"{code:04X}")


def same_programme(listed: str, heard: str) -> bool:
    """The second digit says what area a programme covers, and changes when a region opts out."""
    return listed[0] + listed[2:] == heard[0] + heard[2:]
