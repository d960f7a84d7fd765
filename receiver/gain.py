"""Choose a tuning's gain: as high as leaves the converter room for peaks."""

import numpy as np

from hardware.source import BYTE_ZERO
from receiver.survey import clipped_share

FIRST_DB = 29.7
TRIALS = 4
WANTED_RMS = 28.0  # counts in I or Q: the rails are 4.5 sigma away
TOLERANCE_DB = 3.0
CLIPPED = 1e-3


def better_gain_db(iq: np.ndarray, gain_db: float, gains_db: tuple[float, ...]) -> float:
    """The gain to try next, or the same one if it will do."""
    rms = float(np.sqrt(np.mean((iq - np.float32(BYTE_ZERO)) ** 2)))
    change_db, clipped = 20 * np.log10(WANTED_RMS / max(rms, 0.5)), clipped_share(iq)
    if clipped > CLIPPED:
        # Clipping hides how strong the signal is.
        change_db = min(change_db, -TOLERANCE_DB) - 20 * clipped
    elif abs(change_db) < TOLERANCE_DB:
        return gain_db
    return min(gains_db, key=lambda gain: abs(gain - gain_db - change_db))
