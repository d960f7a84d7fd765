"""Choose among the references that a car is invited to, and change over as it drives or when one is down.

A link costs data even while it is idle. So another server is called only while it may be wanted, and the car
stays with the former until the next has answered.
"""

import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fmfix.car.notes import LastPlan, Setting, unpacked
from fusion.position.coverage import BEYOND_M, EDGE_M, expected_radius_m
from fusion.site import Geometry
from fusion.spoofing.trail import apart_m
from receiver import wire
from receiver.link import Link

log = logging.getLogger(__name__)

ANSWER_S = 2.5  # a server has this long to answer before the car goes on without it
BETTER = 1.2  # a change costs some seconds of fixes, so it must gain this factor
DOUBLING_M = 200e3  # of two references with the same towers, the nearer hears them more as the car does
BARREN_S = 30.0  # a reference that has given no place in this time, to a car without one, may be out of reach
VISIT = wire.Hello(role="mobile", receiver="visitor", host_s=0.0, setting_id=0, visiting=True)


@dataclass(slots=True, eq=False)
class Membership:
    """One invitation."""

    call: Callable[[], Link]
    last_plan: LastPlan | None = None
    geometry: Geometry | None = None  # once its site is known
    link: Link | None = None  # while it is called, but not used
    setting: bytes = b""  # as that link has brought it
    radius_m: float = 0.0  # that its towers let one expect at the car's last place
    cost_m: float = 0.0

    def learn(self, setting_body: bytes) -> None:
        if setting := unpacked(setting_body, Setting):
            self.geometry = Geometry(setting.site)


def _serves(link: Link) -> bool:
    return link.plan is not None and bool(link.plan.clock_s) and link.plan.reference == ""


class References:
    def __init__(self, memberships: Sequence[Membership]) -> None:
        """The first is used until another proves better."""
        self._all = memberships
        self.present = memberships[0]
        self._served_s = self._placed_s = time.perf_counter()
        self._place: tuple[float, float] | None = None
        self._closed_bytes = 0
        for each in memberships:
            if each.last_plan and (told := each.last_plan.read()):
                each.learn(told[1])

    @property
    def other_bytes(self) -> int:
        """That all links but the present one have carried."""
        return self._closed_bytes + sum(each.link.used_bytes for each in self._all if each.link)

    @property
    def warning(self) -> str | None:
        if (radius_m := self.present.radius_m) > BEYOND_M:
            return "beyond the reach of the reference's towers; there is no backup here"
        return (
            "near the edge of the reference's towers; the backup is getting poor"
            if radius_m > EDGE_M
            else None
        )

    def note_place(self, place: tuple[float, float]) -> None:
        self._place, self._placed_s = place, time.perf_counter()
        for each in self._all:
            if geometry := each.geometry:
                home = geometry.site.reference
                each.radius_m = expected_radius_m(geometry, *place)
                each.cost_m = each.radius_m * (
                    1 + float(np.hypot(*apart_m((home.lat, home.lon), place))) / DOUBLING_M
                )

    def _wanted(self, now_s: float) -> list[Membership]:
        """Those to change to, with the best first."""
        at = self._all.index(self.present)
        others = [*self._all[at + 1 :], *self._all[:at]]
        if self._place is None and now_s - self._placed_s > BARREN_S:
            return others
        others.sort(key=lambda each: each.cost_m if each.geometry else math.inf)
        if now_s - self._served_s > ANSWER_S:
            return others
        return [each for each in others if 0 < BETTER * each.cost_m < self.present.cost_m]

    def chosen(self, link: Link) -> Link:
        """The link to use from now on, given the present one. A new one has its setting among its notes."""
        now_s = time.perf_counter()
        if _serves(link):
            self._served_s = now_s
        wanted = self._wanted(now_s)
        for each in self._all:
            # One whose site is known, but not yet its cost here, stays called until the next place comes.
            is_unknown = each.geometry is None or (self._place is not None and not each.cost_m)
            self._keep_in_touch(each, each in wanted or (is_unknown and each is not self.present))
        for each in wanted:
            if each.link and each.setting and _serves(each.link):
                better, each.link, self.present = each.link, None, each
                better.notes.append(wire.Note(kind="setting", body=each.setting))
                log.info("changing over to the reference at %s", better.address)
                self._hang_up(link)
                self._served_s = self._placed_s = now_s
                return better
        return link

    def _keep_in_touch(self, membership: Membership, is_wanted: bool) -> None:
        if not is_wanted:
            if membership.link:
                self._hang_up(membership.link)
            membership.link = None
            return
        if membership.link is None:
            membership.link, membership.setting = membership.call(), b""
        link = membership.link
        link.exchange(VISIT)
        for note in link.notes:
            if note.kind == "setting" and note.body != membership.setting:
                membership.setting = note.body
                membership.learn(note.body)
        link.notes.clear()

    def _hang_up(self, link: Link) -> None:
        self._closed_bytes += link.used_bytes
        link.close(0)

    def close(self) -> None:
        for each in self._all:
            self._keep_in_touch(each, False)
