"""Stay on each station's delay and carrier once acquired, and notice when samples vanish."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from fusion.correlation.acquisition import Match
from fusion.correlation.delay_filter import DelayFilter
from fusion.correlation.line_fits import (
    OUTLIER_S,
    CarrierFit,
    Lines,
    agreeing,
    delay_lines,
    fit_carriers,
    integrate,
)
from fusion.correlation.reception import receptions_of
from fusion.correlation.snapshots import pulse_pair_hz, take_snapshots
from fusion.correlation.stream import Stretch
from fusion.correlation.windows import Measured, Prediction, SpectraCache, measure_windows
from fusion.observation import Carrier, ChannelMeasurement, Snapshots

# Physics:
STEP_S = 0.3e-6  # under one lost sample at 2.4 MS/s; in a quarter of a second nothing moves 90 m
MATCH_S = 30e-6  # a match is this good, and the pilot's next peak is 52.6 µs away
LATEST_ECHO_S = 40e-6
REMEASURE_S = 0.5e-6  # a prediction further off than this biases the band sums by 0.1 ns and more
COUPLING_S_HZ = 8e-9  # delay-Doppler coupling: how far a wrong carrier throws the delay of one window of FM
REMEASURE_HZ = 1.5  # this throws it as far as the noise does at 30 dB
FIRST_RATE_SIGMA = 10e-6  # synthesizer rounding spoils a rate taken from the carrier by this much
LEAST_SIGMA_S = 3e-9
ARC_GAP_S = 0.03
LEAST_SNR = 0.3  # what is fainter may be the image of another station, with that one's delay
FOREIGN_HZ = 30e3  # coherent power centred further off than this is the next channel's
# Fitted by benchmarks/fit.py:
JUMP_SIGMAS = 5.0
ECHO_RATE = 3e-6  # how fast a passing echo can tilt one run of windows
ECHO_SWING = 10.0  # spreads by which a fade can move a window's delay
ECHO_MEMORY = 0.8  # per run
# Design:
FORGET_S = 2.0  # a station that had its turn and was unheard for this long is acquired again
LONGEST_ROUND_S = 12.0  # so is one that had no turn for this long


@dataclass(slots=True)
class Channel:
    """One station's latest carrier, and how far echoes throw its delay about."""

    at_s: float
    carrier_hz: float
    echo_s2: float = 0.0
    first_s: float = math.inf  # of its measurements; without one, its delay is only a match
    misses: int = 0  # turns in a row without a result
    jumps: int = 0  # those of them in which it was heard, but elsewhere
    arc: int = 0
    arc_key: tuple[int, int] | None = None
    arc_end: tuple[float, float] = (0.0, 0.0)  # time, and cycles

    @property
    def measured(self) -> bool:
        return self.first_s < math.inf


