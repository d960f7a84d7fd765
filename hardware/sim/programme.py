"""A stereo FM broadcast with its RDS, as a phase that can be read at any time, the same in every process."""

import zlib
from functools import lru_cache

import numpy as np
from ducc0 import fft

from hardware.rds_code import BLOCK_BITS, CHECK_BITS, OFFSETS, check_word
from hardware.sim.scenario import Broadcaster

TEXT = "Simulated by fmfix; not on air.\r"
NO_ALTERNATIVES = 0xE0CD  # block C of a station that names no other frequency

TABLE_RATE_HZ = 486_400.0  # puts the pilot and its harmonics on bins of a passage's FFT
PASSAGE = 32_768  # 67 ms. Passages overlap by half, and each has its own sound and level
HALF = PASSAGE // 2
BIN_HZ = TABLE_RATE_HZ / PASSAGE
PILOT_BIN = 1280
AUDIO_BINS = np.arange(4, 1010)  # 60 Hz to 15 kHz
RDS_BINS = np.arange(20, 150)
HALF_SYMBOLS = 160  # of RDS in a passage, and also the bin at which its spectrum ends
# RMS deviations of a loud station.
MONO_HZ, STEREO_HZ, RDS_HZ = 25e3, 7e3, 1.5e3
PILOT_PEAK_HZ = 6750.0
SYLLABLE, SENTENCE = 6, 45  # passages
PAUSED = 0.3  # of the time, in speech
LOUD_KHZ = 23.0  # the RMS bandwidth of music

_FADE = np.sin(np.pi * (np.arange(PASSAGE) + 0.5) / PASSAGE).astype(np.float32)
_INTEGRAL = (1 / (1j * BIN_HZ * np.arange(1, 4 * PILOT_BIN))).astype(np.complex64)  # from frequency to phase
_PILOT = PILOT_PEAK_HZ / 19e3 * np.sin(2 * np.pi * PILOT_BIN * np.arange(HALF) / PASSAGE).astype(np.float32)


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


def _sound(rng: np.random.Generator, shape: np.ndarray, rms_hz: float) -> np.ndarray:
    lines = rng.standard_normal(2 * len(shape)).view(np.complex128) * shape
    return lines * (rms_hz * PASSAGE / np.sqrt(2 * np.sum(np.abs(lines) ** 2)))


def _rds_lines(pi: str, name: str, number: int) -> np.ndarray:
    """The spectrum of one passage's RDS, from its subcarrier upwards."""
    cycle, places = half_symbols(pi, name), np.arange(HALF_SYMBOLS)
    # Faded here and again with the passage, two neighbours add up to the unbroken signal.
    pulses = cycle[(number * HALF_SYMBOLS // 2 + places) % len(cycle)] * np.sin(np.pi * places / HALF_SYMBOLS)
    return np.fft.fft(pulses) * np.cos(np.pi / 2 * places / HALF_SYMBOLS) * (RDS_HZ * PASSAGE / HALF_SYMBOLS)


@lru_cache(maxsize=256)
def _passage(seed: tuple[int, ...], station: Broadcaster, number: int) -> np.ndarray:
    kind, loudness = station.programme, (station.bandwidth_khz or LOUD_KHZ) / LOUD_KHZ
    number += 1 << 32  # a seed cannot be negative
    rng = np.random.default_rng([*seed, 0, number])
    held = np.random.default_rng([*seed, 1, number // SYLLABLE])
    level = held.uniform(0.75, 1.0) if kind == "music" else float(np.clip(held.normal(0.6, 0.5), 0.03, 1))
    if kind == "speech" and np.random.default_rng([*seed, 2, number // SENTENCE]).uniform() < PAUSED:
        level = 0.01
    shape = 1 / np.sqrt(1 + AUDIO_BINS * BIN_HZ / 300)
    shape[held.integers(5, 60) * np.arange(1, 5)] *= 6  # a note, which makes false correlation peaks
    spectrum = np.zeros(HALF + 1, np.complex64)
    spectrum[AUDIO_BINS] = _sound(rng, shape, loudness * level * MONO_HZ)
    subcarriers = []
    if station.stereo:
        subcarriers.append((2 * PILOT_BIN, AUDIO_BINS, _sound(rng, shape, loudness * level * STEREO_HZ)))
    if station.pi:
        subcarriers.append(
            (3 * PILOT_BIN, np.arange(HALF_SYMBOLS), _rds_lines(station.pi, station.name, number))
        )
    elif station.stereo:  # noise of the same shape
        subcarriers.append((3 * PILOT_BIN, RDS_BINS, _sound(rng, np.ones(len(RDS_BINS)), loudness * RDS_HZ)))
    for carrier, bins, lines in subcarriers:
        spectrum[carrier + bins] = lines * (-1j / np.sqrt(2))
        spectrum[carrier - bins] = lines.conj() * (-1j / np.sqrt(2))
    spectrum[1 : len(_INTEGRAL) + 1] *= _INTEGRAL
    return fft.c2r(spectrum, lastsize=PASSAGE, forward=False, inorm=2) * _FADE


@lru_cache(maxsize=256)
def _table(seed: tuple[int, ...], station: Broadcaster, number: int) -> np.ndarray:
    pilot = _PILOT * np.float32(station.stereo)
    if station.programme == "silence":
        return pilot
    before, now = (_passage(seed, station, k) for k in (number - 1, number))
    return before[HALF:] + now[:HALF] + pilot


def phase_rad(seed: tuple[int, ...], station: Broadcaster, sent_s: np.ndarray) -> np.ndarray:
    """The modulation's phase at the given rising times."""
    if station.programme == "carrier":
        return np.zeros(len(sent_s), np.float32)
    place = sent_s * TABLE_RATE_HZ
    whole = np.floor(place)
    x = (place - whole).astype(np.float32)
    first, last = int(whole[0] - 1) // HALF, int(whole[-1] + 2) // HALF
    table = np.concatenate([_table(seed, station, number) for number in range(first, last + 1)])
    at = (whole - (first * HALF + 1)).astype(np.intp)
    a, b, c, d = (table[k:].take(at) for k in range(4))
    a, c, d = a - b, c - b, d - b
    # Cubic Lagrange: a straight line would delay the subcarriers by nanoseconds.
    return b + x * (c - a / 3 - d / 6 + x * ((a + c) / 2 + x * ((d - a) / 6 - c / 2)))
