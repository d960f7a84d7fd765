"""Tracking of the signals: stay on each station's delay and carrier once it is acquired.

A small Kalman filter of the clocks' rate and the mean delays says where to cut the next windows.
A dongle drops samples without notice. Time is the count of samples, so a loss shows as one step in the
delays of all stations at once, and every run is searched for such a step.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count
from statistics import fmean

import numpy as np

from fusion.channel import OUTLIER_SIGMAS
from fusion.correlation.snapshots import fit_snapshots
from fusion.correlation.stream import Stretch
from fusion.correlation.tdoa import OUTLIER_S, CarrierFit, agreeing, delay_lines
from fusion.correlation.visit import MeasuredVisit, measure_visit
from fusion.correlation.windows import Prediction, SpectraCache, measure_windows
from fusion.measurement import Carrier, ChannelMeasurement

# Physics:
LEAST_STEP_S = 0.3e-6  # one sample at 2.4 MS/s is longer, and in a quarter second nothing moves this far
RATE_WALK = 0.05e-6  # per root second: a plain crystal in a draught
MOTION_S2_S = 0.1e-6**2  # a station's delay moves by 30 m in a second
LONGEST_ARC_GAP_S = 0.03  # over a longer gap between two runs, the frequency's error could hide a cycle
MISFIT_CYCLES = 0.2
MATCH_S = 30e-6  # a match is this good, and the pilot's next peak is 52.6 µs away
LATEST_ECHO_S = 40e-6
FIRST_RATE_SIGMA = 10e-6  # synthesizer rounding spoils a clock rate that is taken from the carrier this much
LEAST_SIGMA_S = 3e-9
# Tuned on simulations:
ECHO_SWING = 10.0  # a fade can move a window's delay by this many delay spreads
# Design:
UNKNOWN_S = 1e-4  # the sigma of a delay that starts anew
FORGET_S = 2.0  # a station that had its turns and was unheard for this long is acquired again
LONGEST_WAIT_S = 30.0  # without samples, the clocks can be predicted for about this long
LONGEST_ROUND_S = 12.0  # a station whose tuning has not been visited for this long is acquired again

_RATE, _DELAYS = 0, slice(1, None)

_SERIALS = count(1)

_CLOCKS = count(1)


@dataclass(frozen=True, slots=True)
class CommonStep:
    step_s: float
    sigma_s: float
    stations: np.ndarray  # true for those that show it


def jump_limits_s(sigmas_s: np.ndarray) -> np.ndarray:
    """How far each delay may lie from its prediction without having jumped."""
    return np.maximum(LEAST_STEP_S, OUTLIER_SIGMAS * sigmas_s)


def common_step(innovations_s: np.ndarray, limits_s: np.ndarray) -> CommonStep | None:
    """The jump that most of these stations share, if there is one."""
    jumped = np.abs(innovations_s) > limits_s
    if not jumped.any():
        return None
    step_s = float(np.median(innovations_s[jumped]))
    sharing = jumped & (np.abs(innovations_s - step_s) < limits_s)
    if sharing.sum() <= len(innovations_s) / 2:
        return None
    return CommonStep(step_s, float(limits_s[jumped].max()), sharing)


class DelayFilter:
    def __init__(self, at_s: float, rate: float, rate_variance: float) -> None:
        self.at_s = at_s
        self._x = np.array([rate])
        self._p = np.array([[rate_variance]])
        self._indices: dict[float, int] = {}  # of each station in the state

    @property
    def rate(self) -> float:
        return float(self._x[_RATE])

    @property
    def rate_variance(self) -> float:
        return float(self._p[_RATE, _RATE])

    def delays_s(self, stations_hz: Sequence[float], at_s: float | np.ndarray) -> np.ndarray:
        return self._x[[self._indices[hz] for hz in stations_hz]] + self.rate * (at_s - self.at_s)

    def variances_s2(self, stations_hz: Sequence[float]) -> np.ndarray:
        return self._p.diagonal()[[self._indices[hz] for hz in stations_hz]]

    def advance(self, at_s: float) -> None:
        dt_s, p = at_s - self.at_s, self._p
        self._x[_DELAYS] += self.rate * dt_s
        p[_DELAYS] += dt_s * p[_RATE]
        p[:, _DELAYS] += dt_s * p[:, _RATE, None]
        p[_DELAYS, _DELAYS] += MOTION_S2_S * abs(dt_s) * np.eye(len(p) - 1)
        p[_RATE, _RATE] += RATE_WALK**2 * abs(dt_s)
        self.at_s = at_s

    def restart(self, station_hz: float, at_s: float, delay_s: float) -> None:
        index = self._indices.setdefault(station_hz, len(self._x))
        if index == len(self._x):
            self._x, self._p = np.pad(self._x, (0, 1)), np.pad(self._p, (0, 1))
        self._x[index] = delay_s + self.rate * (self.at_s - at_s)
        self._p[index] = self._p[:, index] = 0
        self._p[index, index] = UNKNOWN_S**2

    def step(self, step_s: float, sigma_s: float, rate_sigma: float) -> None:
        """All delays have jumped together."""
        self._x[_DELAYS] += step_s
        self._p[_DELAYS, _DELAYS] += sigma_s**2
        self._p[_RATE, _RATE] += rate_sigma**2

    def update(self, station_hz: float, at_s: float, delay_s: float, variance_s2: float) -> None:
        index, dt_s = self._indices[station_hz], at_s - self.at_s
        covariances = self._p[index] + dt_s * self._p[_RATE]  # of this delay with each state
        gain = covariances / (covariances[index] + dt_s * covariances[_RATE] + variance_s2)
        self._x += gain * (delay_s - self._x[index] - dt_s * self.rate)
        self._p -= np.outer(covariances, gain)


@dataclass(frozen=True, slots=True)
class Match:
    """The mobile heard at `at_s + delay_s` what the reference heard at `at_s`."""

    at_s: float
    delay_s: float
    carrier_hz: float  # the mobile's less the reference's


class CarrierArc:
    """Joins the carrier phases of a station's runs into one arc, as long as no cycle can be missing."""

    def __init__(self) -> None:
        self._serial = 0
        self._tunings: tuple[int, int] | None = None  # a retune of either receiver ends the arc
        self._end_s = 0.0
        self._end_cycles = 0.0

    def extend(
        self, fit: CarrierFit, row: int, from_s: float, predicted_hz: float, tunings: tuple[int, int]
    ) -> Carrier | None:
        """The carrier of one row of the fit, whose times count from `from_s`. None if it was not steady."""
        if not fit.steady[row]:
            self._tunings = None
            return None
        frequency_hz = predicted_hz + float(fit.phase.slope[row])
        ends = np.flatnonzero(fit.kept[row])[[0, -1]]
        first_s, last_s = fit.times_s[ends].tolist()
        first_cycles, last_cycles = (fit.cycles[row, ends] + predicted_hz * fit.times_s[ends]).tolist()

        gap_s = from_s + first_s - self._end_s
        missing_cycles = self._end_cycles + frequency_hz * gap_s - first_cycles
        whole_cycles = round(missing_cycles)
        if (
            self._tunings != tunings
            or gap_s > LONGEST_ARC_GAP_S
            or abs(missing_cycles - whole_cycles) > MISFIT_CYCLES
        ):
            self._serial, self._tunings, whole_cycles = next(_SERIALS), tunings, 0
        self._end_s, self._end_cycles = from_s + last_s, whole_cycles + last_cycles

        after_s = float(fit.phase.at_s[row])
        return Carrier(
            at_s=from_s + after_s,
            phase_cycles=whole_cycles + float(fit.phase.value[row]) + predicted_hz * after_s,
            phase_sigma_cycles=math.sqrt(fit.phase.value_variance[row]),
            frequency_hz=frequency_hz,
            frequency_sigma_hz=math.sqrt(fit.phase.slope_variance[row]),
            arc=self._serial,
        )


