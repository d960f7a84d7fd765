"""Multipath: how far each station's echoes spread, how it fades, and what that shows of the mobile's travel.

An echo moves the logarithm of the amplitude and the phase in radians by equal amounts, a quarter turn
apart. So the amplitude shows the echoes, and it can be watched without knowing the motion or the clocks.
All stations together show the surroundings, and so which estimator each one needs.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median, median_low

import numpy as np

from fusion.channel import RADIO_SPEED_M_S, SHORT_RUN_S, TINY
from fusion.measurement import ChannelMeasurement, Snapshots
from fusion.observable import Speed

# Physics:
# The depth of fading is the amplitude's variance over its mean square.
RAYLEIGH_DEPTH = 0.215  # with no direct ray
DOMINATED_DEPTH = 0.08  # with a direct ray that has five sixths of the power
STILL_DOMINATED_DEPTH = 0.12  # a station that is dominated stays so up to this depth, or it would flicker
WIDEST_M = 1500.0  # a band of 200 kHz shows no wider delay spread
DRIVING_M_S = 15.0
LAG_S = 0.6  # in this time a walker covers a quarter of a wave
DEEP = 0.07  # a depth of fading that a lorry's echo gives only if it has over a third of the amplitude
SATURATED_M_S = 30.0  # beyond this the snapshots begin to miss a part of the fading
FILTER_SLOPE_M = 35.0  # near its edge a tuner's filter slopes the band as much as this delay spread does
# Tuned on simulations:
MEMORY_WAVES = 16.0  # the memory is counted in wavelengths of travel, so that a stop forgets nothing
SEEN_WAVES = 3.0  # after this much travel the depth of the fading is known
LATEST_RUNS = 8
LEAST_RATE_HZ = 0.05  # noise alone fades a station more slowly than this
CHANGED = 0.02  # a lorry changes the mean levels of two runs by less than this, in the same measure
ECHO_SPREAD_M = 15.0  # a station with this delay spread is among echoes
LEAST_SPREAD_M = 9.0  # a station stays among echoes down to this spread; a smaller one counts as none
STANDING_M_S = 0.3  # noise alone suggests up to this speed
RICH_SPREAD_M = 70.0  # at this delay spread the ground is half way between a street and a town
SPEED_ERROR = 0.28  # of the speed that the fading shows, as a share
# Design:
REFERENCE_MEMORY_S = 60.0
TRAVEL_WINDOW_S = 1.0  # runs this near in time are judged together


@dataclass(slots=True)
class _Means:
    """Weighted means over the runs, which forget as the mobile travels."""

    weight: float = 0.0
    spread_m2: float = 0.0
    noise_m2: float = 0.0  # of the squared spread
    level: float = 0.0
    level2: float = 0.0

    def add(self, run: Snapshots, weight: float, kept: float) -> None:
        self.weight = kept * self.weight + weight
        share = weight / self.weight if self.weight else 0.0
        self.spread_m2 += share * (min(RADIO_SPEED_M_S**2 * run.spread_s2, WIDEST_M**2) - self.spread_m2)
        self.noise_m2 += share * (RADIO_SPEED_M_S**2 * run.noise_s2 - self.noise_m2)
        self.level += share * (run.level - self.level)
        self.level2 += share * (run.level**2 / (1 - run.fading_depth) - self.level2)


class Fading:
    def __init__(self, station_hz: float) -> None:
        self.wave_m = RADIO_SPEED_M_S / station_hz
        self.dominated = False  # by one ray
        self._latest: deque[ChannelMeasurement] = deque(maxlen=LATEST_RUNS)
        self._means = _Means()
        self._waves = 0.0  # travelled while the station was heard
        self._runs = 0
        self._reference_slope_sum = 0.0
        self._reference_slope_weight = 0.0

    def add(self, measurement: ChannelMeasurement, speed_m_s: float) -> None:
        run = measurement.snapshots
        self._latest.append(measurement)
        self._runs = min(self._runs + 1, 50)

        kept = math.exp(-run.span_s / REFERENCE_MEMORY_S)
        self._reference_slope_sum = (
            kept * self._reference_slope_sum + run.reference_slope_s / run.reference_slope_s2
        )
        self._reference_slope_weight = kept * self._reference_slope_weight + 1 / run.reference_slope_s2

        waves = run.span_s * speed_m_s / self.wave_m
        self._waves += waves
        waves = max(waves, TINY)  # so that the runs of a mobile that has never moved count alike
        # Only a run that is far noisier than usual, as in a quiet passage, gets less weight. Weighting every
        # run by its noise would leave out the fades, and the fading would then seem shallower than it is.
        usual_noise_s2 = median_low(m.snapshots.noise_s2 for m in self._latest)
        weight = waves / (1 + run.noise_s2 / (5 * usual_noise_s2 + 1e-15)) ** 2
        self._means.add(run, weight, kept=math.exp(-waves / MEMORY_WAVES))

        if self.dominated:
            self.dominated = self.depth < STILL_DOMINATED_DEPTH
        elif self._waves > SEEN_WAVES:
            # A short way may chance to miss the deep fades, so the limit starts at half of its value.
            self.dominated = self.depth < DOMINATED_DEPTH * min(1.0, 0.5 + self._waves / MEMORY_WAVES)

    @property
    def latest(self) -> ChannelMeasurement:
        return self._latest[-1]

    @property
    def depth(self) -> float:
        means = self._means
        return max(0.0, 1 - means.level**2 / means.level2) if means.level2 else 0.0

    def speed_m_s(self, run: Snapshots) -> float | None:
        """The speed that a run's fading suggests, if it is long enough to show any."""
        if run.span_s < SHORT_RUN_S:
            return None
        rate_hz2 = run.fading_rate_hz2
        if self._means.level2:
            # In a fade the amplitude changes fast for its size, so its usual size is used too.
            rate_hz2 *= 2 * run.level**2 / (run.level**2 + self._means.level2)
        # The fades are taken to be as deep as Rayleigh's until a few of them have been measured.
        measured_weight = min(self._waves, MEMORY_WAVES) / 2
        depth = (RAYLEIGH_DEPTH + measured_weight * self.depth) / (1 + measured_weight)
        return self.wave_m * math.sqrt(rate_hz2 / depth)

    @property
    def fading_rate_hz2(self) -> float:
        runs = [m.snapshots for m in self._latest]
        return sum(run.fading_rate_hz2 * run.span_s for run in runs) / (
            sum(run.span_s for run in runs) + 1e-9
        )

    @property
    def fades(self) -> bool:
        return self.fading_rate_hz2 > LEAST_RATE_HZ**2

    @property
    def unseen_share(self) -> float:
        """How much of full fading may hide in the latest run, if that is too short to show it."""
        if self.latest.snapshots.span_s >= SHORT_RUN_S:
            return 0.0
        if len(self._latest) < 2:
            return 1.0
        return min(1.0, self.depth / DOMINATED_DEPTH)

    @property
    def phase_residual_m(self) -> float:
        """The median of the latest runs'.

        Noise curves the phase now and then, but a second path always does.
        """
        if not self._latest:
            return 0.0
        return RADIO_SPEED_M_S * median_low(m.phase_residual_s for m in self._latest)

    @property
    def spread_m2(self) -> float:
        """The square of the RMS delay spread, less what noise could have made of it."""
        if not self._runs:
            return 0.0
        return max(0.0, self._means.spread_m2 - self._means.noise_m2 * (1 + 8 / math.sqrt(self._runs)))

    @property
    def reference_echo_m2(self) -> float:
        """The square of the slope that the reference's own echoes give its band, less the noise's share."""
        if not self._reference_slope_weight:
            return 0.0
        slope_s = self._reference_slope_sum / self._reference_slope_weight
        return RADIO_SPEED_M_S**2 * max(0.0, slope_s**2 - 2 / self._reference_slope_weight)


