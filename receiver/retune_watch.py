"""See in the samples themselves whether a retune has happened yet.

Nothing marks a retune in rtl_tcp's stream, and on a slow host it takes longer than any fixed guard.
But each tuning's spectrum has a shape of its own.
"""

import numpy as np

from hardware.source import to_complex
from receiver import fft

BANDS, FRAMES = 32, 128  # the last 1.7 ms of a buffer give each band's level to 0.4 dB
ALIKE_DB = 2.5  # RMS: programme and fading change a tuning's shape less than this within a guard


def _shape_db(iq: np.ndarray) -> np.ndarray:
    frames = to_complex(iq[-BANDS * FRAMES :]).reshape(FRAMES, BANDS) * np.hanning(BANDS).astype(np.float32)
    levels_db = 10 * np.log10((np.abs(fft.fft(frames)) ** 2).mean(axis=0) + 1e-3)
    return levels_db - levels_db.mean()  # whatever the gain


def _apart_db(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.sqrt(np.mean((a - b) ** 2)))


class RetuneWatch:
    def __init__(self) -> None:
        self._latest: dict[float, np.ndarray] = {}  # settled samples, by centre
        self._centre_hz: float | None = None

    def settled(self, centre_hz: float, iq: np.ndarray) -> None:
        if len(iq) >= BANDS * FRAMES:
            self._latest[centre_hz], self._centre_hz = iq, centre_hz

    def knows(self, centre_hz: float | None) -> bool:
        return centre_hz is not None and centre_hz == self._centre_hz

    def still_before(self, centre_hz: float, iq: np.ndarray) -> bool:
        """Whether these samples still end in the last settled tuning, although this centre was asked for."""
        if self._centre_hz is None or self._centre_hz == centre_hz or len(iq) < BANDS * FRAMES:
            return False
        now, before = _shape_db(iq), _shape_db(self._latest[self._centre_hz])
        if centre_hz not in self._latest:
            return _apart_db(now, before) < ALIKE_DB
        wanted = _shape_db(self._latest[centre_hz])
        # Two tunings that look alike show nothing, and the guard must do.
        return _apart_db(before, wanted) > ALIKE_DB and _apart_db(now, before) < _apart_db(now, wanted)
