"""Withhold a fix that no vehicle could have reached from the last one that was given."""

from dataclasses import dataclass

import numpy as np

# Physics:
FASTEST_M_S = 100.0  # no vehicle is taken to be faster, unless its track has shown it
HARDEST_ACCELERATION_M_S2 = 5.0
# Design:
SLACK_RADII = 1.5  # both fixes may be off by this much
CONFIRMED_FIXES = 3
LONGEST_DOUBT_S = 120.0  # after this it is likelier that the last fix was the wrong one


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
