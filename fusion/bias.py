"""The stations' biases: what two dongles' filters and the reference's own echoes add to each range."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fusion.site import Site


@dataclass(frozen=True, slots=True)
class Bias:
    bias_m: float = 0.0
    sigma_m: float | None = None  # how well a drive measured it, or None if no drive has


Biases = Mapping[float, Bias]  # by each station's frequency


def biases_of(site: Site) -> dict[float, Bias]:
    """Those that the site file states."""
    return {station.frequency_hz: Bias(station.bias_m, station.bias_sigma_m) for station in site.stations}


def in_site_order_m(site: Site, biases: Biases) -> np.ndarray:
    return np.array([biases[station_hz].bias_m for station_hz in site.stations_hz])
