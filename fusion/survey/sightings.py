"""From the runs of a station whose tower is unknown to one first path for each stretch of road."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion.observation import ChannelMeasurement
from fusion.position.kalman import COHERENCE_M
from fusion.position.ranges import Clock
from fusion.ranging.capon import find_edge
from fusion.ranging.channel_fit import ChannelFit
from fusion.ranging.covariance import Basis, basis_of
from fusion.ranging.delay_profile import NOISIER, Piece
from fusion.ranging.first_path import first_path
from fusion.site import RADIO_SPEED_M_S
from fusion.survey.posterior import Sighting

# Physics:
NEAR_FIX_S = 1.5  # a run further from the fix's instant than this was taken somewhere else
LEAST_M = 5.0  # of a sighting's error: the transmitter's height, and the ground's
# Design:
LEG_M = 70.0  # some 45 snapshots; over more, the range changes by more than the first path's error
GAP_S = 6.0  # without a run for longer, the leg ends
PASSING_SHARE = 0.6  # of a fix's variance, which changes along the road; the rest moves the whole hunt


@dataclass(frozen=True, slots=True)
class Look:
    """One epoch's runs, carried to the fix's instant. Their delays count from `origin_m`."""

    piece: Piece
    basis: Basis
    origin_m: float
    spread_m2: float
    seconds: float  # of signal
    ago_s: float  # from their mean time to the fix's


@dataclass(frozen=True, slots=True)
class Whereabouts:
    """Of the mobile at a fix's instant."""

    at_s: float
    point_m: np.ndarray
    covariance_m2: np.ndarray
    velocity_m_s: np.ndarray
    clock: Clock
    diffuse: float

    def logged(self, point_m: np.ndarray, velocity_m_s: np.ndarray, sigma_m: float) -> "Whereabouts":
        """With the place that a GPS log gives, and the clocks' offset that follows from it."""
        clock = self.clock.from_place(point_m - self.point_m)
        return Whereabouts(self.at_s, point_m, sigma_m**2 * np.eye(2), velocity_m_s, clock, self.diffuse)


def look_of(runs: Sequence[ChannelMeasurement], at_s: float, rate: float, since_s: float) -> Look | None:
    """`rate` is that of the clocks' offset, which has had no step after `since_s`."""
    runs = [m for m in runs if m.at_s > max(since_s, at_s - NEAR_FIX_S) and m.clock == runs[-1].clock]
    if not runs:
        return None
    slopes_m = [RADIO_SPEED_M_S * (m.delay_s + rate * (at_s - m.at_s)) for m in runs]
    origin_m = float(np.median(slopes_m))
    samples = [
        ChannelFit(m.snapshots).sample(origin_m - RADIO_SPEED_M_S * rate * (at_s - m.snapshots.at_s))
        for m in runs
    ]
    floor = NOISIER * min(s.noise_level for s in samples)
    first, *rest = (
        Piece(s * (1 / (s.noise_level + floor)), slope_m - origin_m, 0.0, 1)
        for s, slope_m in zip(samples, slopes_m, strict=True)
    )
    return Look(
        sum(rest, first),
        basis_of(runs[0].snapshots.bands_hz),
        origin_m,
        RADIO_SPEED_M_S**2 * float(np.median([m.snapshots.spread_s2 for m in runs])),
        sum(m.snapshots.span_s for m in runs),
        at_s - float(np.mean([m.at_s for m in runs])),
    )


class Leg:
    """The looks of a stretch of road, each moved to where the transmitter's likely bearing puts it."""

    def __init__(self, mobile: str, toward: np.ndarray) -> None:
        """`toward` is how the range is expected to change with east and north."""
        self._mobile, self._toward = mobile, toward
        self._piece: Piece | None = None
        self._origin_m = self._travel_m = self._at_s = 0.0
        self._sums = np.zeros(5)  # weighted: east, north, spread squared, the fix's variance, diffuse

    def ends_before(self, where: Whereabouts) -> bool:
        return self._travel_m > LEG_M or not 0 <= where.at_s - self._at_s < GAP_S

    def add(self, look: Look, where: Whereabouts) -> None:
        clock, speed_m_s = where.clock, math.hypot(*where.velocity_m_s)
        point_m = where.point_m - look.ago_s * where.velocity_m_s
        range_m = look.origin_m / clock.scale - clock.offset_m - float(self._toward @ point_m)
        travel_m = speed_m_s * (where.at_s - self._at_s if self._piece else look.seconds)
        snapshots = min(travel_m, speed_m_s * look.seconds + COHERENCE_M * look.piece.runs) / COHERENCE_M
        if self._piece is None:
            self._origin_m, self._basis, snapshots = range_m, look.basis, max(1.0, snapshots)
        weight, piece = snapshots + 1e-3, look.piece.moved(look.basis, range_m - self._origin_m)
        piece = Piece(piece.sample.counted(weight, piece.sample.weight / piece.runs), piece.mean_m, weight, 1)
        lever = self._toward - clock.gradient
        fix_m2 = float(lever @ where.covariance_m2 @ lever) + np.trace(where.covariance_m2) / 4
        self._sums += weight * np.array([*point_m, look.spread_m2, fix_m2 + clock.variance_m2, where.diffuse])
        self._piece = self._piece + piece if self._piece else piece
        self._travel_m, self._at_s = self._travel_m + travel_m, where.at_s

    def sighting(self) -> Sighting:
        assert self._piece is not None
        *point_m, spread_m2, fix_m2, diffuse = (self._sums / self._piece.independent).tolist()
        sample, spread_m = self._piece.sample, max(spread_m2, 0.0) ** 0.5
        edge = find_edge(sample, self._basis)
        first_m, variance_m2 = first_path(edge, self._piece.mean_m, spread_m, sample.independent, diffuse)
        range_m = self._origin_m + first_m + float(self._toward @ point_m)
        return Sighting(
            self._mobile, np.array(point_m), range_m, variance_m2 + PASSING_SHARE * fix_m2 + LEAST_M**2
        )
