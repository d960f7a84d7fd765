"""Stay on each station's delay and carrier once acquired, and notice when samples vanish."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from fusion.acquire import Match
from fusion.observation import (
    STRAY_S,
    Carrier,
    CarrierFit,
    Lines,
    Observation,
    agreeing,
    delay_lines,
    fit_carriers,
    pool,
)
from fusion.stream import Stretch
from fusion.windows import Measured, Prediction, SpectraCache, measure_windows

STEP_S = 0.3e-6  # under one lost sample at 2.4 MS/s; in an eighth of a second nothing moves 90 m
MATCH_S = 20e-6  # a match is this good, and the pilot's next peak is 52.6 µs away
REMEASURE_S = 0.5e-6  # a prediction further off than this biases the band sums by 0.1 ns and more
FIRST_RATE_SIGMA = 10e-6  # synthesizer rounding spoils a rate taken from the carrier by this much
ECHO_RATE = 3e-6  # how fast a passing echo can tilt one run of windows
MOTION_RATE = 0.15e-6  # 45 m/s
RATE_WALK = 0.1e-6  # per root second: a plain crystal in a draught
FORGET_S = 2.0  # a station unheard for this long is acquired again
ARC_GAP_S = 0.03
LEAST_SNR = 0.3  # what is fainter may be the image of another station, with that one's delay
FOREIGN_HZ = 30e3  # coherent power centred further off than this is the next channel's


@dataclass(slots=True)
class Channel:
    """One station's latest delay and carrier."""

    at_s: float
    delay_s: float
    carrier_hz: float
    variance_s2: float = 0.0
    wander_s2: float = 0.0  # mean square of its recent jumps
    measured: bool = False  # otherwise the delay is only a match
    confirmed: bool = False  # it has been seen on both sides of another station's turn, or for long
    first_s: float = 0.0
    misses: int = 0
    arc: int = 0
    arc_key: tuple[int, int] | None = None
    arc_end: tuple[float, float] = (0.0, 0.0)  # time, and cycles