@dataclass(slots=True)
class Channel:
    """What the lock remembers of one station."""

    at_s: float  # of its last measurement, or of its match
    carrier_hz: float
    spread_s2: float = 0.0  # how far echoes threw its delay about in its last run
    first_s: float = math.inf  # of its first measurement
    failures: int = 0  # turns in a row without a result
    jumps: int = 0  # those of them in which it was heard, but at another delay
    confirmations: int = 0  # runs that came at the predicted delay, less those that came at a far echo's
    arc: CarrierArc = field(default_factory=CarrierArc)

    @property
    def measured(self) -> bool:
        """False while its delay is only the rough one of the acquisition."""
        return self.first_s < math.inf


class Lock:
    """Predicts each station's delay and carrier offset, so that the next windows can be cut to match."""

    def __init__(
        self, cache: SpectraCache, reference: Stretch, mobile: Stretch, station_hz: float, match: Match
    ) -> None:
        self._cache = cache
        self._clock = next(_CLOCKS)  # a new number for each step of the clocks' offset
        self._stepped_s = -math.inf
        self._waited_s = 0.0  # since the last measurement
        self._latest_hz = station_hz  # the station that was measured last
        self._doubted_hz: set[float] = set()
        self._filter = DelayFilter(match.at_s, *_first_rate(cache, reference, mobile, station_hz, match))
        self.channels: dict[float, Channel] = {}
        self.join(station_hz, match)

    def join(self, station_hz: float, match: Match) -> None:
        self.channels[station_hz] = Channel(match.at_s, match.carrier_hz)
        self._filter.restart(station_hz, match.at_s, match.delay_s)

    def delay_at(self, at_s: float) -> float:
        return float(self._filter.delays_s([self._latest_hz], at_s)[0])

    def guess(self, station_hz: float, tuning_hz: Sequence[float], at_s: float) -> Match | None:
        """What a locked one among the stations of the same tuning suggests for this station."""
        if not (locked_hz := [hz for hz in tuning_hz if hz in self.channels]):
            return None
        other_hz = max(locked_hz, key=lambda hz: self.channels[hz].at_s)
        shift_hz = self._filter.rate * (other_hz - station_hz)
        return Match(at_s, self.delay_at(at_s), self.channels[other_hz].carrier_hz + shift_hz)

    def wait(self, seconds: float) -> None:
        """A receiver's samples are missing, as when a link stalls. That time counts against no station."""
        self._waited_s += seconds
        if self._waited_s < LONGEST_WAIT_S:
            for channel in self.channels.values():
                channel.at_s += seconds
                channel.first_s += seconds

    def lost(self, at_s: float) -> bool:
        """Drop the stations that have been silent for too long, and say whether the lock is lost."""
        self.channels = {
            station_hz: channel
            for station_hz, channel in self.channels.items()
            if at_s - channel.at_s < (FORGET_S if channel.failures > 1 else LONGEST_ROUND_S)
        }
        # A station whose tuning was not visited lately must not count as heard, or a loss would show late.
        return all(c.failures >= 2 or at_s - c.at_s > FORGET_S for c in self.channels.values())

    def pop_doubted(self) -> set[float]:
        """The stations whose earlier delays have turned out to be void since the last call."""
        doubted_hz, self._doubted_hz = self._doubted_hz, set()
        return doubted_hz

    def follow(
        self, reference: Stretch, mobile: Stretch, from_s: float, to_s: float
    ) -> list[ChannelMeasurement]:
        """Measure every locked station that both stretches hold."""
        stations_hz = [hz for hz in reference.rows if hz in mobile.rows and hz in self.channels]
        if not stations_hz:
            return []
        channels = [self.channels[hz] for hz in stations_hz]
        carriers_hz = np.array([channel.carrier_hz for channel in channels])
        guess = Prediction(
            stations_hz, from_s, self._filter.delays_s(stations_hz, from_s), self._filter.rate, carriers_hz
        )
        spreads_s = np.sqrt([channel.spread_s2 for channel in channels])
        if (visit := measure_visit(self._cache, reference, mobile, guess, to_s, spreads_s)) is None:
            return []

        rate_variance = self._filter.rate_variance
        accepted = self._update_filter(visit, channels)
        # A step widens the filter's doubt of the rate, but these runs were cut by the rate before it.
        rate_sigma = math.sqrt(min(rate_variance, self._filter.rate_variance))
        measurements = []
        for row, (station_hz, channel) in enumerate(zip(stations_hz, channels, strict=True)):
            if accepted[row]:
                measurements.append(self._accept(visit, row, reference, mobile, rate_sigma))
                continue
            channel.failures += 1
            channel.jumps += bool(visit.heard[row])
            if channel.jumps >= 2:
                self._drop(
                    station_hz
                )  # it is heard at another delay, so its earlier runs were of a wrong peak
        return measurements

    def _accept(
        self, visit: MeasuredVisit, row: int, reference: Stretch, mobile: Stretch, rate_sigma: float
    ) -> ChannelMeasurement:
        guess, integration, snapshots = visit.guess, visit.integration, visit.snapshots[row]
        station_hz = self._latest_hz = guess.stations_hz[row]
        channel = self.channels[station_hz]
        channel.at_s = float(visit.times_s[row])
        channel.first_s = min(channel.first_s, channel.at_s)
        channel.failures = channel.jumps = 0
        self._waited_s = 0.0
        tunings = reference.header.tuning, mobile.header.tuning
        carrier = channel.arc.extend(visit.carriers, row, guess.at_s, float(guess.carriers_hz[row]), tunings)
        channel.carrier_hz = carrier.frequency_hz if carrier else snapshots.frequency_hz
        return ChannelMeasurement(
            station_hz=station_hz,
            at_s=channel.at_s,
            delay_s=float(visit.delays_s[row]),
            sigma_s=math.sqrt(visit.variances_s2[row]),
            phase_residual_s=float(integration.phase_residual_s[row]),
            clock=self._clock,
            tuning=(reference.header.centre_hz, mobile.header.centre_hz),
            snr=min(float(integration.snr[row]), visit.receptions[row].snr),
            sir=visit.receptions[row].sir,
            offset_hz=float(integration.offset_hz[row]),
            fading_depths=tuple(integration.fading_depths[row].tolist()),
            carrier=carrier,
            profile=integration.profiles[row],
            windows=int(visit.windows[row]),
            snapshots=snapshots,
            rate=self._filter.rate,
            rate_sigma=rate_sigma,
        )

    def _drop(self, station_hz: float) -> None:
        del self.channels[station_hz]
        self._doubted_hz.add(station_hz)

    def _update_filter(self, visit: MeasuredVisit, channels: list[Channel]) -> np.ndarray:
        """Update the filter by the runs that can be believed, and return their mask."""
        heard, stations_hz, delays = visit.heard, visit.guess.stations_hz, self._filter
        if not heard.any():
            return heard
        delays.advance(float(visit.times_s[heard].mean()))
        for row in np.flatnonzero(heard).tolist():
            channels[row].spread_s2 = min(max(0.0, visit.snapshots[row].spread_s2), OUTLIER_S**2)
        # One run may show little of a station's echoes, but all stations meet the same surroundings.
        usual_s2 = fmean(channel.spread_s2 for channel in self.channels.values())
        variances_s2 = (
            visit.variances_s2 + np.maximum([c.spread_s2 for c in channels], usual_s2) + LEAST_SIGMA_S**2
        )
        innovations_s = visit.delays_s - delays.delays_s(stations_hz, visit.times_s)
        limits_s = jump_limits_s(np.sqrt(variances_s2 + delays.variances_s2(stations_hz)))

        known = heard & [channel.measured for channel in channels]
        if step := common_step(innovations_s[known], limits_s[known]):
            self._step_clock(step, stations_hz)
            accepted = known.copy()
            accepted[known] = step.stations
        else:
            jumped = known & (np.abs(innovations_s) > limits_s)
            accepted = (known & ~jumped) | (heard & ~known & (np.abs(innovations_s) < MATCH_S))
            # The near paths may fade and leave a hill's echo the loudest. The snapshots are still good, so
            # the run is kept, with the predicted delay in place of the echo's. But a first run may have been
            # on a false peak, and then every true one would pass for a far echo. So it takes confirmations.
            far_echo = jumped & (innovations_s > 0) & (innovations_s < LATEST_ECHO_S)
            far_echo &= [usual_s2 > LEAST_STEP_S**2 and channel.confirmations > 0 for channel in channels]
            visit.delays_s[far_echo] -= innovations_s[far_echo]
            variances_s2[far_echo] = innovations_s[far_echo] ** 2
            accepted |= far_echo
            for channel, confirmed, echoed in zip(channels, known & ~jumped, far_echo, strict=True):
                channel.confirmations += int(confirmed) - int(echoed)
        for row in np.flatnonzero(accepted).tolist():
            delays.update(stations_hz[row], visit.times_s[row], visit.delays_s[row], variances_s2[row])
        return accepted

    def _step_clock(self, step: CommonStep, visited_hz: Sequence[float]) -> None:
        self._clock = next(_CLOCKS)
        # One step soon after another is no loss of samples, but the sign of a wrong rate.
        gap_s = max(self._filter.at_s - self._stepped_s, 0.1)
        rate_sigma = min(abs(step.step_s) / gap_s, FIRST_RATE_SIGMA) if gap_s < FORGET_S else 0.0
        self._filter.step(step.step_s, step.sigma_s, rate_sigma)
        self._stepped_s = self._filter.at_s
        for station_hz in self.channels.keys() - set(visited_hz):
            # A station of another tuning that was heard only once may have been on either side of the step.
            if self.channels[station_hz].at_s - self.channels[station_hz].first_s < 0.3:
                self._drop(station_hz)


def _first_rate(
    cache: SpectraCache, reference: Stretch, mobile: Stretch, station_hz: float, match: Match
) -> tuple[float, float]:
    """The clocks' rate and its variance. The carrier gives a rough value, which the delay's slope refines."""
    rate, variance = -match.carrier_hz / station_hz, FIRST_RATE_SIGMA**2
    guess = Prediction(
        [station_hz], match.at_s, np.array([match.delay_s]), rate, np.array([match.carrier_hz])
    )
    measured = measure_windows(cache, reference, mobile, guess, match.at_s - 0.1, match.at_s + 0.1)
    if measured is None or len(measured.times_s) <= 4:
        return rate, variance
    kept = agreeing(measured.fit, OUTLIER_S)
    line = delay_lines(measured.times_s, measured.fit, kept)
    (run,) = fit_snapshots(measured, guess, kept)
    # Echoes tilt the delay's line, and their errors last for many windows.
    slope_variance = kept.size * float(line.slope_variance[0])
    slope_variance += max(0.0, run.spread_s2) * (ECHO_SWING / run.span_s) ** 2
    share = variance / (variance + slope_variance)
    return rate + share * float(line.slope[0]), (1 - share) * variance
