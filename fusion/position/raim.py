"""Receiver autonomous integrity monitoring (RAIM): whether some ranges give a position to believe.

Faults are detected by the residuals, and excluded. Protection levels come by solution separation: the fix of
the other masts alone is sound whatever is wrong with one mast, so the truth lies within that fix's radius,
plus the distance between the two fixes. Last, a fix that no vehicle could have reached is withheld.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from fusion.position.solver import (
    RangeProblem,
    Solution,
    linear_chi2,
    radius95_m,
    refine,
    sigmas_apart,
    solve,
)
from fusion.site import LEAST_MASTS

# Physics:
WORST_HDOP = 30.0  # beyond this the hyperbolae meet so flatly that an ellipse misstates the error
FASTEST_M_S = 100.0  # no vehicle is taken to be faster, unless its track has shown it
HARDEST_ACCELERATION_M_S2 = 5.0
# Design:
FALSE_ALARM = 1e-3  # of the residual test, per epoch
READMISSION = 0.05  # a station that was left out must pass this stricter test, or it would flicker
RIVAL_CHI2 = 9.2  # a second position is ruled out when it is a hundred times less likely
SAME_SIGMAS = 4.0  # two estimates that are closer than this are of the same position
MOST_TRIED = 5  # exclusions that are solved in full, of those that a linear fit ranks first
CHECKED_RADII = 2.0  # a mast is checked if its protection level is within this many radii of the fix
LEAST_REDUNDANCY = 1e-3  # where less of a mast's fault would show in the residuals, nothing checks it
SLACK_RADII = 1.5  # both fixes may be off by this much
CONFIRMED_FIXES = 3
LONGEST_DOUBT_S = 120.0  # after this it is likelier that the last fix was the wrong one


@dataclass(frozen=True, slots=True)
class Belief:
    """Where a receiver is thought to be."""

    point_m: np.ndarray
    covariance_m2: np.ndarray

    def combined(self, other: "Belief") -> "Belief":
        gain = self.covariance_m2 @ np.linalg.inv(self.covariance_m2 + other.covariance_m2)
        return Belief(self.point_m + gain @ (other.point_m - self.point_m), gain @ other.covariance_m2)


@dataclass(frozen=True, slots=True)
class Verdict:
    solution: Solution | None
    used: np.ndarray  # true for each range that is not excluded
    reason: str = ""


def chi2_limit(freedom: int, false_alarm: float) -> float:
    """Wilson and Hilferty's k (1 − 2/9k + z √(2/9k))³, which is within 3 % of the quantile."""
    ninths = 2 / (9 * freedom)
    return freedom * (1 - ninths - NormalDist().inv_cdf(false_alarm) * ninths**0.5) ** 3


def _residual_limit(used: np.ndarray, false_alarm: float = FALSE_ALARM) -> float:
    return chi2_limit(max(1, int(used.sum()) - LEAST_MASTS), false_alarm)