class Lock:
    """The two clocks, as far as measuring needs them."""

    def __init__(
        self,
        serials: Iterator[int],
        cache: SpectraCache,
        pair: tuple[Stretch, Stretch],
        stations_hz: tuple[float, ...],
        station: int,
        match: Match,
    ) -> None:
        self._serials, self._cache, self._latest = serials, cache, station
        self._stations_hz = stations_hz
        self.clock, self._stepped_s = next(serials), -math.inf
        self.channels: dict[int, Channel] = {}
        self.doubted: set[int] = set()  # stations whose earlier delays a step has put in doubt
        # The carrier only hints at the clock rate. The slope of the delay is the rate.
        rate, variance = -match.carrier_hz / stations_hz[station], FIRST_RATE_SIGMA**2
        guess = Prediction(
            [station], match.at_s, np.array([match.delay_s]), rate, np.array([match.carrier_hz])
        )
        measured = measure_windows(cache, *pair, guess, match.at_s - 0.1, match.at_s + 0.1)
        if measured and len(measured.times_s) > 4:
            kept = agreeing(measured.fit, OUTLIER_S)
            line = delay_lines(measured.times_s, measured.fit, kept)
            seen = take_snapshots(measured, guess, kept)[0]
            # Echoes tilt the delay's line, and their errors last for many windows.
            slope_variance = kept.size * float(line.slope_variance[0]) + ECHO_RATE**2
            slope_variance += max(0.0, seen.spread_s2) * (ECHO_SWING / seen.span_s) ** 2
            share = variance / (variance + slope_variance)
            rate, variance = rate + share * float(line.slope[0]), (1 - share) * variance
        self._filter = DelayFilter(len(stations_hz), match.at_s, rate, variance)
        self.join(station, match)

    def join(self, station: int, match: Match) -> None:
        self.channels[station] = Channel(match.at_s, match.carrier_hz)
        self._filter.restart(station, match.at_s, match.delay_s)

    def delay_at(self, at_s: float) -> float:
        return float(self._filter.delays_s([self._latest], at_s)[0])

    def guess(self, station: int, tuning: Collection[int], at_s: float) -> Match | None:
        """What another station of the same tuning suggests for this one."""
        if not (known := [s for s in tuning if s in self.channels]):
            return None
        other = max(known, key=lambda s: self.channels[s].at_s)
        shift_hz = self._filter.rate * (self._stations_hz[other] - self._stations_hz[station])
        return Match(at_s, self.delay_at(at_s), self.channels[other].carrier_hz + shift_hz)

    def lost(self, at_s: float) -> bool:
        self.channels = {
            s: c
            for s, c in self.channels.items()
            if at_s - c.at_s < (FORGET_S if c.misses > 1 else LONGEST_ROUND_S)
        }
        # Only those that had a turn lately count, or a long round would hide the loss.
        return all(c.misses >= 2 or at_s - c.at_s > FORGET_S for c in self.channels.values())

    def _measure(
        self, reference: Stretch, mobile: Stretch, guess: Prediction, to_s: float
    ) -> tuple[Measured, Prediction, np.ndarray, Lines] | None:
        """The windows, the prediction that they were cut by, those that agree, and their line."""
        for last in (False, True):
            measured = measure_windows(self._cache, reference, mobile, guess, guess.at_s, to_s)
            if measured is None or len(measured.times_s) < 2:
                return None
            kept = agreeing(measured.fit, OUTLIER_S)
            lines = delay_lines(measured.times_s, measured.fit, kept)
            echoes_s = np.sqrt([self.channels[s].echo_s2 for s in guess.stations])
            gains = measured.fit.gain * measured.unturn * kept
            off_hz = pulse_pair_hz(gains[..., None], np.ones(1), measured.times_s[1] - measured.times_s[0])
            off = np.abs(lines.value) > REMEASURE_S + 3 * echoes_s
            off |= np.abs(off_hz) > REMEASURE_HZ + 3 * echoes_s / COUPLING_S_HZ
            off &= _enough(kept)
            if last or not off.any():
                return measured, guess, kept, lines
            guess = replace(
                guess,
                delays_s=guess.delays_s + lines.value * off,
                carriers_hz=guess.carriers_hz + off_hz * off,
            )
        return None

    def follow(
        self, reference: Stretch, mobile: Stretch, from_s: float, to_s: float
    ) -> list[ChannelMeasurement]:
        """Measure every locked station that both stretches hold."""
        stations = sorted(self.channels.keys() & reference.rows.keys() & mobile.rows.keys())
        if not stations:
            return []
        carriers_hz = np.array([self.channels[s].carrier_hz for s in stations])
        guess = Prediction(
            stations, from_s, self._filter.delays_s(stations, from_s), self._filter.rate, carriers_hz
        )
        if (found := self._measure(reference, mobile, guess, to_s)) is None:
            return []
        measured, guess, kept, lines = found
        rate_sigma = math.sqrt(self._filter.rate_variance)
        integrated = integrate(measured.spectra, measured.fit, kept, measured.bands_hz)
        receptions = receptions_of(measured.spectra.reference, measured.bands_hz)
        heard = _enough(kept) & (np.abs(integrated.offset_hz) < FOREIGN_HZ) & (integrated.snr > LEAST_SNR)
        snapshots = take_snapshots(measured, guess, kept)
        heard &= [
            not reception.fault and seen.level > 0
            for reception, seen in zip(receptions, snapshots, strict=True)
        ]
        times_s, delays_s = from_s + lines.at_s, guess.delays_s + guess.rate * lines.at_s + lines.value
        accepted = self._take_in(stations, times_s, delays_s, lines.value_variance, snapshots, heard)
        carriers = fit_carriers(
            measured.times_s, measured.fit.gain * measured.unturn, measured.fit.phase_variance, kept
        )
        arc_key, measurements = (reference.header.tuning, mobile.header.tuning), []
        for row, station in enumerate(stations):
            if not self._count_turn(station, float(times_s[row]), row in accepted, bool(heard[row])):
                continue
            channel = self.channels[station]
            carrier = self._carrier(channel, arc_key, guess, measured, carriers, row, kept[row])
            channel.carrier_hz = carrier.frequency_hz if carrier else snapshots[row].frequency_hz
            measurements.append(
                ChannelMeasurement(
                    station=station,
                    at_s=channel.at_s,
                    delay_s=float(delays_s[row]),
                    sigma_s=math.sqrt(lines.value_variance[row]),
                    phase_residual_s=float(integrated.phase_residual_s[row]),
                    clock=self.clock,
                    tuning=(reference.header.centre_hz, mobile.header.centre_hz),
                    snr=min(float(integrated.snr[row]), receptions[row].snr),
                    sir=receptions[row].sir,
                    offset_hz=float(integrated.offset_hz[row]),
                    fading_depths=tuple(integrated.fading_depths[row].tolist()),
                    carrier=carrier,
                    profile=integrated.profiles[row],
                    windows=int(kept[row].sum()),
                    snapshots=snapshots[row],
                    rate=self._filter.rate,
                    rate_sigma=min(rate_sigma, math.sqrt(self._filter.rate_variance)),
                )
            )
        return measurements

    def _count_turn(self, station: int, at_s: float, accepted: bool, heard: bool) -> bool:
        channel = self.channels[station]
        if accepted:
            channel.at_s, channel.misses, channel.jumps, self._latest = at_s, 0, 0, station
            channel.first_s = min(channel.first_s, at_s)
        else:
            channel.misses, channel.jumps = channel.misses + 1, channel.jumps + heard
            if channel.jumps >= 2:
                self._drop(station)  # it is there, but not where it was
        return accepted

    def _drop(self, station: int) -> None:
        del self.channels[station]
        self.doubted.add(station)

    def _step_clock(self, step_s: float, sigma_s: float, stations: list[int]) -> None:
        self.clock, gap_s = next(self._serials), max(self._filter.at_s - self._stepped_s, 0.1)
        # One step after another is a wrong rate.
        self._filter.step(step_s, sigma_s**2, min(abs(step_s) / gap_s, FIRST_RATE_SIGMA) * (gap_s < FORGET_S))
        self._stepped_s = self._filter.at_s
        for station in self.channels.keys() - set(stations):
            # Heard once, while the others were not: nothing says on which side of the step.
            if self.channels[station].at_s - self.channels[station].first_s < 0.3:
                self._drop(station)

    def _take_in(
        self,
        stations: list[int],
        times_s: np.ndarray,
        delays_s: np.ndarray,
        variances_s2: np.ndarray,
        snapshots: list[Snapshots],
        heard: np.ndarray,
    ) -> set[int]:
        """The rows to believe. A jump that most stations share is lost samples, and starts a new clock.

        The delay of a far echo is replaced by the predicted one.
        """
        rows, track = np.flatnonzero(heard).tolist(), self._filter
        if not rows:
            return set()
        track.advance(float(times_s[rows].mean()))
        channels = [self.channels[s] for s in stations]
        for row in rows:
            channel, seen_s2 = channels[row], min(max(0.0, snapshots[row].spread_s2), OUTLIER_S**2)
            channel.echo_s2 += (seen_s2 - channel.echo_s2) * (1 - ECHO_MEMORY * channel.measured)
        # One run may show little of a station's echoes, but all stations meet the same surroundings.
        usual_s2 = float(np.mean([c.echo_s2 for c in self.channels.values()]))
        variances_s2 = variances_s2 + np.maximum([c.echo_s2 for c in channels], usual_s2) + LEAST_SIGMA_S**2
        jumps_s = delays_s - track.delays_s(stations, track.at_s) - track.rate * (times_s - track.at_s)
        sigmas_s = np.sqrt(variances_s2 + [track.variance_s2(s) for s in stations])
        limits_s = np.maximum(STEP_S, JUMP_SIGMAS * sigmas_s)

        known = [row for row in rows if channels[row].measured]
        jumped = [row for row in known if abs(jumps_s[row]) > limits_s[row]]
        step_s = float(np.median(jumps_s[jumped])) if jumped else 0.0
        accepted = {row for row in jumped if abs(jumps_s[row] - step_s) < limits_s[row]}
        if len(accepted) > len(known) / 2:
            self._step_clock(step_s, float(limits_s[jumped].max()), stations)
        else:
            accepted = {row for row in known if row not in jumped}
            accepted |= {row for row in rows if row not in known and abs(jumps_s[row]) < MATCH_S}
            for row in jumped:
                if 0 < jumps_s[row] < LATEST_ECHO_S and usual_s2 > STEP_S**2:
                    # The near paths have faded and a hill's echo is loudest. The snapshots are still good.
                    delays_s[row] -= jumps_s[row]
                    variances_s2[row] = jumps_s[row] ** 2
                    accepted.add(row)
        for row in sorted(accepted):
            track.update(stations[row], float(times_s[row]), float(delays_s[row]), float(variances_s2[row]))
        return accepted

    def _carrier(
        self,
        channel: Channel,
        key: tuple[int, int],
        guess: Prediction,
        measured: Measured,
        fit: CarrierFit,
        row: int,
        kept: np.ndarray,
    ) -> Carrier | None:
        """Join this run's phase to the last one's, where no cycle can be missing between them."""
        from_s, predicted_hz = guess.at_s, float(guess.carriers_hz[row])
        frequency_hz = predicted_hz + float(fit.phase.slope[row])
        if not fit.steady[row]:
            channel.arc_key = None
            return None
        ends = np.flatnonzero(kept)[[0, -1]]
        (first_s, last_s), (first, last) = measured.times_s[ends].tolist(), fit.cycles[row, ends].tolist()
        gap_s = from_s + first_s - channel.arc_end[0]
        whole = channel.arc_end[1] + frequency_hz * gap_s - (first + predicted_hz * first_s)
        if channel.arc_key != key or gap_s > ARC_GAP_S or abs(whole - round(whole)) > 0.2:
            channel.arc, channel.arc_key, whole = next(self._serials), key, 0.0
        channel.arc_end = from_s + last_s, round(whole) + last + predicted_hz * last_s
        after_s = float(fit.phase.at_s[row])
        return Carrier(
            from_s + after_s,
            round(whole) + float(fit.phase.value[row]) + predicted_hz * after_s,
            math.sqrt(fit.phase.value_variance[row]),
            frequency_hz,
            math.sqrt(fit.phase.slope_variance[row]),
            channel.arc,
        )


def _enough(kept: np.ndarray) -> np.ndarray:
    return kept.sum(axis=1) >= max(2, kept.shape[1] / 5)