@dataclass(frozen=True, slots=True)
class _Sign:
    """What one run shows."""

    at_s: float
    depth: float  # of the fading within the run
    change: float | None  # of its mean level since an earlier run, in the same measure
    fastest_m_s: float  # the highest speed that fits so shallow a fading


class TravelWatch:
    """Tells the mobile's own travel from traffic that passes it. Only travel renews the fixed echoes.

    Both make a station fade. Travel changes the whole channel, so the fading is deep. A lorry adds one small
    ray to a channel that stays, so the fading is shallow, and afterwards the level is what it was.
    """

    def __init__(self) -> None:
        self._earlier: dict[float, deque[Snapshots]] = {}  # by station
        self._signs: deque[_Sign] = deque()

    def add(self, measurements: Sequence[ChannelMeasurement]) -> None:
        for m in measurements:
            self._signs.append(self._sign(m))
        while self._signs and self._signs[0].at_s < measurements[0].at_s - TRAVEL_WINDOW_S:
            self._signs.popleft()

    def _sign(self, measurement: ChannelMeasurement) -> _Sign:
        run, earlier = measurement.snapshots, self._earlier.setdefault(measurement.station_hz, deque())
        while len(earlier) > 1 and earlier[1].at_s < run.at_s - LAG_S:
            earlier.popleft()
        change = None
        if earlier and earlier[0].at_s < run.at_s - LAG_S:
            change = (run.level - earlier[0].level) ** 2 / (run.level**2 + earlier[0].level ** 2)
        earlier.append(run)
        if run.span_s < SHORT_RUN_S:
            # A short run is one instant, so its change holds the fading that a longer one would show.
            if change is None:
                return _Sign(run.at_s, 0.0, None, math.inf)
            return _Sign(run.at_s, change, change / 2, math.inf)
        # Over a short way the amplitude changes evenly, and its variance is that of a straight line.
        radians = math.sqrt(12 * run.fading_depth / RAYLEIGH_DEPTH)
        fastest_m_s = 2 * radians * RADIO_SPEED_M_S / measurement.station_hz / (2 * math.pi * run.span_s)
        return _Sign(run.at_s, run.fading_depth, change, fastest_m_s)

    def fastest_m_s(self, at_s: float) -> float | None:
        """How much of the speed that the fading suggests can be the mobile's own. None if that is open."""
        signs = [sign for sign in self._signs if abs(sign.at_s - at_s) < TRAVEL_WINDOW_S]
        if not signs:
            return None
        if (depth := median(sign.depth for sign in signs)) > DEEP:
            return math.inf
        changes = [sign.change for sign in signs if sign.change is not None]
        if not changes:
            return None
        if median(changes) > CHANGED:
            return median(sign.fastest_m_s for sign in signs)
        # Beside a direct ray, a few stations may fade this little and keep their levels at any speed.
        return None if depth > DEEP / 3 else 0.0


