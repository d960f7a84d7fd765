"""The sample covariance of a station over the places that the mobile has passed.

The echoes keep their phases while the mobile stands. All the runs of one place therefore make one snapshot,
however long the mobile stays there.
"""

import math

from fusion.covariance import SampleCovariance
from fusion.signals import COHERENCE_M, SCATTERERS_M

# Physics:
PLACE_SNAPSHOTS = 1.5  # after this much travel, in independent snapshots, the mobile is at another place
MEMORY_SNAPSHOTS = SCATTERERS_M / COHERENCE_M


class PlaceAverage:
    def __init__(self) -> None:
        self.sample: SampleCovariance | None = None  # over all places, the present one included
        self.travelled = 0.0  # in independent snapshots
        self._past: SampleCovariance | None = None
        self._here: SampleCovariance | None = None
        self._travelled_here = 0.0
        self._runs_here = 0

    def add(self, run: SampleCovariance, independent: float) -> float:
        """Take in one run and the travel since the last. Returns the run's share of the present place."""
        self.travelled += independent
        self._travelled_here += independent
        self._here = run + self._here if self._here else run
        self._runs_here += 1
        share = run.weight / self._here.weight

        # The very first place is one snapshot even without any travel.
        count = self._travelled_here if self._past else max(1.0, self._travelled_here)
        here = self._here.counted(count, self._here.weight / self._runs_here)
        if self._travelled_here > PLACE_SNAPSHOTS:
            self._leave(here)
        else:
            self.sample = self._past + here if self._past else here
        return share

    def _leave(self, here: SampleCovariance) -> None:
        # The first runs were aligned by a track that had not yet settled, so the memory starts short.
        memory = min(MEMORY_SNAPSHOTS, 5 + self.travelled)
        kept = math.exp(-self._travelled_here / memory)
        self.sample = self._past = self._past * kept + here if self._past else here
        self._here = None
        self._travelled_here, self._runs_here = 0.0, 0
