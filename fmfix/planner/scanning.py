"""Find the stations of a band."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from fmfix.planner.ears import Ears
from fmfix.planner.listening import Hearing, Visit, hearings
from hardware.source import to_complex
from receiver import survey
from receiver.rds import Identity
from receiver.schedule import USABLE, covers

STEP_HZ = 50e3  # the finest grid of channels in use
PEAK_HZ = 25e3  # the width of the bell by which a station's middle is found
FAINTEST_DB = 3.0
USUAL_BAND_HZ = (87.5e6, 108e6)


@dataclass(frozen=True, slots=True)
class Scan:
    visits: list[Visit]
    found: dict[float, Hearing]  # the stations that stand out
    listed: list[dict[float, Hearing]]  # by visit: what is on each listed frequency, if only noise

    def identity_at(self, frequency_hz: float) -> Identity:
        """Only a station that stands out has one, since a weak one's channel may carry its neighbour's."""
        near = (h.identity for hz, h in self.found.items() if abs(hz - frequency_hz) <= STEP_HZ)
        return next(near, Identity())


def scan_centres_hz(from_hz: float, to_hz: float, rate_hz: float) -> list[float]:
    """They overlap by half, so that each station is heard away from a centre's spike and from an edge."""
    step_hz = max(STEP_HZ, (USABLE * rate_hz - 100e3) // 100e3 * 100e3)
    return (from_hz + STEP_HZ + np.arange(step_hz / 2, to_hz - from_hz + step_hz / 2, step_hz)).tolist()


def stations_in(visit: Visit) -> dict[float, Hearing]:
    offsets_hz, power = survey.power_spectrum(survey.despiked(to_complex(visit.iq)), visit.rate_hz)
    low, high = np.round((visit.centre_hz + np.array(visit.span_hz)) / STEP_HZ)
    grid_hz = np.arange(low, high + 1) * STEP_HZ
    levels = np.exp(
        -(((grid_hz[:, None] - visit.centre_hz - offsets_hz) / PEAK_HZ) ** 2) / 2
    ) @ survey.without_spurs(power)
    padded = np.pad(levels, 2)
    tops = (levels >= np.max([padded[k : k + len(levels)] for k in range(5)], axis=0)).tolist()
    found_hz = [
        hz
        for hz, top in zip(grid_hz.tolist(), tops, strict=True)
        if top and covers(visit.span_hz, hz - visit.centre_hz)
    ]
    return {hz: h for hz, h in hearings(visit, found_hz).items() if h.level_db > FAINTEST_DB}


def rank(hearing: Hearing) -> tuple[bool, float]:
    """The best hearing is the least."""
    return bool(hearing.fault), -hearing.level_db


def best_hearings(visits: Iterable[Visit]) -> dict[float, Hearing]:
    """Each station once, from the tuning that heard it best, and up the band."""
    found = [item for visit in visits for item in stations_in(visit).items()]
    best: dict[float, Hearing] = {}
    for hz, hearing in sorted(found, key=lambda item: rank(item[1])):
        if all(abs(hz - other_hz) > 1.5 * STEP_HZ for other_hz in best):
            best[hz] = hearing
    return dict(sorted(best.items()))


def scan(
    ears: Ears, band_hz: tuple[float, float], listed_hz: Sequence[float] = (), with_names: bool = True
) -> Scan:
    visits = list(ears.visits(scan_centres_hz(*band_hz, ears.source.rate_hz)))
    found = ears.named(best_hearings(visits), with_names)
    return Scan(visits, found, [hearings(visit, listed_hz) for visit in visits])
