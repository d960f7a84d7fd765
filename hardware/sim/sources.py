"""Simulated air as a recording made as fast as it goes, and as a dongle in real time."""

import math
import time
from collections.abc import Iterator, Sequence

from hardware.sim.air import NOMINAL_GAIN_DB, Air
from hardware.sim.scenario import Scenario
from hardware.source import SETTLE_S, Chunk, Delivery

BUFFER = 32_768
BACKLOG_S = 1.0  # a host that falls further behind loses samples, as with a real dongle


class SimulatedCapture:
    """A Source that hops on its host's clock, right or wrong."""

    def __init__(self, scenario: Scenario, role: str, centres_hz: Sequence[float], dwell_s: float) -> None:
        self._air, self.centres_hz, self._dwell_s = Air(scenario, role), tuple(centres_hz), dwell_s
        self.rate_hz = scenario.rate_hz
        self.span_hz = (-self.rate_hz / 2, self.rate_hz / 2)

    def chunks(self) -> Iterator[Chunk]:
        air = self._air
        host_s = air.listener.start_s + air.listener.clock_error_s
        total = round(air.scenario.seconds * self.rate_hz)
        slot, index = math.floor(host_s / self._dwell_s), 0
        while index < total:
            stop = total
            if len(self.centres_hz) > 1:
                stop = min(total, round(((slot + 1) * self._dwell_s - host_s) * self.rate_hz))
            centre_hz = self.centres_hz[slot % len(self.centres_hz)]
            air.tune(centre_hz, index)
            settled_at = index + round(SETTLE_S * self.rate_hz)
            while index < stop:
                end = min(stop, settled_at if index < settled_at else index + 4 * BUFFER)
                time_s = air.scenario.start_unix_s + host_s + index / self.rate_hz
                yield Chunk(
                    air.samples(index, end - index), index, centre_hz, slot, time_s, index >= settled_at
                )
                index = end
            slot += 1


class SimulatedTuner:
    """A Tuner on the wall clock, so that separate processes hear the same broadcasts."""

    guard_s, driver = SETTLE_S, ""
    gains_db: tuple[float, ...] = (NOMINAL_GAIN_DB,)

    def __init__(self, scenario: Scenario, role: str) -> None:
        self._air = Air(scenario, role)
        self.rate_hz = scenario.rate_hz
        self._zero_s = time.perf_counter() - (time.time() - scenario.start_unix_s)
        self._index = self._index_now()
        self._retunes: list[tuple[int, float, float]] = []

    def _index_now(self) -> int:
        now_s = time.perf_counter() - self._zero_s
        index = 0.0
        for _ in range(4):
            index += (now_s - self._air.true_time_s(index)) * self.rate_hz
        return round(index)

    def tune(self, centre_hz: float, gain_db: float) -> None:
        self._retunes.append((self._index_now(), centre_hz, gain_db))

    def read(self, timeout_s: float) -> Delivery | None:
        behind = self._index_now() - self._index
        skipped = behind if behind > BACKLOG_S * self.rate_hz else 0
        wait_s = (BUFFER - behind) / self.rate_hz
        time.sleep(max(0.0, min(wait_s, timeout_s)))
        if wait_s > timeout_s:
            return None
        self._index += skipped
        while self._retunes and self._retunes[0][0] <= self._index:
            _, centre_hz, gain_db = self._retunes.pop(0)
            self._air.tune(centre_hz, self._index, gain_db)
        count = min([BUFFER] + [at - self._index for at, _, _ in self._retunes])
        iq = self._air.samples(self._index, count)
        self._index += count
        return Delivery(iq, self._zero_s + self._air.true_time_s(self._index), skipped)

    def close(self) -> None:
        self._retunes.clear()
