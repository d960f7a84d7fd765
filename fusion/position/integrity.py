"""Decide whether a set of ranges gives a position that can be believed."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from fusion.position.solver import Solution, linear_chi2, radius95_m, refine, sigmas_apart, solve
from fusion.site import LEAST_MASTS, Geometry

# Physics:
WORST_HDOP = 30.0  # beyond this the hyperbolae meet so flatly that an ellipse misstates the error
# Design:
FALSE_ALARM = 1e-3  # of the residual test, per epoch
READMISSION = 0.05  # a station that was left out must pass a stricter test, or it would flicker
RIVAL_CHI2 = 9.2  # a second position is ruled out when it is a hundred times less likely
SAME_SIGMAS = 4.0
MOST_TRIED = 5  # exclusions that are solved in full, of those that a linear fit ranks first


@dataclass(frozen=True, slots=True)
class Belief:
    """Where the mobile is thought to be already."""

    point_m: np.ndarray
    covariance_m2: np.ndarray


@dataclass(frozen=True, slots=True)
class Verdict:
    solution: Solution | None
    used: np.ndarray  # of the stations given
    reason: str = ""
    inflation: float = 1.0  # of the covariance, where the residuals are larger than they should be


def chi2_limit(freedom: int, false_alarm: float) -> float:
    """Wilson and Hilferty's k (1 − 2/9k + z √(2/9k))³, which is within 3 % of the quantile."""
    ninths = 2 / (9 * freedom)
    return freedom * (1 - ninths - NormalDist().inv_cdf(false_alarm) * ninths**0.5) ** 3


def _chi2_limit(used: np.ndarray, false_alarm: float = FALSE_ALARM) -> float:
    return chi2_limit(max(1, int(used.sum()) - LEAST_MASTS), false_alarm)


class Examination:
    def __init__(
        self,
        geometry: Geometry,
        stations: np.ndarray,
        ranges_m: np.ndarray,
        covariance_m2: np.ndarray,
        belief: Belief | None,
    ) -> None:
        self._geometry, self._stations, self._belief = geometry, stations, belief
        self._ranges_m, self._covariance_m2 = ranges_m, covariance_m2

    def _problem(self, used: np.ndarray) -> tuple[Geometry, np.ndarray, np.ndarray, np.ndarray]:
        return self._geometry, self._stations[used], self._ranges_m[used], self._covariance_m2[used][:, used]

    def _near(self, used: np.ndarray, false_alarm: float = FALSE_ALARM) -> list[Solution]:
        """The position near the one believed, if it fits these stations."""
        if (belief := self._belief) is None or (near := refine(*self._problem(used), belief.point_m)) is None:
            return []
        same = sigmas_apart(near, belief.point_m, belief.covariance_m2) < SAME_SIGMAS
        return [near] * (same and near.chi2 < _chi2_limit(used, false_alarm))

    def _passing(self, used: np.ndarray, false_alarm: float = FALSE_ALARM) -> list[Solution]:
        """The positions that fit these stations and that the best does not rule out."""
        if near := self._near(used, false_alarm):
            return near
        solutions = solve(*self._problem(used))
        if not solutions or solutions[0].chi2 > _chi2_limit(used, false_alarm):
            return []
        return [s for s in solutions if s.chi2 < solutions[0].chi2 + RIVAL_CHI2]

    def _exclusions(self, used: np.ndarray) -> list[tuple[Solution, np.ndarray]]:
        """What is left without each range or each mast, with its best position. The best fit is first."""
        masts, rows = self._geometry.masts[self._stations], np.arange(len(used))
        shared = [mast for mast in np.unique(masts[used]) if (masts[used] == mast).sum() > 1]
        choices = [used & (rows != row) for row in rows[used]] + [used & (masts != mast) for mast in shared]
        # What remains must still be able to check itself.
        choices = [kept for kept in choices if self._geometry.count_masts(self._stations[kept]) > LEAST_MASTS]
        if len(choices) > MOST_TRIED:
            point_m = (
                self._belief.point_m
                if self._belief
                else next((s.point_m for s in solve(*self._problem(used))), np.zeros(2))
            )
            choices.sort(key=lambda kept: linear_chi2(*self._problem(kept), point_m))
        fits = [
            (s[0], kept)
            for kept in choices[:MOST_TRIED]
            if (s := self._near(kept) or solve(*self._problem(kept)))
        ]
        return sorted(fits, key=lambda fit: fit[0].chi2)

    def _judge(self, solutions: list[Solution], used: np.ndarray) -> Verdict:
        best = solutions[0]
        if best.hdop > WORST_HDOP:
            reason = (
                "the towers are nearly in a line from here, or the mobile is far outside them (HDOP"
                f" {min(best.hdop, 999):.0f}); add a station in another direction"
            )
            return Verdict(None, used, reason)
        for rival in solutions[1:]:
            if (apart_m := float(np.hypot(*(rival.point_m - best.point_m)))) > radius95_m(best.covariance_m2):
                reason = (
                    f"two positions {apart_m / 1e3:.1f} km apart fit equally; "
                    "add a station, or give --start and --start-radius"
                )
                return Verdict(None, used, reason)
        # Three spare stations' worth of trust in the stated variances, against what the residuals say.
        return Verdict(best, used, inflation=max(1.0, (best.chi2 + 3) / used.sum()))

    def verdict(self, suspects: set[int]) -> Verdict:
        """`suspects` are the stations that the last fix left out."""
        everyone = np.ones(len(self._stations), bool)
        masts = self._geometry.count_masts(self._stations)
        trusted = np.array([station not in suspects for station in self._stations.tolist()])
        doubt = not trusted.all() and self._geometry.count_masts(self._stations[trusted]) >= LEAST_MASTS
        if doubt and self._geometry.count_masts(self._stations[trusted]) > LEAST_MASTS:
            if solutions := self._near(everyone, READMISSION):
                return self._judge(solutions, everyone)
            if solutions := self._near(trusted):
                return self._judge(solutions, trusted)
        if solutions := self._passing(everyone, READMISSION if doubt else FALSE_ALARM):
            return self._judge(solutions, everyone)
        used = everyone
        # Each range that is left out needs two spare masts: one to show the fault, and one to name it.
        for _ in range(max(1, (masts - LEAST_MASTS) // 2)):
            if not (fits := self._exclusions(used)):
                break
            best, used = fits[0]
            if best.chi2 < _chi2_limit(used):
                rivals = [
                    s for s, kept in fits[1:] if s.chi2 < min(best.chi2 + RIVAL_CHI2, _chi2_limit(kept))
                ]
                if all(sigmas_apart(best, rival.point_m) < 2 for rival in rivals):
                    return self._judge(self._passing(used), used)
                break
        remedy = "check each tower's coordinates, or raise range_floor_m"
        if masts <= LEAST_MASTS:
            return Verdict(None, everyone, f"no position fits the {masts} masts; {remedy}")
        return Verdict(
            None, everyone, f"the stations disagree, and {masts} masts cannot show which is wrong; {remedy}"
        )