class FaultExclusion:
    """`belief` only chooses between two positions that fit. Each `used` is a mask over the ranges."""

    def __init__(self, problem: RangeProblem, belief: Belief | None = None) -> None:
        self._problem = problem
        self._belief = belief
        self._masts = problem.geometry.masts[problem.stations]
        self._all = np.ones(len(problem.stations), bool)

    def verdict(self, suspects: Collection[int] = ()) -> Verdict:
        """`suspects` are the rows of the stations that the last fix left out."""
        trusted = ~np.isin(self._problem.stations, list(suspects))
        trusted_masts = self._count_masts(trusted)
        readmitting = not trusted.all() and trusted_masts >= LEAST_MASTS
        if readmitting and trusted_masts > LEAST_MASTS:
            # Most often nothing has changed since the last fix, and this spares the search.
            if solution := self._near_belief(self._all, READMISSION):
                return self._judged([solution], self._all)
            if solution := self._near_belief(trusted):
                return self._judged([solution], trusted)
        if solutions := self._passing(self._all, READMISSION if readmitting else FALSE_ALARM):
            return self._judged(solutions, self._all)
        if (used := self._without_faults()) is not None:
            return self._judged(self._passing(used), used)

        masts = self._count_masts(self._all)
        cause = f"the stations disagree, and {masts} masts cannot show which is wrong"
        if masts <= LEAST_MASTS:
            cause = f"no position fits the {masts} masts"
        return Verdict(None, self._all, f"{cause}; check each tower's coordinates, or raise range_floor_m")

    def _count_masts(self, used: np.ndarray) -> int:
        return len(set(self._masts[used].tolist()))

    def _near_belief(self, used: np.ndarray, false_alarm: float = FALSE_ALARM) -> Solution | None:
        """The position near the one that is believed, if it fits these ranges."""
        belief = self._belief
        if belief is None or (near := refine(self._problem.only(used), belief.point_m)) is None:
            return None
        same = sigmas_apart(near, belief.point_m, belief.covariance_m2) < SAME_SIGMAS
        return near if same and near.chi2 < _residual_limit(used, false_alarm) else None

    def _passing(self, used: np.ndarray, false_alarm: float = FALSE_ALARM) -> list[Solution]:
        """The positions that fit these ranges, and that the best of them does not rule out."""
        if near := self._near_belief(used, false_alarm):
            return [near]
        solutions = solve(self._problem.only(used))
        if not solutions or solutions[0].chi2 > _residual_limit(used, false_alarm):
            return []
        return [solution for solution in solutions if solution.chi2 < solutions[0].chi2 + RIVAL_CHI2]

    def _without_faults(self) -> np.ndarray | None:
        """The ranges that are left when the faulty ones are excluded, if it is plain which those are."""
        used = self._all
        # Each exclusion needs two spare masts: one to show the fault, and one to name it.
        for _ in range(max(1, (self._count_masts(self._all) - LEAST_MASTS) // 2)):
            if not (fits := self._exclusions(used)):
                return None
            best, used = fits[0]
            if best.chi2 < _residual_limit(used):
                # Another exclusion that fits about as well must not lead somewhere else.
                rivals = [
                    s for s, kept in fits[1:] if s.chi2 < min(best.chi2 + RIVAL_CHI2, _residual_limit(kept))
                ]
                return used if all(sigmas_apart(best, rival.point_m) < 2 for rival in rivals) else None
        return None

    def _exclusions(self, used: np.ndarray) -> list[tuple[Solution, np.ndarray]]:
        """What is left without each range or each mast, with its best position. The best fit comes first."""
        rows = np.arange(len(used))
        choices = [used & (rows != row) for row in rows[used]]
        masts, counts = np.unique(self._masts[used], return_counts=True)
        choices += [used & (self._masts != mast) for mast in masts[counts > 1]]
        # What remains must still be able to check itself.
        choices = [kept for kept in choices if self._count_masts(kept) > LEAST_MASTS]
        if len(choices) > MOST_TRIED:
            point_m = self._rough_point_m(used)
            choices.sort(key=lambda kept: linear_chi2(self._problem.only(kept), point_m))
        fits = []
        for kept in choices[:MOST_TRIED]:
            if best := self._near_belief(kept) or next(iter(solve(self._problem.only(kept))), None):
                fits.append((best, kept))
        return sorted(fits, key=lambda fit: fit[0].chi2)

    def _rough_point_m(self, used: np.ndarray) -> np.ndarray:
        if self._belief:
            return self._belief.point_m
        solutions = solve(self._problem.only(used))
        return solutions[0].point_m if solutions else np.zeros(2)

    def _judged(self, solutions: list[Solution], used: np.ndarray) -> Verdict:
        best, *rivals = solutions
        if best.hdop > WORST_HDOP:
            reason = (
                "the towers are nearly in a line from here, or the mobile is far outside them (HDOP"
                f" {min(best.hdop, 999):.0f}); add a station in another direction"
            )
            return Verdict(None, used, reason)
        for rival in rivals:
            apart_m = float(np.hypot(*(rival.point_m - best.point_m)))
            if apart_m > radius95_m(best.covariance_m2):
                reason = (
                    f"two positions {apart_m / 1e3:.1f} km apart fit equally; "
                    "add a station, or give --start and --start-radius"
                )
                return Verdict(None, used, reason)
        return Verdict(best, used)


@dataclass(frozen=True, slots=True)
class Protection:
    mast: int
    separation_m: np.ndarray  # of the fix from that of the other masts
    covariance_m2: np.ndarray | None  # of the other masts' fix, or None if they give none

    @property
    def level_m(self) -> float:
        if self.covariance_m2 is None:
            return math.inf
        return float(np.hypot(*self.separation_m)) + radius95_m(self.covariance_m2)

    def is_checked(self, radius_m: float) -> bool:
        return self.level_m <= CHECKED_RADII * radius_m


def protections(problem: RangeProblem, solution: Solution) -> list[Protection]:
    """One for each mast. A fault is taken to lengthen all the ranges of its mast alike."""
    residuals_m, gradients = problem.residuals_m(solution.point_m)
    residuals_m -= solution.offset_m
    weights = np.linalg.inv(problem.covariance_m2)
    design = np.column_stack([gradients, np.ones(len(gradients))])
    gain = np.linalg.solve(design.T @ weights @ design, design.T @ weights)
    residual_weights = weights - weights @ design @ gain

    masts, found = problem.geometry.masts[problem.stations], []
    for mast in np.unique(masts).tolist():
        fault = (masts == mast).astype(float)
        information = float(fault @ residual_weights @ fault)
        if information < LEAST_REDUNDANCY * float(fault @ weights @ fault):
            found.append(Protection(mast, np.zeros(2), None))
            continue
        shift = gain[:2] @ fault  # of the fix, for each metre of the fault
        fault_m = float(fault @ weights @ residuals_m) / information
        found.append(
            Protection(mast, shift * fault_m, solution.covariance_m2 + np.outer(shift, shift) / information)
        )
    return found


@dataclass(frozen=True, slots=True)
class Waypost:
    """A fix, and the most that the mobile's speed can have been there."""

    at_s: float
    point_m: np.ndarray
    radius_m: float
    fastest_m_s: float


class ReachGate:
    def __init__(self) -> None:
        self._last: Waypost | None = None
        self._leapt_s: float | None = None  # when the fixes first lay out of reach
        self._fixes = 0

    def objection(self, fix: Waypost, travelling: bool) -> str:
        """Why this fix is withheld, or an empty string if it is taken as the new last one."""
        last = self._last
        # A track's first fixes rest on few runs, and may be the wrong ones themselves.
        if last is not None and self._fixes >= CONFIRMED_FIXES:
            # A relay's fix stands still. Waiting must not bring it within reach, unless the mobile travels.
            until_s = fix.at_s if travelling or self._leapt_s is None else self._leapt_s
            apart_m = float(np.hypot(*(fix.point_m - last.point_m)))
            allowed_m = reach_m(last.fastest_m_s, abs(until_s - last.at_s)) + SLACK_RADII * (
                last.radius_m + fix.radius_m
            )
            if apart_m > allowed_m:
                self._leapt_s = fix.at_s if self._leapt_s is None else self._leapt_s
                if fix.at_s - self._leapt_s < LONGEST_DOUBT_S:
                    return (
                        f"the signals put the mobile {apart_m:.0f} m from its last fix, which no"
                        " vehicle could reach; a relay, as in a tunnel, or a booster does that"
                    )
        self._last, self._leapt_s = fix, None
        self._fixes += 1
        return ""


def reach_m(speed_m_s: float, seconds: float) -> float:
    """The furthest that a vehicle gets in this time, from at most this speed."""
    accelerating_m = speed_m_s * seconds + HARDEST_ACCELERATION_M_S2 * seconds**2 / 2
    return min(accelerating_m, max(FASTEST_M_S, speed_m_s) * seconds)
