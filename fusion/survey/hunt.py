"""All the transmitters that a site seeks, heard by any of its mobiles. They never enter a mobile's fix."""

from dataclasses import dataclass, replace

import numpy as np

from fusion.fix import Transmitter
from fusion.observation import Epoch
from fusion.position.locator import Outcome
from fusion.position.roster import REASONS, TRACKED_S
from fusion.site import Geometry
from fusion.survey.drive import LOG_M
from fusion.survey.finder import Finder
from fusion.survey.log_clock import Way, velocities_m_s
from fusion.survey.sightings import Look, Whereabouts, look_of

# Design:
LOG_RADII = 3.0  # a log further than this from the fix is of another time, or of another mobile
LOG_CLOCK_S = 0.3  # by which a host's clock and a phone's differ


@dataclass(frozen=True, slots=True)
class Heard:
    """What one epoch held of one transmitter that is sought."""

    look: Look | None
    trouble: str


class Hunt:
    def __init__(self, geometry: Geometry, way: Way | None = None) -> None:
        """`way` gives the mobile's place at a UTC time, from a GPS log."""
        self._known, self._way = len(geometry.site.stations), way
        self._finders = [Finder(find, geometry.ground) for find in geometry.site.finds]
        self._heard_s: dict[tuple[str, int], float] = {}
        self._troubles: dict[tuple[str, int], str] = {}
        self._logged: set[int] = set()

    def known_part(self, epoch: Epoch) -> Epoch:
        if not self._finders:
            return epoch
        known = set(range(self._known))
        measurements = [m for m in epoch.measurements if m.station in known]
        return replace(
            epoch, measurements=measurements, shared=epoch.shared & known, doubted=epoch.doubted & known
        )

    def listen(self, epoch: Epoch, outcome: Outcome) -> list[Heard]:
        heard, track = [], outcome.track
        for k in range(self._known, self._known + len(self._finders)):
            runs, key = [m for m in epoch.measurements if m.station == k], (epoch.mobile, k)
            if runs:
                self._heard_s[key] = epoch.to_s
            elif unfit := epoch.unfit.get(k):
                self._troubles[key] = REASONS[unfit.cause].format(unfit.role)
            elif k in epoch.shared:
                self._troubles[key] = (
                    "no programme in common: off the air, too weak at the mobile, or two transmitters share"
                    " the frequency"
                )
            lately = 0 <= epoch.to_s - self._heard_s.get(key, -np.inf) < TRACKED_S
            trouble = "" if lately else self._troubles.get(key, "not received by both at once")
            look = look_of(runs, track.at_s, track.rate, track.steady_s) if track else None
            heard.append(Heard(None if k in epoch.doubted else look, trouble))
        return heard

    def add(self, mobile: str, heard: list[Heard], outcome: Outcome, utc_s: float | None) -> None:
        if outcome.point_m is None or not (track := outcome.track) or not (clock := outcome.clock):
            return
        own = where = Whereabouts(
            outcome.at_s, outcome.point_m, outcome.covariance_m2, track.velocity_m_s, clock, outcome.diffuse
        )
        if self._way and utc_s is not None and heard:
            point_m = self._way(np.array([utc_s]))[0]
            velocity_m_s = velocities_m_s(self._way, np.array([utc_s]))[0]
            sigma_m = float(np.hypot(LOG_M, LOG_CLOCK_S * np.hypot(*velocity_m_s)))
            if np.hypot(*(point_m - own.point_m)) < LOG_RADII * 2 * np.sqrt(
                np.trace(own.covariance_m2) + sigma_m**2
            ):
                where = own.logged(point_m, velocity_m_s, sigma_m)
        for k, (finder, one) in enumerate(zip(self._finders, heard, strict=True)):
            if one.look:
                finder.add(mobile, one.look, where)
                self._logged |= {k} if where is not own else set()

    def reports(self, heard: list[Heard] | None, point_m: np.ndarray | None) -> tuple[Transmitter, ...]:
        troubles = [one.trouble for one in heard] if heard else [""] * len(self._finders)
        lost = "waiting for the mobile's own fix" * (point_m is None)
        return tuple(
            replace(finder.report(point_m, trouble or lost), gps_log=k in self._logged)
            for k, (finder, trouble) in enumerate(zip(self._finders, troubles, strict=True))
        )
