"""The GPS beside one mobile, as the engine sees it: check it by each fix, and learn while it agrees."""

import logging
from collections.abc import Callable
from dataclasses import replace

from fusion.bias import Biases
from fusion.fix import Fix, utc_of
from fusion.gps import GpsReport, Lesson, Lessons
from fusion.position.outcome import Outcome
from fusion.ranging.roster import Crystals
from fusion.site import Geometry
from fusion.survey.gps_check import GpsCheck
from fusion.survey.learning import Learner, learnt_biases

log = logging.getLogger(__name__)

# Physics:
SAME_CRYSTAL_PPM = 4.0  # what heat and the towers' own errors change. Plain crystals differ by tens of ppm


class Escort:
    """It does nothing until it gets a report or lessons."""

    def __init__(
        self,
        mobile: str = "",
        heard: Callable[[GpsReport], None] | None = None,
        taught: Callable[[Lessons], None] | None = None,
    ) -> None:
        """Without `mobile`, it is the one that the reports name, or else the first that is heard.

        `heard` gets every report, and `taught` gets all the lessons whenever they change.
        """
        self._heard = heard
        self._taught = taught
        self._mobile = mobile
        self._check = GpsCheck()
        self._reported = False
        self._learner: Learner | None = None
        self._earlier: Lessons | None = None  # until the dongles are known
        self._applied: tuple[Lesson, ...] = ()

    def take(self, event: GpsReport | Lessons) -> None:
        if isinstance(event, Lessons):
            self._earlier = event
            return
        self._mobile = self._mobile or event.mobile
        self._check.take(event)
        self._reported = True
        if self._heard:
            self._heard(event)

    def judged(self, fix: Fix) -> Fix:
        if not self._mobile and fix.stations:
            self._mobile = fix.mobile
        if self._reported and self._mobile in ("", fix.mobile):
            return replace(fix, gps=self._check.judge(fix))
        return fix

    def learn(
        self, geometry: Geometry, fix: Fix, outcome: Outcome, crystals: Crystals | None
    ) -> Biases | None:
        """Take a fix that has just been judged. Returns the mobile's biases if they have changed."""
        if fix.mobile != self._mobile or crystals is None or not (self._reported or self._earlier):
            return None
        learner = self._learner = self._learner or Learner(geometry)
        crystals_ppm = (round(crystals.reference_ppm, 1), round(crystals.mobile_ppm, 1))
        if self._earlier and fix.status == "ok":
            learner.recall(_still_true(self._earlier, geometry, crystals_ppm))
            self._earlier = None
        state, utc_s = fix.gps and fix.gps.state, utc_of(fix) or 0.0
        if state == "suspect":
            learner.take_back(utc_s)
        if state == "agrees" and not self._check.straying:
            learner.add(utc_s, outcome, self._check.judged)
        else:
            learner.interrupt()

        if learner.lessons == self._applied:
            return None
        self._applied = learner.lessons
        if self._taught and self._reported:
            self._taught(
                Lessons(stations_hz=geometry.site.stations_hz, crystals_ppm=crystals_ppm, legs=self._applied)
            )
        return learnt_biases(geometry, self._applied)


def _still_true(
    earlier: Lessons, geometry: Geometry, crystals_ppm: tuple[float, float]
) -> tuple[Lesson, ...]:
    if earlier.stations_hz != geometry.site.stations_hz:
        return ()
    for role, then_ppm, now_ppm in zip(
        ("reference", "mobile"), earlier.crystals_ppm, crystals_ppm, strict=True
    ):
        if abs(now_ppm - then_ppm) > SAME_CRYSTAL_PPM:
            log.info("the %s has another dongle than on earlier drives, so what they taught is dropped", role)
            return ()
    return earlier.legs
