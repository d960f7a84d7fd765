"""A station's delay profile from the places before and after an epoch, once the whole track is known."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion.ranging.capon import find_edge
from fusion.ranging.covariance import Basis, SampleCovariance
from fusion.ranging.delay_profile import PLACE_SNAPSHOTS, Piece
from fusion.ranging.first_path import Member
from fusion.ranging.likelihood import FEW_SNAPSHOTS, log_likelihood

# Fitted by benchmarks/fit.py:
MEMORY = 100.0  # snapshots, on each side
# Design:
REACH = 3.0  # memories, beyond which a place has no weight to speak of


@dataclass(slots=True)
class Stretch:
    """What one station gave in one epoch."""

    profile: int  # its delays count from the same point while this stays the same
    basis: Basis
    piece: Piece | None
    spread_m: float


class TwoSidedProfile:
    """Epochs are added in order. Those of one place, such as a stop, make one snapshot between them."""

    def __init__(self, basis: Basis) -> None:
        self.basis, self._along = basis, np.zeros(0)
        self._here: Piece | None = None
        self._here_spread_m = 0.0
        self._matrices: list[np.ndarray] = []  # by place: the mean power and noise
        self._figures: list[Sequence[float]] = []  # by place: snapshots, weight, mean delay, spread squared
        self._table: np.ndarray | None = None
        self._latest: tuple[int, Member] | None = None

    def add(self, stretch: Stretch, further_m: float) -> int:
        """`further_m` is how much further the smoothed range is than the filtered one. Returns the place."""
        place = len(self._figures)
        if stretch.piece:
            piece = stretch.piece.moved(self.basis, -further_m)
            self._here, self._here_spread_m = self._here + piece if self._here else piece, stretch.spread_m
            if self._here.independent > PLACE_SNAPSHOTS:
                self._close()
        return place

    def _close(self) -> None:
        if here := self._here:
            sample, count = here.sample, here.independent if self._figures else max(1.0, here.independent)
            self._matrices.append(
                (np.array([sample.power, sample.noise]) / sample.weight).astype(np.complex64)
            )
            self._figures.append((count, sample.weight / here.runs, here.mean_m, self._here_spread_m**2))
            self._here = None

    def member(self, station: int, place: int) -> Member | None:
        """Ask only when all epochs have been added."""
        if self._table is None:
            self._close()
            self._table = np.array(self._figures).reshape(-1, 4).T
            self._along = np.cumsum(self._table[0]) - self._table[0] / 2
        if not self._figures:
            return None
        place = min(place, len(self._figures) - 1)
        if self._latest is None or self._latest[0] != place:
            along = self._along
            near = slice(*np.searchsorted(along, along[place] + REACH * np.array([-MEMORY, MEMORY])))
            counts, each, means_m, spreads_m2 = self._table[:, near]
            each = each * np.exp(-np.abs(along[near] - along[place]) / MEMORY)
            weights = counts * each
            power, noise = np.tensordot(weights, self._matrices[near], 1)
            sample = SampleCovariance(power, noise, float(weights.sum()), float(weights @ each))
            mean_m, spread_m2 = np.average([means_m, spreads_m2], axis=1, weights=weights).tolist()
            edge = find_edge(sample, self.basis)
            likelihood = None if sample.independent > FEW_SNAPSHOTS else log_likelihood(sample, self.basis)
            self._latest = place, Member(station, 0.0, mean_m, spread_m2**0.5, sample, edge, likelihood)
        return self._latest[1]
