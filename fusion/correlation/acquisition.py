"""Acquisition: find a station's delay by matching its programme audio, and confirm it on the radio signal.

The search finds a mobile's first station, when only the timestamps are known. The other stations then join
the lock, which already knows their delays to within the distances between the towers.
"""

import math
from dataclasses import dataclass

import numpy as np

from fusion.channel import phasor
from fusion.correlation.lock import Lock, Match
from fusion.correlation.reception import UnfitStations, unfit
from fusion.correlation.stream import Piece, Stream, Stretch
from receiver import fft

# Physics:
PEAK_HALF_WIDTH_S = 0.4e-3
CONFIRM_COHERENCE = 0.15  # noise alone reaches 0.08 over CONFIRM_S
WIDEST_CARRIER_HZ = 33e3  # two crystals 300 ppm apart
PROBE_S = 0.12  # of audio, over which 100 ppm of clock rate does not blur the match
NEAR_S = 0.003  # two stations' delays differ by at most twice the distance between their towers
# Standard:
AUDIO_BAND_HZ = (300.0, 12e3)  # above hum, below the pilot, which would match every 52.6 µs
REPEAT_S = 1e-3  # 19 periods of the pilot
# Tuned on simulations:
PEAK_RATIO = 1.6  # a peak must be this many times the next best; noise and repeating sounds stay near 1
WHITENING = 0.75  # an exponent: it flattens notes, whose periods are false peaks, and spares the noise
WHITENING_HZ = 60.0
REPEATING = 0.85  # a signal this like itself after REPEAT_S is dead air, and matches at any delay
# Design:
AUDIO_RATE_HZ = 25e3
OVERSAMPLING = 8  # baseband samples to each of audio
SHORTEST_S = 0.010
CONFIRM_S = 0.020
FIRST_PAUSE_S = 0.1  # between two searches for the first station
LONGEST_PAUSE_S = 1.0
STATIONS_PER_PROBE = 2
FIRST_JOIN_PAUSE_S = 0.1  # between two tries to add a station to a lock; it doubles with each failure
LONGEST_JOIN_PAUSE_S = 4.0


def _step(rate_hz: float) -> int:
    """IF samples to each of audio."""
    return round(rate_hz / AUDIO_RATE_HZ)


