"""Choose a tuning's gain: as high as leaves the converter room for peaks, and changed as seldom as can be."""

import math

import numpy as np

from receiver.spectrum import converter_load

FIRST_DB = 29.7
MOST_DB = 44.5  # above it an R820T widens its filter, and a calibration no longer holds
TRIALS = 4
WANTED_RMS = 28.0  # counts in I or Q: the rails are 4.5 sigma away
FIRST_TOLERANCE_DB = 3.0
LOUD_DB, QUIET_DB = 5.0, 7.0  # later, how far the level may be from that; fading moves it by less
RELEASE_S, RELEASE_VISITS = 2.0, 3  # the gain falls at once, but rises only when it was too low for this long
CLIPPED = 1e-3


class GainControl:
    """One tuning's gain. `hear` takes settled samples, and `decide` comes between two visits."""

    def __init__(self, gains_db: tuple[float, ...], fixed_db: float | None) -> None:
        self._gains_db = tuple(g for g in gains_db if fixed_db is not None or g <= MOST_DB) or gains_db[:1]
        self._fixed = fixed_db is not None
        self.gain_db = self._nearest_db(FIRST_DB if fixed_db is None else fixed_db)
        self.trials = 0 if self._fixed else TRIALS
        self._loads: list[tuple[float, float]] = []
        self._quiet: list[tuple[float, float]] = []  # the latest quiet visits: when, and by how much

    def _nearest_db(self, wanted_db: float) -> float:
        return min(self._gains_db, key=lambda gain_db: abs(gain_db - wanted_db))

    def _change(self, change_db: float) -> bool:
        before_db, self.gain_db = self.gain_db, self._nearest_db(self.gain_db + change_db)
        self._quiet = []
        return self.gain_db != before_db

    def hear(self, iq: np.ndarray) -> None:
        if not self._fixed:
            self._loads.append(converter_load(iq))

    def _room_db(self) -> tuple[float, bool]:
        """How much more gain the samples heard since the last call would bear, and whether they clipped."""
        (clipped, rms), self._loads = np.mean(self._loads, axis=0).tolist(), []
        room_db = 20 * math.log10(WANTED_RMS / max(rms / 2**0.5, 0.5))
        if clipped > CLIPPED:  # which hides how strong the signal is
            return min(room_db, -FIRST_TOLERANCE_DB) - 20 * clipped, True
        return room_db, False

    def try_another(self) -> bool:
        """At the start, within a visit. Says whether the gain has changed."""
        room_db, clipped = self._room_db()
        changed = (clipped or abs(room_db) > FIRST_TOLERANCE_DB) and self._change(room_db)
        self.trials = self.trials - 1 if changed else 0
        return changed

    def decide(self, now_s: float) -> bool:
        """Says whether the gain has changed."""
        if not self._loads:
            return False
        room_db, clipped = self._room_db()
        if clipped or room_db < -LOUD_DB:
            return self._change(room_db)
        self._quiet = [*self._quiet, (now_s, room_db)] if room_db > QUIET_DB else []
        if len(self._quiet) >= RELEASE_VISITS and now_s - self._quiet[0][0] >= RELEASE_S:
            return self._change(min(room_db for _, room_db in self._quiet))
        return False
