"""What a station's runs show of its echoes: how far they spread, and how fast and deep it fades.

An echo moves the logarithm of the amplitude and the phase in radians by equal amounts, a quarter
turn apart. The amplitude can be watched without knowing the motion or the clocks.
"""

import math
from collections import deque

import numpy as np

from fusion.observation import BURST_S, ChannelMeasurement, Snapshots
from fusion.site import RADIO_SPEED_M_S

# Physics:
RAYLEIGH_DEPTH = 0.215  # the amplitude's variance over its mean square, with no direct ray
DOMINATED_DEPTH = (0.08, 0.12)  # the same, with a direct ray of five sixths: to get there, and to stay
WIDEST_M = 1500.0  # a band of 200 kHz shows no wider spread
DRIVING_M_S = 15.0
# Fitted by benchmarks/fit.py:
MEMORY_WAVES = 16.0  # of travel while the station is heard, so that a stop forgets nothing
STANDING_WAVES_S = 0.01  # what a second of standing counts for
SEEN_WAVES = 3.0  # after which the depth of the fading is known
LATEST_RUNS = 8
LEAST_RATE_HZ = 0.05  # noise alone fades it more slowly
# Design:
REFERENCE_MEMORY_S = 60.0


class Fading:
    def __init__(self, station_hz: float) -> None:
        self.wave_m = RADIO_SPEED_M_S / station_hz
        self._latest: deque[ChannelMeasurement] = deque(maxlen=LATEST_RUNS)
        self._sums = np.zeros(5)  # the weight, and by it: spread², its noise, level and level²
        self._slope_sum = self._slope_weight = self._waves = 0.0
        self._runs = 0
        self._before: Snapshots | None = None
        self.dominated = False

    def add(self, measurement: ChannelMeasurement, speed_m_s: float) -> None:
        seen = measurement.snapshots
        self._latest.append(measurement)
        kept = math.exp(-seen.span_s / REFERENCE_MEMORY_S)
        self._slope_sum = kept * self._slope_sum + seen.reference_slope_s / seen.reference_slope_s2
        self._slope_weight = kept * self._slope_weight + 1 / seen.reference_slope_s2

        waves = seen.span_s * speed_m_s / self.wave_m
        self._waves, self._runs = self._waves + waves, min(self._runs + 1, 50)
        weight = max(waves, seen.span_s * STANDING_WAVES_S)
        self._sums *= math.exp(-weight / MEMORY_WAVES)
        spread_m2, noise_m2 = RADIO_SPEED_M_S**2 * seen.spread_s2, RADIO_SPEED_M_S**2 * seen.noise_s2
        # A run of narrow programme shows little. The others count alike, or the fades would not.
        usual_s2 = sorted(o.snapshots.noise_s2 for o in self._latest)[(len(self._latest) - 1) // 2]
        weight /= (1 + seen.noise_s2 / (5 * usual_s2 + 1e-15)) ** 2
        values = 1, min(spread_m2, WIDEST_M**2), noise_m2, seen.level, seen.level**2 / (1 - seen.fading_depth)
        self._sums += weight * np.array(values)
        if self._waves > SEEN_WAVES:
            self.dominated = self.depth < DOMINATED_DEPTH[self.dominated] * min(
                1.0, 0.5 + self._waves / MEMORY_WAVES + self.dominated
            )

    @property
    def latest(self) -> ChannelMeasurement:
        return self._latest[-1]

    @property
    def depth(self) -> float:
        weight, _, _, level, square = self._sums.tolist()
        return max(0.0, 1 - level**2 / (weight * square)) if square else 0.0

    def speed_m_s(self, seen: Snapshots) -> float | None:
        """Until a few fades have passed, they are taken to be deep."""
        if seen.span_s < BURST_S:
            return self._speed_between_bursts_m_s(seen)
        known = min(self._waves, MEMORY_WAVES) / 2
        self._before = seen
        # In a fade the amplitude changes fast for its size, so the usual size counts too.
        weight, *_, square = self._sums.tolist()
        own = seen.level**2 * weight
        fading_rate_hz2 = seen.fading_rate_hz2 * (2 * own / (own + square) if square else 1.0)
        return self.wave_m * math.sqrt(fading_rate_hz2 * (1 + known) / (RAYLEIGH_DEPTH + known * self.depth))

    def _speed_between_bursts_m_s(self, seen: Snapshots) -> float | None:
        """A thin link's burst is too short to fade, so compare it with the last one."""
        before, self._before = self._before, seen
        if before is None:
            return None
        if (
            any(s.span_s > BURST_S for s in (before, *(o.snapshots for o in self._latest)))
            or (gap_s := seen.at_s - before.at_s) < BURST_S
        ):
            return None
        change = (seen.level - before.level) ** 2 / (seen.level**2 + before.level**2) / RAYLEIGH_DEPTH
        # Bursts that have nothing in common show only that the mobile is fast.
        return max(
            self.wave_m * math.sqrt(2 * change) / (2 * math.pi * gap_s), DRIVING_M_S * min(1.0, change) ** 2
        )

    @property
    def fading_rate_hz2(self) -> float:
        runs = [o.snapshots for o in self._latest]
        return sum(s.fading_rate_hz2 * s.span_s for s in runs) / (sum(s.span_s for s in runs) + 1e-9)

    @property
    def unseen_share(self) -> float:
        """Of full fading, which a thin link's bursts may hide. Only their levels, in turn, show it."""
        if self.latest.snapshots.span_s > BURST_S or len(self._latest) < 2:
            return float(self.latest.snapshots.span_s < BURST_S)
        return min(1.0, self.depth / DOMINATED_DEPTH[0])

    @property
    def fades(self) -> bool:
        return self.fading_rate_hz2 > LEAST_RATE_HZ**2

    @property
    def phase_residual_m(self) -> float:
        """The median, since noise curves a phase now and then, and a second path always."""
        residuals_s = sorted(o.phase_residual_s for o in self._latest)
        return RADIO_SPEED_M_S * residuals_s[(len(residuals_s) - 1) // 2] if residuals_s else 0.0

    @property
    def spread_m2(self) -> float:
        """The square of the RMS delay spread, less what noise could have made."""
        weight, spread_m2, noise_m2, _, _ = self._sums.tolist()
        return max(0.0, spread_m2 - noise_m2 * (1 + 8 / math.sqrt(self._runs))) / weight if weight else 0.0

    @property
    def reference_m2(self) -> float:
        """The square of the reference's own amplitude slope, likewise."""
        if not self._slope_weight:
            return 0.0
        return RADIO_SPEED_M_S**2 * max(
            0.0, (self._slope_sum / self._slope_weight) ** 2 - 2 / self._slope_weight
        )