@dataclass(slots=True)
class Lock:
    """The two clocks, as far as measuring needs them."""

    serials: Iterator[int]
    cache: SpectraCache
    rate: float
    rate_variance: float = FIRST_RATE_SIGMA**2
    clock: int = 0
    at_s: float = 0.0
    delay_s: float = 0.0
    channels: dict[int, Channel] = field(default_factory=dict)
    doubted: set[int] = field(default_factory=set)  # stations whose earlier delays a step has put in doubt

    @classmethod
    def start(
        cls,
        serials: Iterator[int],
        cache: SpectraCache,
        pair: tuple[Stretch, Stretch],
        station: int,
        station_hz: float,
        match: Match,
    ) -> "Lock":
        lock = cls(serials, cache, -match.carrier_hz / station_hz, clock=next(serials))
        lock.at_s, lock.delay_s = match.at_s, match.delay_s
        lock.join(station, match)
        # The carrier only hints at the clock rate. The slope of the delay is the rate.
        for tolerance_s in (5 * STRAY_S, STRAY_S):
            guess = lock._predict([station], match.at_s)
            if measured := measure_windows(cache, *pair, guess, match.at_s - 0.1, match.at_s + 0.1):
                line = delay_lines(measured.times_s, measured.fit, agreeing(measured.fit, tolerance_s))
                if line.slope_variance[0] < FIRST_RATE_SIGMA**2:
                    lock.rate += float(line.slope[0])
                    lock.rate_variance = float(line.slope_variance[0]) + ECHO_RATE**2
        return lock

    def join(self, station: int, match: Match) -> None:
        self.channels[station] = Channel(match.at_s, match.delay_s, match.carrier_hz)

    def delay_at(self, at_s: float) -> float:
        return self.delay_s + self.rate * (at_s - self.at_s)

    def lost(self, at_s: float) -> bool:
        self.channels = {s: c for s, c in self.channels.items() if at_s - c.at_s < FORGET_S}
        return all(channel.misses >= 2 for channel in self.channels.values())

    def _predict(self, stations: list[int], at_s: float) -> Prediction:
        channels = [self.channels[s] for s in stations]
        delays_s = np.array([c.delay_s + self.rate * (at_s - c.at_s) for c in channels])
        return Prediction(stations, at_s, delays_s, self.rate, np.array([c.carrier_hz for c in channels]))

    def follow(self, reference: Stretch, mobile: Stretch, from_s: float, to_s: float) -> list[Observation]:
        """Measure every locked station that both stretches hold."""
        stations = sorted(self.channels.keys() & reference.rows.keys() & mobile.rows.keys())
        if not stations:
            return []
        guess = self._predict(stations, from_s)
        expected_s = guess.delays_s
        for attempt in range(2):
            measured = measure_windows(self.cache, reference, mobile, guess, from_s, to_s)
            if measured is None:
                return []
            kept = agreeing(measured.fit, STRAY_S)
            lines = delay_lines(measured.times_s, measured.fit, kept)
            count = kept.sum(axis=1)
            heard = count >= max(2, len(measured.times_s) / 5)
            if attempt or not (heard & (np.abs(lines.value) > REMEASURE_S)).any():
                break
            guess = Prediction(
                stations, from_s, expected_s + lines.value * heard, self.rate, guess.carriers_hz
            )
        if measured is None or len(measured.times_s) < 2:
            return []

        pooled = pool(measured.spectra, measured.fit, kept, measured.bands_hz)
        heard &= (np.abs(pooled.offset_hz) < FOREIGN_HZ) & (pooled.snr > LEAST_SNR)
        jumps_s = guess.delays_s + lines.value - expected_s
        accepted = self._sort_jumps(stations, from_s, lines, jumps_s, heard)
        carriers = fit_carriers(measured.times_s, measured.gains, measured.fit.phase_variance, kept)
        arc_key = (reference.header.tuning, mobile.header.tuning)
        observations = []
        for row, station in enumerate(stations):
            channel = self.channels[station]
            if row not in accepted:
                channel.misses += 1
                if heard[row] and channel.misses >= 2:
                    del self.channels[station]  # it is there, but not where it was
                    self.doubted.add(station)
                continue
            after_s = float(lines.at_s[row])
            channel.at_s = self.at_s = from_s + after_s
            channel.delay_s = self.delay_s = float(
                guess.delays_s[row] + guess.rate * after_s + lines.value[row]
            )
            channel.variance_s2, channel.misses = float(lines.value_variance[row]), 0
            channel.confirmed |= channel.measured and channel.at_s - channel.first_s > 0.3
            if not channel.measured:
                channel.measured, channel.first_s = True, channel.at_s
            observations.append(
                Observation(
                    station,
                    channel.at_s,
                    channel.delay_s,
                    math.sqrt(channel.variance_s2),
                    float(pooled.misfit_s[row]),
                    self.clock,
                    (reference.header.centre_hz, mobile.header.centre_hz),
                    float(pooled.snr[row]),
                    float(pooled.offset_hz[row]),
                    self._carrier(channel, arc_key, from_s, measured, carriers, row, kept[row]),
                    pooled.profiles[row],
                    int(count[row]),
                )
            )
        return observations

    def _sort_jumps(
        self, stations: list[int], from_s: float, lines: Lines, jumps_s: np.ndarray, heard: np.ndarray
    ) -> set[int]:
        """The rows to believe. A jump that most stations share is lost samples, and starts a new clock."""
        known: dict[int, tuple[float, float, float]] = {}  # gap, variance, limit
        new = []
        for row in np.flatnonzero(heard).tolist():
            channel = self.channels[stations[row]]
            gap_s = from_s + float(lines.at_s[row]) - channel.at_s
            variance_s2 = channel.variance_s2 + float(lines.value_variance[row]) + channel.wander_s2
            limit_s = max(
                STEP_S, 5 * math.sqrt(variance_s2 + (self.rate_variance + MOTION_RATE**2) * gap_s**2)
            )
            if channel.measured:
                known[row] = gap_s, variance_s2, limit_s
            elif abs(jumps_s[row]) < MATCH_S + limit_s:
                new.append(row)

        jumped = [row for row in known if abs(jumps_s[row]) > known[row][2]]
        step_s = float(np.median(jumps_s[jumped])) if jumped else 0.0
        stepped = {row for row in jumped if abs(jumps_s[row] - step_s) < known[row][2]}
        if len(stepped) > len(known) / 2:
            self.clock = next(self.serials)
            for station, channel in list(self.channels.items()):
                channel.delay_s += step_s
                # Heard once, while the others were not: nothing says on which side of the step.
                if not channel.confirmed and station not in stations:
                    del self.channels[station]
                    self.doubted.add(station)
            return stepped

        for row, (_, _, limit_s) in known.items():
            channel = self.channels[stations[row]]
            channel.wander_s2 += 0.25 * (min(float(jumps_s[row]) ** 2, limit_s**2) - channel.wander_s2)
        steady = [row for row in known if row not in jumped]
        rate = self.rate
        for row in steady:
            gap_s, variance_s2, _ = known[row]
            gap_s = max(gap_s, 1e-3)
            self.rate_variance += RATE_WALK**2 * gap_s / len(steady)
            share = self.rate_variance / (self.rate_variance + variance_s2 / gap_s**2 + MOTION_RATE**2)
            self.rate += share * (rate + float(jumps_s[row]) / gap_s - self.rate)
            self.rate_variance *= 1 - share
        return {*steady, *new}

    def _carrier(
        self,
        channel: Channel,
        key: tuple[int, int],
        from_s: float,
        measured: Measured,
        fit: CarrierFit,
        row: int,
        kept: np.ndarray,
    ) -> Carrier | None:
        """Join this run's phase to the last one's, where no cycle can be missing between them."""
        predicted_hz = channel.carrier_hz
        channel.carrier_hz += float(fit.phase.slope[row]) if fit.steady[row] else 0.0
        if not fit.steady[row]:
            channel.arc_key = None
            return None
        ends = np.flatnonzero(kept)[[0, -1]]
        (first_s, last_s), (first, last) = measured.times_s[ends].tolist(), fit.cycles[row, ends].tolist()
        gap_s = from_s + first_s - channel.arc_end[0]
        whole = channel.arc_end[1] + channel.carrier_hz * gap_s - (first + predicted_hz * first_s)
        if channel.arc_key != key or gap_s > ARC_GAP_S or abs(whole - round(whole)) > 0.2:
            channel.arc, channel.arc_key, whole = next(self.serials), key, 0.0
        channel.arc_end = from_s + last_s, round(whole) + last + predicted_hz * last_s
        after_s = float(fit.phase.at_s[row])
        return Carrier(
            from_s + after_s,
            round(whole) + float(fit.phase.value[row]) + predicted_hz * after_s,
            math.sqrt(fit.phase.value_variance[row]),
            channel.carrier_hz,
            math.sqrt(fit.phase.slope_variance[row]),
            channel.arc,
            float(fit.level.value[row]),
            float(fit.level.slope[row]),
        )
