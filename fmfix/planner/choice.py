"""The set of stations with the least expected error: more on each mast, against more tunings."""

import math
from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np

from fmfix.planner.band import Band
from fmfix.planner.candidates import Candidate
from fmfix.planner.error_budget import ErrorBudget
from receiver.bandpass import CHANNEL_HZ
from receiver.block import MAX_STATIONS, MAX_TUNINGS
from receiver.schedule import USABLE, plan_schedule

STANDING_SHARE = {"standing": 1.0, "both": 0.5, "driving": 0.0}  # of the cost
TUNING_COST = 1.02  # each lengthens the round, and so the wait for a first good fix
HOPPING_COST = 1.1  # to a drive: only a single tuning follows a turn closely
STATION_COST = 1.003  # each takes processor time and bandwidth
MASTS_COST = {1: 27.0, 2: 9.0, 3: 3.0, 4: 1.15}  # three give a fix, four check it, and five name a fault
CHANGE_COST = 1.15  # of an update, since what was learnt of the former stations is lost
STARTS = 4

Choice = frozenset[int]


class _Search:
    def __init__(self, found: Sequence[Candidate], band: Band, rate_hz: float, use: str) -> None:
        self.budget, self._standing, self._rate_hz = ErrorBudget(found, band), STANDING_SHARE[use], rate_hz
        frequencies_hz = np.array([c.record.frequency_hz for c in found])
        self._frequencies_hz, self._width_hz = frequencies_hz, max(0.0, 2 * USABLE * rate_hz - CHANNEL_HZ)
        self.cost, self._rough_cost = cache(self._cost), cache(self._cost_roughly)
        above_hz = frequencies_hz - frequencies_hz[:, None]
        self.windows = [
            frozenset(np.flatnonzero(row).tolist()) for row in (above_hz >= 0) & (above_hz <= self._width_hz)
        ]
        self.everyone = frozenset(range(len(found)))

    def _cost_in(self, chosen: Choice, centres_hz: Sequence[float]) -> float:
        if not chosen or (tunings := len(centres_hz)) > MAX_TUNINGS:
            return math.inf
        # The mean, so that a choice which fails in one draw of ten pays for it.
        standing_m, driving_m = self.budget.errors_m(list(chosen), centres_hz).mean(axis=1).tolist()
        masts = len(set(self.budget.masts[list(chosen)].tolist()))
        driving_m *= HOPPING_COST if tunings > 1 else 1.0
        cost = standing_m**self._standing * driving_m ** (1 - self._standing)
        return cost * TUNING_COST**tunings * STATION_COST ** len(chosen) * MASTS_COST.get(masts, 1.0)

    def _cost(self, chosen: Choice) -> float:
        stations_hz = self._frequencies_hz[list(chosen)].tolist()
        return self._cost_in(chosen, plan_schedule(stations_hz, self._rate_hz).centres_hz)

    def _cost_roughly(self, chosen: Choice) -> float:
        """Quick, since it ignores that no station may lie at a tuning's centre."""
        spans_hz: list[list[float]] = []
        for frequency_hz in sorted(self._frequencies_hz[list(chosen)].tolist()):
            if not spans_hz or frequency_hz > spans_hz[-1][0] + self._width_hz:
                spans_hz.append([frequency_hz, frequency_hz])
            spans_hz[-1][1] = frequency_hz
        return self._cost_in(chosen, [(low + high) / 2 for low, high in spans_hz])

    def best(self, choices: Iterable[Choice]) -> Choice:
        first, *others = sorted(dict.fromkeys(choices), key=self._rough_cost)
        for other in others:
            if self._rough_cost(other) >= self.cost(first):
                break
            first = min(first, other, key=self.cost)
        return first

    def improved(self, chosen: Choice) -> Choice:
        """Add or drop a station, or a tuning's worth of them, while that helps."""
        while True:
            moves = [chosen ^ {k} for k in self.everyone]
            moves += [move for window in self.windows for move in (chosen | window, chosen - window)]
            better = self.best([chosen, *(m for m in moves if len(m) <= MAX_STATIONS)])
            if self.cost(better) >= self.cost(chosen):
                return chosen
            chosen = better

    def resized(self, chosen: Choice, count: int) -> Choice:
        while len(chosen) != count:
            chosen = self.best(
                chosen ^ {k} for k in (chosen if len(chosen) > count else self.everyone - chosen)
            )
        return chosen

    def swapped(self, chosen: Choice) -> Choice:
        for k in sorted(chosen) * 2:
            if k in chosen:
                chosen = self.best([chosen, *(chosen ^ {k, other} for other in self.everyone - chosen)])
        return chosen


def choose(
    found: Sequence[Candidate],
    count: int | None,
    band: Band,
    rate_hz: float,
    use: str,
    former_hz: Sequence[float] = (),
) -> list[Candidate]:
    """`count` stations, or as many as help. Found by small changes from several starts."""
    search = _Search(found, band, rate_hz, use)
    starts = sorted((w for w in search.windows if len(w) <= MAX_STATIONS), key=search.cost)[:STARTS] or [
        frozenset([0])
    ]
    chosen = search.best(search.improved(start) for start in starts[:2])
    if count:
        chosen = search.best(
            search.swapped(search.resized(start, min(count, len(found)))) for start in (chosen, *starts)
        )
    former = frozenset(k for k, c in enumerate(found) if c.record.frequency_hz in former_hz)
    if former and count in (None, len(former)):
        kept = [former] if count else [former, search.improved(former)]
        chosen = next(
            (each for each in kept if search.cost(each) < CHANGE_COST * search.cost(chosen)), chosen
        )
    masts = search.budget.masts
    return [
        found[k]
        for k in sorted(
            chosen,
            key=lambda k: (
                min(found[j].record.frequency_hz for j in chosen if masts[j] == masts[k]),
                found[k].record.frequency_hz,
            ),
        )
    ]