@dataclass(frozen=True, slots=True)
class Pace:
    """A run's `stir_m_s` and `speed`."""

    stir_m_s: float | None = None
    speed: Speed | None = None


class Surroundings:
    def __init__(self) -> None:
        self.fading: dict[float, Fading] = {}  # of each station that has been heard
        self._speeds: deque[tuple[float, float]] = deque()  # the latest runs' times and speeds
        self._usual_spread_m2 = 0.0
        self._travel = TravelWatch()
        self._usual_depth = 0.0  # of the fading
        self._moving = False

    def add(self, measurements: Sequence[ChannelMeasurement], tracked_m_s: float) -> list[Pace]:
        """Returns the pace at the time of each. `tracked_m_s` is a speed that the track is sure of."""
        for m in measurements:
            if m.station_hz not in self.fading:
                self.fading[m.station_hz] = Fading(m.station_hz)
        self._note_speeds(measurements)
        self._travel.add(measurements)
        stirs_m_s = self._speeds_at(np.array([m.at_s for m in measurements]))
        fastest_m_s = {
            at_s: self._travel.fastest_m_s(at_s) for at_s in {m.snapshots.at_s for m in measurements}
        }
        for m, stir_m_s in zip(measurements, stirs_m_s, strict=True):
            travel_m_s = min(stir_m_s or 0.0, fastest_m_s[m.snapshots.at_s] or 0.0)
            self.fading[m.station_hz].add(m, max(travel_m_s, tracked_m_s))
        # Medians, since a filter's edge or a neighbour can tilt one station, and one may chance not to fade.
        self._usual_spread_m2 = median(fading.spread_m2 for fading in self.fading.values())
        self._usual_depth = median(fading.depth for fading in self.fading.values())
        self._moving = any(stirs_m_s)
        return [
            Pace(stir_m_s, self._speed(m.snapshots, stir_m_s, fastest_m_s[m.snapshots.at_s]))
            for m, stir_m_s in zip(measurements, stirs_m_s, strict=True)
        ]

    @property
    def richness(self) -> float:
        """From 0 where a few near walls give the echoes, to 1 where they come from far and from all sides."""
        return self._usual_spread_m2**2 / (self._usual_spread_m2**2 + RICH_SPREAD_M**4)

    def _speed(self, run: Snapshots, stir_m_s: float | None, fastest_m_s: float | None) -> Speed | None:
        # Shallow fading may be a lorry's, or that of weak echoes beside a fast mobile. It proves nothing.
        if stir_m_s is None or (stir_m_s and not fastest_m_s):
            return None
        speed_m_s = min(stir_m_s, fastest_m_s or 0.0)
        # The walls of a street send all rays along it with nearly one Doppler shift, so they fade too slowly
        # and too little for the speed. A short run shows only the least speed too, and so does a fading
        # that is faster than the snapshots.
        unseen = 1.0 if run.span_s < SHORT_RUN_S or stir_m_s > SATURATED_M_S else 1 - self.richness
        sigma_m_s = SPEED_ERROR * speed_m_s + unseen * stir_m_s
        return Speed(speed_m_s, math.hypot(sigma_m_s, STANDING_M_S))

    def _note_speeds(self, measurements: Sequence[ChannelMeasurement]) -> None:
        """Only a station that has echoes can fade, so the others say nothing of the speed."""
        for m in measurements:
            run, fading = m.snapshots, self.fading[m.station_hz]
            own_spread_m2 = RADIO_SPEED_M_S**2 * (run.spread_s2 - 8 * run.noise_s2)
            has_echoes = max(own_spread_m2, fading.spread_m2, self._usual_spread_m2) > LEAST_SPREAD_M**2
            if has_echoes and (speed_m_s := fading.speed_m_s(run)) is not None:
                self._speeds.append((m.at_s, speed_m_s))
        while self._speeds and self._speeds[0][0] < measurements[0].at_s - TRAVEL_WINDOW_S:
            self._speeds.popleft()

    def _speeds_at(self, times_s: np.ndarray) -> list[float | None]:
        """The RMS speed of the runs around each time, or zero if most of them show no motion."""
        noted_s, noted_m_s = np.array(self._speeds).reshape(-1, 2).T
        near = np.abs(times_s[:, None] - noted_s) < TRAVEL_WINDOW_S
        counts = near.sum(axis=1)
        moving = 2 * (near & (noted_m_s > STANDING_M_S)).sum(axis=1) >= counts
        speeds_m_s = np.where(moving, np.sqrt(near @ noted_m_s**2 / np.maximum(counts, 1)), 0.0)
        return [speed if count else None for speed, count in zip(speeds_m_s.tolist(), counts, strict=True)]

    def echo_strength(self, station_hz: float) -> float:
        """From 0 without any echoes, to 1 where they make the station fade fully.

        The other stations count too. Where they fade, one that does not may be a lone reflection.
        """
        depth = max(self.fading[station_hz].depth, self._usual_depth)
        return math.sqrt(min(1.0, depth / RAYLEIGH_DEPTH))

    def echo_m2(self, station_hz: float) -> float:
        """The square of a station's delay spread, or zero if it never fades and may be a filter's."""
        fading = self.fading[station_hz]
        if fading.spread_m2 <= LEAST_SPREAD_M**2:
            return 0.0
        return fading.spread_m2 if self._usual_spread_m2 > FILTER_SLOPE_M**2 or fading.fades else 0.0

    def among_echoes(self, station_hz: float, so_far: bool) -> bool:
        """Whether no single ray dominates. `so_far` is the last answer."""
        fading = self.fading[station_hz]
        if self._usual_depth > STILL_DOMINATED_DEPTH:
            return True  # however short the echoes are, no carrier can be followed through such fades
        if fading.dominated:
            return False
        if so_far:
            least_m = LEAST_SPREAD_M
        elif self._moving or fading.fades:
            least_m = ECHO_SPREAD_M
        else:
            least_m = FILTER_SLOPE_M
        return self._usual_spread_m2 > least_m**2 or self.echo_m2(station_hz) > least_m**2

    def spread_m(self, station_hz: float, independent: float) -> float:
        """A station's delay spread. A few snapshots show little of it, so the other stations' is mixed in."""
        own_m2 = self.fading[station_hz].spread_m2
        independent = max(1.0, independent)
        # With one snapshot each, the median of the squares is under half of their mean.
        others_m2 = self._usual_spread_m2 * (1 + 1.2 / independent)
        return max(own_m2, (independent * own_m2 + 2 * others_m2) / (independent + 2)) ** 0.5
