"""What position makes of one epoch, in the frame of the reference."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fusion.fix import StationReport
from fusion.observable import Observable
from fusion.position.motion import Motion
from fusion.position.ranges import Clock
from fusion.position.track import Track


@dataclass(slots=True)
class Outcome:
    at_s: float
    reason: str = ""  # why it has no point
    stations: tuple[StationReport, ...] = ()
    observables: Sequence[Observable] = ()  # from which it was made
    point_m: np.ndarray | None = None
    covariance_m2: np.ndarray = field(default_factory=lambda: np.zeros((2, 2)))
    motion: Motion | None = None
    hdop: float = 0.0
    checked: bool = False
    track: Track | None = None
    clock: Clock | None = None
    scale: float = 1.0  # a measured delay over the true one

    @property
    def diffuse(self) -> float:
        return max((observable.diffuse for observable in self.observables), default=0.0)