def baseband(samples: np.ndarray, alias: float, step: int) -> tuple[np.ndarray, float]:
    """The channel at OVERSAMPLING times the audio rate, and its leftover offset in cycles per sample."""
    audio_size = fft.next_fast_len(-(-len(samples) // step))
    size = audio_size * step
    half = audio_size * OVERSAMPLING // 2
    centre = round(alias * size)
    bins = centre + np.r_[0:half, -half:0]
    inside = (bins * centre > 0) & (np.abs(bins) < size / 2)
    spectrum = fft.rfft(samples, size)[np.abs(bins) * inside] * inside
    signal = fft.ifft(spectrum.conj() if alias < 0 else spectrum)
    return signal[: len(samples) * OVERSAMPLING // step], alias - centre / size


def demodulate(signal: np.ndarray, audio_rate_hz: float) -> np.ndarray:
    """The discriminator's output within AUDIO_BAND_HZ."""
    count = len(signal) // OVERSAMPLING
    size = fft.next_fast_len(count, real=True)
    unit = signal / (np.abs(signal).max() + np.float32(1e-30))
    frequency = np.angle(unit[1:] * unit[:-1].conj())
    spectrum = fft.rfft(frequency - frequency.mean(), size * OVERSAMPLING)[: size // 2 + 1]
    bins_hz = np.arange(len(spectrum)) * audio_rate_hz / size
    return fft.irfft(spectrum * ((bins_hz > AUDIO_BAND_HZ[0]) & (bins_hz < AUDIO_BAND_HZ[1])), size)[:count]


def _piece_audio(piece: Piece, station_hz: float) -> tuple[int, np.ndarray]:
    if station_hz not in piece.audio:
        rate_hz, row = piece.header.rate_hz, piece.rows[station_hz]
        step = _step(rate_hz)
        samples = piece.samples[row, -piece.start % step :].astype(np.float32)
        audio = np.zeros(0, np.float32)
        if len(samples) >= 4 * step:
            audio = demodulate(baseband(samples, piece.aliases_hz[row] / rate_hz, step)[0], rate_hz / step)
        piece.audio[station_hz] = -(-piece.start // step), audio
    return piece.audio[station_hz]


def _audio(stretches: list[Stretch], station_hz: float) -> tuple[int, np.ndarray]:
    """The first audio sample's index, and the audio, with zeros where nothing was heard."""
    parts = [_piece_audio(p, station_hz) for s in stretches if station_hz in s.rows for p in s.pieces]
    if not parts:
        return 0, np.zeros(0, np.float32)
    first = parts[0][0]
    audio = np.zeros(parts[-1][0] + len(parts[-1][1]) - first, np.float32)
    for index, part in parts:
        audio[index - first : index - first + len(part)] = part
    return first, audio


def unambiguous_lag(probe: np.ndarray, heard: np.ndarray, rate_hz: float) -> float | None:
    """Where in `heard` the probe begins, in samples, if one place stands out."""
    size = fft.next_fast_len(len(probe) + len(heard), real=True)
    spectrum = fft.rfft(probe, size)
    # The probe's power spectrum is smoothed by a running mean, and the correlation is whitened by it.
    width = max(1, round(WHITENING_HZ * size / rate_hz))
    sums = np.pad(np.abs(spectrum) ** 2, (width // 2 + 1, (width - 1) // 2), "edge").cumsum(dtype=float)
    power = ((sums[width:] - sums[:-width]) / width).astype(np.float32)
    power = power + 1e-3 * power.mean() + 1e-20
    score = fft.irfft(fft.rfft(heard, size) * spectrum.conj() / power**WHITENING, size)
    best = int(score.argmax())
    before, top, after = score[best - 1], score[best], score[(best + 1) % size]
    half = round(PEAK_HALF_WIDTH_S * rate_hz)
    score[np.arange(best - half, best + half + 1) % size] = 0
    if not top > PEAK_RATIO * score.max():
        return None
    lag = best + float((after - before) / (2 * (2 * top - before - after) + 1e-30))
    return lag if best < len(heard) else lag - size


def carrier_offset(reference: np.ndarray, mobile: np.ndarray, rate_hz: float) -> tuple[int, float, float]:
    """The lag within the mobile's longer baseband, the frequency offset, and the coherence there."""
    count = len(reference)
    reference, mobile = (x / (np.linalg.norm(x.astype(complex)) + 1e-30) for x in (reference, mobile))
    products = np.lib.stride_tricks.sliding_window_view(mobile, count) * reference.conj()
    size = fft.next_fast_len(2 * count)
    bins_hz = np.fft.fftfreq(size, 1 / rate_hz)
    scores = np.abs(fft.fft(products.astype(np.complex64), size)) * (np.abs(bins_hz) < WIDEST_CARRIER_HZ)
    lag, peak = np.unravel_index(scores.argmax(), scores.shape)
    # The peak's bin is 25 Hz wide. The turn of the phase from the first half to the second is finer.
    steadied = products[lag] * phasor(-bins_hz[peak] / rate_hz * np.arange(count))
    halves = steadied[: count // 2 * 2].reshape(2, -1).sum(axis=1)
    finer_hz = np.angle(halves[1] * halves[0].conj()) / np.pi * rate_hz / count
    return int(lag), float(bins_hz[peak] + finer_hz), float(scores[lag, peak])


def self_likeness(signal: np.ndarray, lag: int) -> float:
    signal = signal.astype(complex)
    return float(
        abs(np.vdot(signal[:-lag], signal[lag:])) / (np.vdot(signal[lag:], signal[lag:]).real + 1e-300)
    )


def _basebands(
    reference: Stretch, mobile: Stretch, station_hz: float, delay_s: float, margin: int
) -> tuple[np.ndarray, np.ndarray, Match] | None:
    """Up to CONFIRM_S of the reference's baseband, and the mobile's with `margin` samples more at both ends.

    The Match is what a peak at zero lag and zero frequency between the two would mean.
    """
    rate_hz, mobile_rate_hz = reference.header.rate_hz, mobile.header.rate_hz
    from_s = max(reference.start / rate_hz, (mobile.start + 1) / mobile_rate_hz - delay_s)
    to_s = min(reference.stop / rate_hz, (mobile.stop - 1) / mobile_rate_hz - delay_s)
    if to_s - from_s < SHORTEST_S / 2:
        return None
    count = int(min(CONFIRM_S, to_s - from_s) * rate_hz)
    start = round((from_s + to_s) / 2 * rate_hz - count / 2)
    mobile_start = round((start / rate_hz + delay_s) * mobile_rate_hz) - margin

    def cut(stretch: Stretch, first: int, samples: int) -> tuple[np.ndarray, float]:
        alias = stretch.aliases_hz([station_hz])[0] / stretch.header.rate_hz
        return baseband(stretch.samples([station_hz], first, first + samples)[0], alias, _step(rate_hz))

    ours, our_offset = cut(reference, start, count)
    theirs, their_offset = cut(mobile, mobile_start, count + 2 * margin)
    delay_s = mobile_start / mobile_rate_hz - start / rate_hz
    return ours, theirs, Match((start + count / 2) / rate_hz, delay_s, (our_offset - their_offset) * rate_hz)


def _confirm(reference: Stretch, mobile: Stretch, station_hz: float, delay_s: float) -> Match | None:
    step = _step(reference.header.rate_hz)
    if (found := _basebands(reference, mobile, station_hz, delay_s, step // 2)) is None:
        return None
    ours, theirs, zero = found
    baseband_hz = reference.header.rate_hz * OVERSAMPLING / step
    lag, carrier_hz, coherence = carrier_offset(ours, theirs, baseband_hz)
    likeness = np.prod([self_likeness(x, round(REPEAT_S * baseband_hz)) for x in (ours, theirs)]) ** 0.5
    if coherence < CONFIRM_COHERENCE or likeness > REPEATING * coherence:
        return None
    return Match(zero.at_s, zero.delay_s + lag / baseband_hz, zero.carrier_hz + carrier_hz)


def acquire_aided(
    reference: Stretch, mobile: Stretch, station_hz: float, guess: Match, search_s: float
) -> Match | None:
    """With the carrier known from another station of the tuning, one correlation of the signals will do.

    That is quicker than matching the audio, and works far below the threshold of a discriminator.
    """
    rate_hz = reference.header.rate_hz
    if (found := _basebands(reference, mobile, station_hz, guess.delay_s, round(search_s * rate_hz))) is None:
        return None
    ours, theirs, zero = found
    baseband_hz = rate_hz * OVERSAMPLING / _step(rate_hz)
    theirs = theirs * phasor((zero.carrier_hz - guess.carrier_hz) / baseband_hz * np.arange(len(theirs)))
    size = fft.next_fast_len(len(theirs))
    score = np.abs(fft.ifft(fft.fft(theirs, size) * fft.fft(ours, size).conj())[: len(theirs) - len(ours)])
    lag = int(score.argmax())
    others = score[np.abs(np.arange(len(score)) - lag) > PEAK_HALF_WIDTH_S * baseband_hz]
    if not score[lag] > PEAK_RATIO * others.max():
        return None
    return Match(zero.at_s, zero.delay_s + lag / baseband_hz, guess.carrier_hz)


def acquire(
    reference: Stream, probe: Stretch, station_hz: float, expected_s: float, search_s: float
) -> Match | None:
    """Look for a stretch of the mobile's in the reference, within `search_s` of the expected delay."""
    mobile_rate_hz, step = probe.header.rate_hz, _step(reference.rate_hz)
    from_s, to_s = probe.start / mobile_rate_hz, probe.stop / mobile_rate_hz
    first, heard = _audio(
        reference.stretches(from_s - expected_s - search_s, to_s - expected_s + search_s), station_hz
    )
    probe_first, audio = _audio([probe], station_hz)
    audio_rate_hz = reference.rate_hz / step
    if min(len(audio), len(heard)) < SHORTEST_S * audio_rate_hz:
        return None
    lag = unambiguous_lag(audio, heard, audio_rate_hz)
    if lag is None:
        return None
    middle = len(audio) / 2
    delay_s = (probe_first + middle) * step / mobile_rate_hz - (first + lag + middle) / audio_rate_hz
    if abs(delay_s - expected_s) > search_s:
        return None
    shared = [s for s in reference.stretches(from_s - delay_s, to_s - delay_s) if station_hz in s.rows]
    matches = (
        _confirm(stretch, probe, station_hz, delay_s)
        for stretch in sorted(shared, key=lambda s: s.start - s.stop)
    )
    return next((match for match in matches if match), None)


@dataclass(frozen=True, slots=True)
class Acquired:
    station_hz: float
    match: Match
    reference: Stretch
    mobile: Stretch


class Search:
    """Finds a mobile's first station. That is costly, so each try is small, and the tries grow rarer."""

    def __init__(
        self, reference: Stream, mobile: Stream, search_s: float, unfit_stations: UnfitStations
    ) -> None:
        self._reference = reference
        self._mobile = mobile
        self._search_s = search_s
        self._unfit = unfit_stations
        self._due_s = -math.inf
        self.tries = 0
        self.identical = False  # the last match was of one recording with itself

    def run(self, expected_s: float, final: bool) -> Acquired | None:
        """Try once if a try is due. `final` says that no more samples will come, so everything is tried."""
        # New samples of either receiver may bring the match, so time is counted by both.
        progress_s = (self._reference.end_s + self._mobile.end_s) / 2
        if progress_s < self._due_s and not final:
            return None
        self._due_s = progress_s + min(LONGEST_PAUSE_S, FIRST_PAUSE_S * 1.3 ** min(self.tries, 20))
        if not (probes := _probes(self._mobile)):
            return None
        turn, self.tries = self.tries, self.tries + 1
        for probe in _chosen(probes, turn, final):
            audible_hz = [hz for hz in probe.rows if not self._unfit.inaudible(probe, hz)]
            for k in range(len(audible_hz) if final else min(len(audible_hz), STATIONS_PER_PROBE)):
                station_hz = audible_hz[(turn * STATIONS_PER_PROBE + k) % len(audible_hz)]
                if acquired := self._try(probe, station_hz, expected_s):
                    return acquired
        return None

    def _try(self, probe: Stretch, station_hz: float, expected_s: float) -> Acquired | None:
        if (match := acquire(self._reference, probe, station_hz, expected_s, self._search_s)) is None:
            return None
        around = self._reference.stretches(match.at_s - PROBE_S, match.at_s + PROBE_S)
        reference = next(s for s in around if s.start <= match.at_s * s.header.rate_hz <= s.stop)
        self.identical = _holds_a_copy(reference, probe)
        return (
            None
            if self.identical or unfit(reference, station_hz)
            else Acquired(station_hz, match, reference, probe)
        )


def _holds_a_copy(reference: Stretch, mobile: Stretch) -> bool:
    """Two dongles never give the same bytes, not even on one antenna."""
    return any(
        np.array_equal(ours.samples, theirs.samples) for ours in reference.pieces for theirs in mobile.pieces
    )


def _probes(mobile: Stream) -> list[Stretch]:
    """The mobile's buffer in short unbroken parts, oldest first."""
    probes: list[Stretch] = []
    for stretch in mobile.stretches(-math.inf, math.inf):
        probes.append(Stretch([stretch.pieces[0]]))
        for piece in stretch.pieces[1:]:
            if piece.stop - probes[-1].start > 1.2 * PROBE_S * mobile.rate_hz:
                probes.append(Stretch([]))
            probes[-1].pieces.append(piece)
    return probes


def _chosen(probes: list[Stretch], turn: int, final: bool) -> list[Stretch]:
    """A new probe finds a mobile that started early, and only an old one finds a mobile that started late."""
    last = len(probes) - 1
    picks = [last - 1, turn % 3]
    if final or turn % 2 == 0:
        picks.append(last - turn % 3)
    if final or turn % 2 == 1:
        picks.append(len(probes) // 2)
    return [probes[pick] for pick in dict.fromkeys(min(max(pick, 0), last) for pick in picks)]


class Joiner:
    def __init__(self, lock: Lock, reference: Stream, unfit_stations: UnfitStations) -> None:
        self.lock = lock
        self._reference = reference
        self._unfit = unfit_stations
        self._retries: dict[float, tuple[float, float]] = {}  # when each station is due, and the next pause

    def join(self, reference: Stretch, mobile: Stretch, at_s: float) -> None:
        """Try the stations that both stretches hold, that are not locked, and whose turn has come."""
        waiting_hz = [hz for hz in reference.rows if hz in mobile.rows and hz not in self.lock.channels]
        # The strongest comes first, because it gives the others their carrier.
        for station_hz in sorted(waiting_hz, key=lambda hz: -mobile.pieces[0].scales[mobile.rows[hz]]):
            due_s, pause_s = self._retries.pop(station_hz, (at_s, FIRST_JOIN_PAUSE_S))
            if due_s > at_s:
                self._retries[station_hz] = due_s, pause_s
            elif match := self._match(reference, mobile, station_hz, at_s):
                self.lock.join(station_hz, match)
            else:
                self._retries[station_hz] = at_s + pause_s, min(2 * pause_s, LONGEST_JOIN_PAUSE_S)

    def _match(self, reference: Stretch, mobile: Stretch, station_hz: float, at_s: float) -> Match | None:
        # A look at the reference's envelope costs a tenth of a search, so it comes first.
        if cause := unfit(reference, station_hz):
            self._unfit.note(station_hz, cause)
            return None
        match = None
        if guess := self.lock.guess(station_hz, [hz for hz in reference.rows if hz in mobile.rows], at_s):
            match = acquire_aided(reference, mobile, station_hz, guess, NEAR_S)
        elif not self._unfit.inaudible(mobile, station_hz):
            match = acquire(self._reference, mobile, station_hz, self.lock.delay_at(at_s), NEAR_S)
        self._unfit.note(station_hz, None if match else unfit(mobile, station_hz))
        return match
