"""What is known of the errors that last: the stations' biases, and the reference's place.

A bias is what two dongles' filters and the reference's own echoes add to a range. An error of the reference's
place adds to each bias too.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fusion.site import DEGREE_M, Site


@dataclass(frozen=True, slots=True)
class Bias:
    bias_m: float = 0.0
    sigma_m: float | None = None  # how well a drive measured it, or None if no drive has


@dataclass(frozen=True, slots=True)
class Calibration:
    biases: Mapping[float, Bias]  # by each station's frequency, in the order of the site
    reference_m2: np.ndarray  # the covariance of the reference's place, east and north

    @classmethod
    def of(cls, site: Site) -> "Calibration":
        """As the site file states it. A rounded number is off by up to half a step, with equal chances."""
        biases = {
            station.frequency_hz: Bias(station.bias_m, station.bias_sigma_m) for station in site.stations
        }
        north_m2 = (site.reference_rounding_deg * DEGREE_M) ** 2 / 12
        return cls(biases, np.diag([north_m2 * math.cos(math.radians(site.reference.lat)) ** 2, north_m2]))

    @property
    def biases_m(self) -> np.ndarray:
        return np.array([bias.bias_m for bias in self.biases.values()])
