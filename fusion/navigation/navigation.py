"""The last stage: a navigator for each mobile, and a place in every epoch even when no fix comes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from fusion.events import Tick
from fusion.fix import Fix, iso_time, utc_of, withheld
from fusion.navigation.navigator import Navigator
from fusion.navigation.roads import RoadMap
from fusion.spoofing.monitor import GpsMonitor
from fusion.spoofing.wheels import Wheels

# Design:
OVERDUE_INTERVALS = 1.3  # a fix that has not come by then is filled in by coasting
LONGEST_INTERVALS = 1.5  # between two places, while fixes that come late work their way back in


@dataclass(slots=True)
class _Followed:
    navigator: Navigator
    last: Fix  # before navigation
    came_s: float  # by the ticks' clock
    shown_s: float  # likewise, when its last place went out


class Navigation:
    """Like the monitor, whose wheels it reads, it outlives any one engine and link."""

    def __init__(self, monitor: GpsMonitor, roads: RoadMap | None = None) -> None:
        self.monitor = monitor
        self.roads = roads  # they may come later, or be replaced
        self.wheel_scale: float | None = None  # of earlier drives, until this one has shown it
        self._mobiles: dict[str, _Followed] = {}
        self._now_s = 0.0

    def restart(self) -> None:
        self._mobiles = {}

    def _navigator(self, fix: Fix) -> Navigator | None:
        """A new one, unless this mobile has neither roads nor wheels to go by."""
        is_own = self.monitor.follows(fix.mobile)
        if not (self.roads or (is_own and self.monitor.wheels.reported)):
            return None
        return Navigator(self.roads, self.monitor.wheels if is_own else Wheels(), self.wheel_scale)

    def navigated(self, fixes: Sequence[Fix], streaming: bool = True) -> list[Fix]:
        """Of fixes that the monitor has judged. One whose instant has been filled in already is left out.

        While the signals are `streaming`, even such a fix shows that the next is worth waiting for.
        """
        found = []
        for fix in fixes:
            followed = self._mobiles.get(fix.mobile)
            is_new = followed is None or followed.navigator.roads is not self.roads
            if is_new and (fix.stations or fix.gps) and (navigator := self._navigator(fix)):
                followed = self._mobiles[fix.mobile] = _Followed(navigator, fix, self._now_s, self._now_s)
            if followed is None:
                found.append(fix)
                continue
            is_late = followed.navigator.is_late(fix)
            if streaming or not is_late:
                followed.came_s = self._now_s
            if not is_late:
                found.append(self._step(followed, fix))
        return found

    def _step(self, followed: _Followed, fix: Fix) -> Fix:
        followed.shown_s = self._now_s
        followed.last, fix = fix, followed.navigator.navigated(fix)
        self.wheel_scale = followed.navigator.wheel_scale or self.wheel_scale
        if self.monitor.follows(fix.mobile):
            self.monitor.note_own_place(fix)
        return fix

    def overdue(self, tick: Tick, interval_s: float) -> list[Fix]:
        """When a link drops, seconds pass before anything says so. The car goes on meanwhile."""
        self._now_s, found = tick.monotonic_s, []
        self._mobiles = {name: followed for name, followed in self._mobiles.items() if name in tick.mobiles}
        for followed in self._mobiles.values():
            last, waited_s = followed.last, self._now_s - followed.came_s
            is_awaited = waited_s < OVERDUE_INTERVALS * interval_s
            if is_awaited and self._now_s - followed.shown_s < LONGEST_INTERVALS * interval_s:
                continue
            if not followed.navigator.can_coast:
                continue
            if (utc_s := utc_of(last)) is not None and not (last.gps and last.gps.leader == "gps"):
                followed.came_s = min(followed.came_s + interval_s, self._now_s)
                blank = replace(
                    withheld(last, "the next fix is late"),
                    time=iso_time(utc_s + interval_s),
                    elapsed_s=round(last.elapsed_s + interval_s, 4),
                    stations=(),
                )
                found.append(self._step(followed, self.monitor.judged(blank)))
        return found

    def smoothed(self, fixes: Sequence[Fix]) -> list[Fix]:
        """In place of `navigated`, for all the fixes of a replay."""
        by_mobile = {}
        for first in (fix for fix in fixes if fix.stations):
            if first.mobile not in by_mobile and (navigator := self._navigator(first)):
                by_mobile[first.mobile] = navigator.smoothed(
                    [fix for fix in fixes if fix.mobile == first.mobile]
                )
        return [next(by_mobile[fix.mobile]) if fix.mobile in by_mobile else fix for fix in fixes]
