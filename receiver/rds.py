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
ARI_HZ = 160.0  # its tones lie within 125 Hz of the subcarrier
MOST_OFFSET_HZ = 180.0  # the standard allows 6, but cheap coders miss that by far
LEAST_BLOCKS = 3  # in step with each other, before any is believed; noise passes one check in a thousand
STEADY_PARTS = 6  # of a name, none of which contradicts another
NATIONAL, FIRST_REGION = 2, 4
NORTH_AMERICAN_NETWORKS = "BDE"  # the first digits of codes that are regional there too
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


def _baseband(spectrum: np.ndarray, bin_hz: float, offset_hz: float, notch_hz: float) -> np.ndarray:
    """About the subcarrier, without its middle. RDS has no power there, and the old ARI signal has all."""
    centre, half = round((SUBCARRIER_HZ + offset_hz) / bin_hz), round(HALF_SYMBOL_HZ / bin_hz)
    bins = np.arange(-half, half + 1)
    wanted = np.zeros(OVERSAMPLING * half, complex)
    wanted[bins] = (
        spectrum[centre + bins] * np.cos(np.pi / 2 * bins / half) * (np.abs(bins) * bin_hz > notch_hz)
    )
    return fft.ifft(wanted)


def _offset_hz(spectrum: np.ndarray, bin_hz: float) -> float:
    """Of the subcarrier, which is three times the pilot's. Its double shows as a line in the square."""
    lines = np.abs(fft.fft(_baseband(spectrum, bin_hz, 0.0, ARI_HZ + MOST_OFFSET_HZ) ** 2))
    bins = np.arange(-(most := round(2 * MOST_OFFSET_HZ / bin_hz)), most + 1)
    return float(bins[lines[bins].argmax()] * bin_hz / 2)


def _bits(frequency_hz: np.ndarray, rate_hz: float) -> np.ndarray:
    """From the discriminator's output."""
    spectrum, bin_hz = fft.rfft(frequency_hz), rate_hz / len(frequency_hz)
    offset_hz = _offset_hz(spectrum, bin_hz)
    baseband = _baseband(spectrum, bin_hz, offset_hz, ARI_HZ)
    baseband_hz = len(baseband) * bin_hz

    # The subcarrier is suppressed, but its double shows in the square. So does the half symbols' clock.
    signal = (baseband * np.exp(-0.5j * _smoothed_phase(baseband**2, CARRIER_S * baseband_hz))).real
    places = np.arange(len(signal))
    turns = places * HALF_SYMBOL_HZ * (1 + offset_hz / SUBCARRIER_HZ) / baseband_hz
    turns += _smoothed_phase(signal**2 * np.exp(-2j * np.pi * turns), CLOCK_S * baseband_hz) / (2 * np.pi)
    peaks = np.interp(np.arange(np.ceil(turns[0]), turns[-1]), np.maximum.accumulate(turns), places)
    halves = np.interp(peaks, places, signal)

    # The two halves of a bit always differ, which shows where the bits begin. A one changes the sign.
    steps = np.diff(halves)
    symbols = max(steps[::2], steps[1::2], key=lambda values: np.abs(values).mean())
    return (symbols[1:] * symbols[:-1] < 0).astype(np.int64)


def groups_in(frequency_hz: np.ndarray, rate_hz: float) -> list[Group]:
    """Of unbroken samples of a station's frequency. Lost groups are empty, and one such ends the list."""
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
    starts = range(step - GROUP_BITS, len(bits) + GROUP_BITS, GROUP_BITS) if count >= LEAST_BLOCKS else ()
    return [[passed.get((start, place)) for place in range(4)] for start in starts]


def _letter(code: int) -> str:
    return ACCENTED[code - 0x80] if code >= 0x80 else chr(code) if 0x20 <= code < 0x7F else " "


def _name_parts(groups: Sequence[Group], code: int) -> list[tuple[int, int] | None]:
    """Each pair of letters with its place in the name, and None where one may have been lost."""
    parts: list[tuple[int, int] | None] = []
    for pi, kind, _, letters in groups:
        # Groups of type 0 carry the name.
        if pi not in (code, None) or kind is None or (letters is None and not kind >> 12):
            parts.append(None)
        elif letters is not None and not kind >> 12:
            parts.append((kind & 3, letters))
    return parts


def _whole_name(parts: Sequence[tuple[int, int] | None]) -> Sequence[int]:
    """Some stations keep changing theirs. So it must come in one run, or else have shown no change at all."""
    runs = Counter[tuple[int, ...]]()
    for first in range(len(parts) - 3):
        run = list(filter(None, parts[first : first + 4]))
        if [place for place, _ in run] == [0, 1, 2, 3]:
            runs[tuple(letters for _, letters in run)] += 1
    if runs:
        return runs.most_common(1)[0][0]
    counts = Counter(filter(None, parts))
    is_steady = sorted(place for place, _ in counts) == [0, 1, 2, 3] and counts.total() >= STEADY_PARTS
    return [letters for _, letters in sorted(counts)] if is_steady else ()


def identity_of(groups: Sequence[Group]) -> Identity:
    """A PI code must come twice."""
    codes = Counter(group[0] for group in groups if group[0]).most_common(1)
    if not codes or codes[0][1] < 2:
        return Identity()
    pairs = _whole_name(_name_parts(groups, codes[0][0]))
    name = "".join(_letter(pair >> 8) + _letter(pair & 0xFF) for pair in pairs)
    return Identity(f"{codes[0][0]:04X}", name.strip() or None)


def same_programme(listed: str, heard: str, place: tuple[float, float]) -> bool:
    """By two PI codes of a station near this lat and lon.

    A second digit from 4 to F names a region, and changes when that opts out of a national programme, whose
    digit is 2 or 3. Local programmes have 0. In North America most codes spell a call sign instead.
    """
    spells = place[0] > 14 and -170 < place[1] < -50 and listed[0] not in NORTH_AMERICAN_NETWORKS
    areas = sorted(int(code[1], 16) for code in (listed, heard))
    is_regional = areas[0] >= NATIONAL and areas[1] >= FIRST_REGION and not spells
    return listed == heard or (is_regional and listed[0] + listed[2:] == heard[0] + heard[2:])
