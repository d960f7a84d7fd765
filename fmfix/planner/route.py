"""Where along a way the chosen stations back a GPS up, and where they do not."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from fmfix.planner.band import DRAWS
from fmfix.planner.error_budget import DRIVING, errors_at_m, refusals
from fmfix.planner.planning import POOR_M, SitePlan
from fusion.position.coverage import FURTHEST_M
from fusion.site import Ground, Place

STEPS = 72  # of the way. Each is one character of a line
HEARD_M = (
    80e3  # further from the reference, few stations are heard at both ends, so they are not chosen for it
)
USELESS_M = 160.0  # a median error whose radius passes the 400 m at which coasting ends, too
GOOD, POOR, NONE = "#", "+", "."


@dataclass(frozen=True, slots=True)
class RouteLine:
    points_m: np.ndarray  # east, north and up from the reference
    along_m: np.ndarray

    @classmethod
    def of(cls, places: Sequence[tuple[float, float]], near: tuple[float, float]) -> "RouteLine":
        points_m = Ground(Place(*near), 0.0).enu_m(Place(*np.transpose(places))).T
        return cls(points_m, np.r_[0, np.cumsum(np.linalg.norm(np.diff(points_m, axis=0), axis=1))])

    def evenly_m(self, count: int) -> np.ndarray:
        """The middles of so many equal steps."""
        along_m = (np.arange(count) + 0.5) / count * self.along_m[-1]
        return np.column_stack([np.interp(along_m, self.along_m, axis_m) for axis_m in self.points_m.T])

    @property
    def draws_m(self) -> np.ndarray:
        """The places for which stations are chosen. There are none if all of the way is out of reach."""
        points_m = self.evenly_m(100 * DRAWS)
        points_m = points_m[np.linalg.norm(points_m, axis=1) < HEARD_M, :2]
        return points_m[np.linspace(0, len(points_m) - 1, DRAWS if len(points_m) else 0).astype(int)]


def errors_along_m(plan: SitePlan, route: RouteLine) -> np.ndarray:
    """The median error to expect in each step. It is infinite where there will be no backup."""
    points_m, errors_m = route.evenly_m(STEPS), np.full(STEPS, np.inf)
    near = np.linalg.norm(points_m, axis=1) < FURTHEST_M
    if near.any():
        found_m = errors_at_m(plan.chosen, plan.band, plan.centres_hz, points_m[near, :2])[DRIVING]
        is_solved = np.array(refusals(plan.site, points_m[near, :2])) == ""
        errors_m[near] = np.where(is_solved & (found_m < USELESS_M), found_m, np.inf)
    return errors_m


def coverage_text(route: RouteLine, errors_m: np.ndarray) -> str:
    length_km, gaps = route.along_m[-1] / 1e3, []
    digits = 0 if length_km > 50 else 1
    for is_gap, group in groupby(range(STEPS), lambda step: np.isinf(errors_m[step])):
        if is_gap and (steps := list(group)):
            from_km, to_km = np.array([steps[0], steps[-1] + 1]) * length_km / STEPS
            gaps.append(f"from km {from_km:.{digits}f} to km {to_km:.{digits}f}")
    verdict = "there is a backup all the way"
    if gaps:
        verdict = f"there is no backup {', and '.join(gaps)}. Another reference there would close that"
    line = "".join(GOOD if error_m < POOR_M else POOR if error_m < np.inf else NONE for error_m in errors_m)
    return (
        f"Along the route's {length_km:.{digits}f} km {verdict}.\n[{line}]\n"
        f"{GOOD} is an error under {POOR_M:.0f} m, {POOR} is a larger one, and {NONE} is no backup."
    )
