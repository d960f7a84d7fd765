from types import SimpleNamespace

import numpy as np
import pytest

from hardware.source import Delivery
from receiver import hopping
from receiver.gain import WANTED_RMS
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


class StalledTuner:
    """Its host stalls as the stream begins, and then catches up. Its level suits a gain of 20 dB."""

    rate_hz, guard_s, gains_db, driver = 2.4e6, 0.025, tuple(range(45)), ""

    def __init__(self, stall_s):
        self.now_s, self._stall_s, self._count, self._gains = 0.0, stall_s, 0, []
        self._noise = np.random.default_rng(0).normal(0, WANTED_RMS, (16_384, 2))

    def tune(self, centre_hz, gain_db):
        self._gains.append((self.now_s, gain_db))

    def read(self, timeout_s):
        gain_db = [db for at_s, db in self._gains if at_s <= self._count / self.rate_hz][-1]
        self._count += len(self._noise)
        due_s = self._count / self.rate_hz
        self.now_s = max(due_s, self._stall_s + due_s / 3)
        counts = 128 + self._noise * 10 ** ((gain_db - 20) / 20)
        return Delivery(counts.clip(0, 255).astype(np.uint8), self.now_s)


@pytest.mark.parametrize("stall_s", [0.0, 0.05, 0.1, 0.3])
def test_a_stall_at_the_start_does_not_mislead_the_first_gain(monkeypatch, stall_s):
    tuner = StalledTuner(stall_s)
    monkeypatch.setattr(hopping, "time", SimpleNamespace(perf_counter=lambda: tuner.now_s))
    chunks = [c for c in hopping.Hopper(tuner, Schedule(CENTRES_HZ[:1])).chunks(1.0) if c.settled]
    levels_db = [20 * np.log10(chunk.iq.std() / WANTED_RMS) for chunk in chunks if len(chunk.iq) > 1000]
    assert len(levels_db) > 30 and np.abs(levels_db).max() < 3.5
