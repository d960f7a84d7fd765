"""Decide whether a set of ranges gives a position that can be believed."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import chdtri

from fusion.position.solver import Solution, radius95_m, refine, sigmas_apart, solve
from fusion.site import LEAST_SITES, Geometry

FALSE_ALARM = 1e-3  # of the residual test, per epoch
READMISSION = 0.05  # a station that was left out must pass a stricter test, or it would flicker
RIVAL_CHI2 = 9.2  # a second position is ruled out when it is a hundred times less likely
SAME_SIGMAS = 4.0
WORST_HDOP = 30.0  # beyond this the hyperbolae meet so flatly that an ellipse misstates the error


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

    def _passing(self, used: np.ndarray, false_alarm: float = FALSE_ALARM) -> list[Solution]:
        """The positions that fit these stations and that the best does not rule out."""
        problem = (
            self._geometry,
            self._stations[used],
            self._ranges_m[used],
            self._covariance_m2[used][:, used],
        )
        limit = chdtri(max(1, used.sum() - LEAST_SITES), false_alarm)
        if belief := self._belief:
            near = refine(*problem, belief.point_m)
            if (
                near
                and near.chi2 < limit
                and sigmas_apart(near, belief.point_m, belief.covariance_m2) < SAME_SIGMAS
            ):
                return [near]
        solutions = solve(*problem)
        if not solutions or solutions[0].chi2 > limit:
            return []
        return [s for s in solutions if s.chi2 < solutions[0].chi2 + RIVAL_CHI2]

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
        sites = self._geometry.sites(self._stations)
        trusted = np.array([station not in suspects for station in self._stations.tolist()])
        doubt = not trusted.all() and self._geometry.sites(self._stations[trusted]) >= LEAST_SITES
        if solutions := self._passing(everyone, READMISSION if doubt else FALSE_ALARM):
            return self._judge(solutions, everyone)
        if (
            doubt
            and self._geometry.sites(self._stations[trusted]) > LEAST_SITES
            and (solutions := self._passing(trusted))
        ):
            return self._judge(solutions, trusted)

        masts = self._geometry.masts[self._stations]
        singles = [np.arange(len(masts)) != k for k in range(len(masts))]
        whole_masts = [masts != mast for mast in np.unique(masts) if (masts == mast).sum() > 1]
        pairs = [a & b for a, b in combinations(singles, 2)] if sites >= LEAST_SITES + 4 else []
        for choices in (singles, whole_masts, pairs):
            # What remains must still be able to check itself.
            checked = [used for used in choices if self._geometry.sites(self._stations[used]) > LEAST_SITES]
            fits = sorted(
                ((s, used) for used in checked if (s := self._passing(used))), key=lambda fit: fit[0][0].chi2
            )
            if fits:
                best = fits[0][0][0]
                rivals = [s[0] for s, _ in fits[1:] if s[0].chi2 < best.chi2 + RIVAL_CHI2]
                if all(sigmas_apart(best, rival.point_m) < 2 for rival in rivals):
                    return self._judge(*fits[0])
                break
        remedy = "check each tower's coordinates, or raise range_floor_m"
        if sites <= LEAST_SITES:
            return Verdict(None, everyone, f"no position fits the {sites} sites; {remedy}")
        return Verdict(
            None, everyone, f"the stations disagree, and {sites} sites cannot show which is wrong; {remedy}"
        )
