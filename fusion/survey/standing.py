"""Each station's fixed bias, from epochs taken at a known place."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fusion.fix import Fix
from fusion.site import RADIO_SPEED_M_S, Geometry

# Design:
LEAST_EPOCHS = 2


@dataclass(frozen=True, slots=True)
class Bias:
    bias_m: float
    sigma_m: float


def tdoas_m(geometry: Geometry, fixes: Iterable[Fix]) -> np.ndarray:
    """Epoch, station. Not a number where a station was not measured."""
    rows = [[station.tdoa_ns for station in fix.stations] for fix in fixes]
    return 1e-9 * RADIO_SPEED_M_S * np.array(rows, float).reshape(-1, len(geometry.masts))


def measure_biases(geometry: Geometry, point_m: np.ndarray, fixes: Iterable[Fix]) -> dict[int, Bias]:
    """By station number. What all stations share is the clock's, so their mean keeps its old value."""
    misses_m = tdoas_m(geometry, fixes) - geometry.differences_m(point_m)[0]
    counts = np.isfinite(misses_m).sum(axis=0)
    stations = np.flatnonzero(counts >= max(LEAST_EPOCHS, counts.max() / 2))
    misses_m = misses_m[:, stations]
    misses_m = misses_m[np.isfinite(misses_m).all(axis=1)]
    if len(stations) < 2 or len(misses_m) < LEAST_EPOCHS:
        return {}
    misses_m += geometry.biases_m[stations].mean() - misses_m.mean(axis=1, keepdims=True)
    sigmas_m = misses_m.std(axis=0, ddof=1) / np.sqrt(len(misses_m))
    return {
        k: Bias(b, s)
        for k, b, s in zip(
            stations.tolist(), np.median(misses_m, axis=0).tolist(), sigmas_m.tolist(), strict=True
        )
    }
