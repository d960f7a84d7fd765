"""What a station's runs show of its echoes: how far they spread, and how fast and how deeply it fades.

An echo moves the logarithm of the amplitude and the phase in radians by equal amounts, a quarter
turn apart. So the amplitude shows the echoes, and it can be watched without knowing the motion or the clocks.
"""

import math
from collections import deque
from dataclasses import dataclass
from statistics import median_low

from fusion.measurement import ChannelMeasurement, Snapshots
from fusion.signals import SHORT_RUN_S, TINY
from fusion.site import RADIO_SPEED_M_S

# Physics:
# The depth of fading is the amplitude's variance over its mean square.
RAYLEIGH_DEPTH = 0.215  # with no direct ray
DOMINATED_DEPTH = 0.08  # with a direct ray that has five sixths of the power
STILL_DOMINATED_DEPTH = 0.12  # a station that is dominated stays so up to this depth, or it would flicker
WIDEST_M = 1500.0  # a band of 200 kHz shows no wider delay spread
DRIVING_M_S = 15.0
# Tuned on simulations:
MEMORY_WAVES = 16.0  # the memory is counted in wavelengths of travel, so that a stop forgets nothing
SEEN_WAVES = 3.0  # after this much travel the depth of the fading is known
LATEST_RUNS = 8
LEAST_RATE_HZ = 0.05  # noise alone fades a station more slowly than this
# Design:
REFERENCE_MEMORY_S = 60.0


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
