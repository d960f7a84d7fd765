"""Drive a tuner through the schedule, and label each sample with its tuning."""

import logging
import math
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hardware.source import SETTLE_S, Chunk, Delivery, Tuner, to_complex
from receiver import fft
from receiver.gain import FIRST_DB, GainControl
from receiver.sample_clock import SampleClock
from receiver.schedule import Schedule

log = logging.getLogger(__name__)

BANDS, FRAMES = 32, 128  # the last 1.7 ms of a buffer give each band's level to 0.4 dB
ALIKE_DB = 2.5  # RMS: programme and fading change a tuning's shape less than this within a guard

POLL_S = 0.02
EARLY_S = 0.002  # what the sample clock can be wrong by on the early side
SLOWEST_S = 0.2  # a retune that does not show by then leads to a tuning that looks the same
PROMPT_S = 0.05  # a tuner with a shorter guard has retuned when its call returns
JUDGED_SAMPLES = 4096


def _shape_db(iq: np.ndarray) -> np.ndarray:
    frames = to_complex(iq[-BANDS * FRAMES :]).reshape(FRAMES, BANDS) * np.hanning(BANDS).astype(np.float32)
    levels_db = 10 * np.log10((np.abs(fft.fft(frames)) ** 2).mean(axis=0) + 1e-3)
    return levels_db - levels_db.mean()  # whatever the gain


def _apart_db(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.sqrt(np.mean((a - b) ** 2)))


class RetuneWatch:
    """Sees by the shape of the spectrum whether a retune has happened yet.

    Nothing marks a retune in rtl_tcp's stream, and on a slow host it takes longer than any fixed guard.
    """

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


@dataclass(slots=True)
class Hop:
    centre_hz: float
    gain_db: float
    from_s: float
    settled_s: float


class Hopper:
    """A Source, on this host's steady clock. Add `shift_s` to that to get the schedule's time."""

    def __init__(
        self, tuner: Tuner, schedule: Schedule, gain_db: float | None = None, guard_s: float | None = None
    ) -> None:
        self._tuner, self._schedule = tuner, schedule
        self._guard_s = tuner.guard_s if guard_s is None else guard_s
        self.rate_hz, self.span_hz = tuner.rate_hz, (-tuner.rate_hz / 2, tuner.rate_hz / 2)
        self.centres_hz, self.shift_s = schedule.centres_hz, 0.0
        self.gains = {centre_hz: GainControl(tuner.gains_db, gain_db) for centre_hz in schedule.centres_hz}
        self._slot: int | None = None
        self._clock, self._watch = SampleClock(tuner.rate_hz), RetuneWatch()
        self._hops: deque[Hop] = deque()
        self._index = self._tuning = self.lost = 0
        self._warned_s = self._busy_s = -math.inf

    def _tune(self, centre_hz: float) -> None:
        # While buffers lag, samples may have been lost, and then the hop comes earlier in the count.
        from_s = time.perf_counter() - EARLY_S - self._clock.lag_s
        self._tuner.tune(centre_hz, self.gains[centre_hz].gain_db)
        began_s, guard_s = time.perf_counter(), self._guard_s
        if guard_s > PROMPT_S:
            # Such a tuner works through its commands in turn, so this one may wait for the last.
            began_s = min(max(began_s, self._busy_s), began_s + SLOWEST_S)
            self._busy_s = began_s + guard_s
            if not self._watch.knows(self._hops[-1].centre_hz if self._hops else None):
                guard_s = max(guard_s, SLOWEST_S)  # until a tuning has been seen, a late retune cannot show
        self._hops.append(Hop(centre_hz, self.gains[centre_hz].gain_db, from_s, began_s + guard_s))

    def step(self) -> list[Chunk]:
        """Retune if it is time, and wait briefly for samples."""
        now_s = time.perf_counter() + self.shift_s
        slot = self._schedule.slot(now_s)
        if slot != self._slot:
            self._slot, centre_hz = slot, self._schedule.centre_hz(slot)
            if self.gains[centre_hz].decide(now_s) or not self._hops or self._hops[-1].centre_hz != centre_hz:
                self._tune(centre_hz)
        delivery = self._tuner.read(min(POLL_S, max(0.001, (slot + 1) * self._schedule.dwell_s - now_s)))
        return list(self._label(delivery)) if delivery else []

    def chunks(self, seconds: float = math.inf) -> Iterator[Chunk]:
        until_s = time.perf_counter() + seconds
        while time.perf_counter() < until_s:
            yield from self.step()

    def _count_losses(self, delivery: Delivery) -> None:
        self._index += delivery.skipped
        if missing := delivery.skipped + self._clock.arrive(
            self._index + len(delivery.iq), delivery.arrived_s
        ):
            self.lost += missing
            self._tuning += 1
            if delivery.arrived_s > self._warned_s + 10:
                self._warned_s = delivery.arrived_s
                log.warning(
                    "overrun: %d samples lost so far; close other programs, or lower --rate", self.lost
                )

    def _label(self, delivery: Delivery) -> Iterator[Chunk]:
        self._count_losses(delivery)
        clock, hops, first = self._clock, self._hops, self._index
        end = first + len(delivery.iq)
        while (at := self._index) < end:
            while len(hops) > 1 and clock.index(hops[1].from_s) <= at:
                hops.popleft()
                self._tuning += 1
            hop, stop = hops[0], min(end, math.ceil(clock.index(hops[1].from_s))) if len(hops) > 1 else end
            # The guard runs from when the retune was last seen not to have happened.
            part = delivery.iq[at - first : stop - first]
            if clock.time_s(at) < hop.from_s + SLOWEST_S and self._watch.still_before(hop.centre_hz, part):
                hop.settled_s = max(hop.settled_s, clock.time_s(stop + len(delivery.iq)) + SETTLE_S)
            settled_at = math.ceil(clock.index(hop.settled_s))
            settled = at >= settled_at
            self._index = stop if settled else min(stop, settled_at)
            iq = delivery.iq[at - first : self._index - first]
            if settled := settled and clock.started:
                self._watch.settled(hop.centre_hz, iq)
                settled = self._judge_gain(hop, iq)
            yield Chunk(
                iq,
                at,
                hop.centre_hz,
                self._tuning,
                clock.date_s(at),
                settled,
                self.lost,
                hop.gain_db - FIRST_DB,
            )

    def _judge_gain(self, hop: Hop, iq: np.ndarray) -> bool:
        """Says whether the samples may be used, which they may not while the first gain is being found."""
        control = self.gains[hop.centre_hz]
        trying = bool(control.trials)
        if (
            len(iq) >= JUDGED_SAMPLES
            and hop.gain_db == control.gain_db
            and not (trying and len(self._hops) > 1)
        ):
            control.hear(iq)
            if trying and control.try_another():
                self._tune(hop.centre_hz)
        return not trying
