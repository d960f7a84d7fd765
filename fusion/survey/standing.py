"""Each station's fixed bias, from epochs taken at a known place."""

from collections.abc import Sequence

import numpy as np

from fusion.bias import Bias
from fusion.site import Geometry
from fusion.survey.drive import stated_biases_m
from fusion.survey.legs import Leg

# Design:
LEAST_EPOCHS = 2


def measure_biases(geometry: Geometry, point_m: np.ndarray, legs: Sequence[Leg]) -> dict[int, Bias]:
    """By each station's row. What all stations share is the clock's, so their mean keeps its old value."""
    misses_m = np.concatenate([leg.ranges_m for leg in legs]) - geometry.differences_m(point_m)[0]
    counts = np.isfinite(misses_m).sum(axis=0)
    stations = np.flatnonzero(counts >= max(LEAST_EPOCHS, counts.max() / 2))
    misses_m = misses_m[:, stations]
    misses_m = misses_m[np.isfinite(misses_m).all(axis=1)]
    if len(stations) < 2 or len(misses_m) < LEAST_EPOCHS:
        return {}
    misses_m += stated_biases_m(geometry)[stations].mean() - misses_m.mean(axis=1, keepdims=True)
    sigmas_m = misses_m.std(axis=0, ddof=1) / np.sqrt(len(misses_m))
    return {
        k: Bias(b, s)
        for k, b, s in zip(
            stations.tolist(), np.median(misses_m, axis=0).tolist(), sigmas_m.tolist(), strict=True
        )
    }
