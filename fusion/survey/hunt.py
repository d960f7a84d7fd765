"""All the transmitters that a site seeks, heard by any of its mobiles. They never enter a mobile's fix."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fusion.fix import Transmitter
from fusion.position.outcome import Outcome
from fusion.ranging.sought import EmitterSignal
from fusion.site import Geometry
from fusion.survey.drive import LOG_M
from fusion.survey.finder import Finder
from fusion.survey.log_clock import Way, velocities_m_s
from fusion.survey.sightings import Whereabouts

# Design:
LOG_RADII = 3.0  # a log further than this from the fix is of another time, or of another mobile
LOG_CLOCK_S = 0.3  # by which a host's clock and a phone's differ


class EmitterLocator:
    def __init__(self, geometry: Geometry, way: Way | None = None) -> None:
        """`way` gives the mobile's place at a UTC time, from a GPS log."""
        self._way = way
        self._finders = {find.frequency_hz: Finder(find, geometry.ground) for find in geometry.site.finds}
        self._logged_hz: set[float] = set()  # the transmitters that the log has helped to find

    def add(
        self, mobile: str, signals: Sequence[EmitterSignal], outcome: Outcome, utc_s: float | None
    ) -> None:
        track, clock = outcome.track, outcome.clock
        if not signals or outcome.point_m is None or track is None or clock is None:
            return
        own = Whereabouts(
            outcome.at_s,
            outcome.point_m,
            outcome.covariance_m2,
            track.velocity_m_s,
            clock,
            outcome.scale,
            outcome.diffuse,
        )
        logged = self._logged(own, utc_s)
        for signal in signals:
            if signal.snapshots:
                self._finders[signal.frequency_hz].add(mobile, signal.snapshots, logged or own)
                if logged:
                    self._logged_hz.add(signal.frequency_hz)

    def _logged(self, own: Whereabouts, utc_s: float | None) -> Whereabouts | None:
        """By the GPS log, if it agrees with the fix."""
        if self._way is None or utc_s is None:
            return None
        point_m = self._way(np.array([utc_s]))[0]
        velocity_m_s = velocities_m_s(self._way, np.array([utc_s]))[0]
        sigma_m = float(np.hypot(LOG_M, LOG_CLOCK_S * np.hypot(*velocity_m_s)))
        radius_m = 2 * np.sqrt(np.trace(own.covariance_m2) + sigma_m**2)
        if np.hypot(*(point_m - own.point_m)) < LOG_RADII * radius_m:
            return own.logged(point_m, velocity_m_s, sigma_m)
        return None

    def reports(
        self, signals: Sequence[EmitterSignal], point_m: np.ndarray | None
    ) -> tuple[Transmitter, ...]:
        troubles = {signal.frequency_hz: signal.trouble for signal in signals}
        unplaced = "waiting for the mobile's own fix" if point_m is None else ""
        return tuple(
            replace(finder.report(point_m, troubles.get(hz) or unplaced), gps_log=hz in self._logged_hz)
            for hz, finder in self._finders.items()
        )
