"""Cut matching windows from two stretches and measure them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion.channel import phasor
from fusion.correlation.cross_spectra import (
    CrossSpectra,
    Layout,
    ReferenceSpectra,
    cross_spectra,
    layout_for,
    reference_spectra,
)
from fusion.correlation.stream import Stretch
from fusion.correlation.tdoa import WindowDelays, fit_delays
from receiver.block import Figures

# Physics:
LEAST_STRETCH = 4e-6  # clocks that differ by less move a window's ends by under 10 ns, and need no correction
# Design:
CACHED_BINS = 1_000_000  # 16 MB: over a second of four stations


class SpectraCache:
    """The reference's spectra, kept so that a fleet pays for them once."""

    def __init__(self) -> None:
        self._kept: dict[tuple[object, ...], ReferenceSpectra] = {}
        self._bins = 0
        self.shared = False  # by several mobiles. One mobile alone needs only the latest spectra again

    def get(
        self, layout: Layout, stretch: Stretch, stations_hz: Sequence[float], windows: range, stretched: bool
    ) -> ReferenceSpectra:
        key = (tuple(stations_hz), windows, stretched)
        if (spectra := self._kept.get(key)) is None:
            samples = stretch.samples(stations_hz, windows.start * layout.size, windows.stop * layout.size)
            spectra = self._kept[key] = reference_spectra(layout, samples, stretched)
            self._bins += spectra.conjugate.size
            while self._bins > (CACHED_BINS if self.shared else 0) and len(self._kept) > 1:
                self._bins -= self._kept.pop(next(iter(self._kept))).conjugate.size
        return spectra


@dataclass(frozen=True, slots=True)
class Prediction:
    """For each station, a delay that grows evenly, and a carrier offset."""

    stations_hz: Sequence[float]
    at_s: float
    delays_s: np.ndarray
    rate: float
    carriers_hz: np.ndarray


@dataclass(frozen=True, slots=True)
class MeasuredWindows:
    times_s: np.ndarray  # of the windows' centres, after the prediction's at_s
    bands_hz: np.ndarray
    spectra: CrossSpectra
    fit: WindowDelays
    unturn: np.ndarray  # station, window: takes out the predicted carrier's turning since at_s
    bits: int  # of the coarser receiver
    figures: list[Figures] | None  # where the reference was coded, these stand in for what its samples show


def measure_windows(
    cache: SpectraCache, reference: Stretch, mobile: Stretch, guess: Prediction, from_s: float, to_s: float
) -> MeasuredWindows | None:
    """All windows that begin in this span of the reference's time and that both receivers hold."""
    rate_hz, mobile_rate_hz = reference.header.rate_hz, mobile.header.rate_hz
    aliases_hz, mobile_aliases_hz = (
        reference.aliases_hz(guess.stations_hz),
        mobile.aliases_hz(guess.stations_hz),
    )
    layout = layout_for(rate_hz, round(float(aliases_hz[0]), -3))
    size, window_s = layout.size, layout.window_s

    def reference_time_s(mobile_index: int, delay_s: float) -> float:
        return guess.at_s + (mobile_index / mobile_rate_hz - delay_s - guess.at_s) / (1 + guess.rate)

    earliest_s = max(from_s, reference_time_s(mobile.start + 2, guess.delays_s.min()))
    latest_s = reference_time_s(mobile.stop - 2, guess.delays_s.max())
    windows = range(
        max(math.ceil(earliest_s / window_s - 1e-6), -(-reference.start // size)),
        min(math.ceil(to_s / window_s - 1e-6), reference.stop // size, math.floor(latest_s / window_s)),
    )
    if not windows:
        return None

    centres_s = (np.arange(windows.start, windows.stop) + 0.5) * window_s
    times_s = centres_s - guess.at_s
    heard_s = centres_s + guess.delays_s[:, None] + guess.rate * times_s
    starts = np.rint(heard_s * mobile_rate_hz - size / 2).astype(np.int64)
    mobile_centres_s = (starts + size / 2) / mobile_rate_hz
    late_s = heard_s - mobile_centres_s
    first = int(starts.min())
    stretch = (1 + guess.rate) * mobile_rate_hz / rate_hz - 1
    excess_frequencies = (
        mobile_aliases_hz + guess.carriers_hz / (1 + guess.rate)
    ) / mobile_rate_hz - aliases_hz / rate_hz
    spectra = cross_spectra(
        layout,
        cache.get(layout, reference, guess.stations_hz, windows, abs(stretch) > LEAST_STRETCH),
        mobile.samples(guess.stations_hz, first, int(starts.max()) + size),
        starts - first,
        late_s,
        excess_frequencies,
        stretch,
    )
    fit = fit_delays(spectra, layout.bands_hz)
    turned = mobile_aliases_hz[:, None] * mobile_centres_s - aliases_hz[:, None] * centres_s
    turned += guess.carriers_hz[:, None] * (times_s - late_s)
    return MeasuredWindows(
        times_s,
        layout.bands_hz,
        spectra,
        fit,
        phasor(-turned),
        min(reference.header.bits, mobile.header.bits),
        reference.figures(guess.stations_hz, float(centres_s.mean())),
    )
