from types import SimpleNamespace

import numpy as np
import pytest

from hardware.source import Delivery
from receiver import hopping
from receiver.schedule import Schedule

CENTRES_HZ = (98e6, 104e6)


class QueueingTuner:
    """Like rtl_tcp, it obeys each command after the one before. A sample's value is its centre in MHz."""

    rate_hz, guard_s, gains_db, driver = 1e5, 0.12, (30.0,), ""

    def __init__(self, now_s):
        self.now_s, self._retunes = now_s, [(now_s, 0.0)]

    def tune(self, centre_hz, gain_db):
        self._retunes.append((max(self.now_s, self._retunes[-1][0]) + 0.115, centre_hz))

    def read(self, timeout_s):
        centre_hz = [hz for at_s, hz in self._retunes if at_s <= self.now_s][-1]
        self.now_s += 100 / self.rate_hz
        return Delivery(np.full((100, 2), centre_hz / 1e6, np.uint8), self.now_s)


@pytest.mark.parametrize("start_s", [0.0, 0.24])
def test_a_retune_that_waits_behind_another_lets_no_wrong_sample_through(monkeypatch, start_s):
    tuner = QueueingTuner(start_s)
    monkeypatch.setattr(hopping, "time", SimpleNamespace(perf_counter=lambda: tuner.now_s))
    chunks = [c for c in hopping.Hopper(tuner, Schedule(CENTRES_HZ), 30).chunks(1.5) if c.settled]
    assert {(chunk.centre_hz, chunk.iq[0, 0] * 1e6) for chunk in chunks} == {(hz, hz) for hz in CENTRES_HZ}
