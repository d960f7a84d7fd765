"""The speeds that a car's wheels report, whether they can be believed, and what they say of a GPS."""

from bisect import bisect_left
from collections import deque

import numpy as np

from fusion.events import GpsReport, WheelSpeed
from fusion.spoofing.trail import STEP_S, apart_m

# Physics:
LATE_S = 0.2  # a control unit's speed is about this old
STEP_M_S = 1 / 3.6  # it comes in whole kilometres an hour
# Design:
LONGEST_GAP_S = 2.5  # between two speeds. Loggers that ask for many values give one a second
KEPT_S = 30.0
COMPARED = 15  # epochs
WRONG_SHARE, WRONG_M_S = 0.3, 2.0  # FM's speed is never this far off for so long; miles for kilometres are
WITNESSED = 9  # steps of a GPS. Their median ignores those in which a street's echo begins or ends
GPS_SHARE, GPS_M_S = (
    0.04,
    1.2,
)  # a sound GPS's speed is this near the wheels', once their scale is allowed for
SILENT = "it is silent"


class Wheels:
    def __init__(self) -> None:
        self._times_s: list[float] = []
        self._speeds_m_s: list[float] = []
        self._compared: deque[tuple[float, float]] = deque(maxlen=COMPARED)  # the wheels' speed and FM's
        self.reported = False
        self.trouble = SILENT  # why it gives no speed, when it does not
        self.contradiction = ""

    def add(self, report: WheelSpeed) -> None:
        self.reported, self.trouble = True, report.trouble or SILENT
        if report.speed_m_s is None:
            return
        # Speeds that were dated by a clock which has since been set back would put the rest out of order.
        at_s = report.utc_s - LATE_S
        later = bisect_left(self._times_s, at_s)
        self._times_s[later:], self._speeds_m_s[later:] = [at_s], [report.speed_m_s]

    def forget_before(self, at_s: float) -> None:
        earlier = bisect_left(self._times_s, at_s - KEPT_S)
        del self._times_s[:earlier], self._speeds_m_s[:earlier]

    def speeds_m_s(self, times_s: np.ndarray) -> np.ndarray | None:
        """At these rising times, or None unless each is near enough to a report."""
        near = slice(
            *(
                bisect_left(self._times_s, at_s)
                for at_s in (times_s[0] - LONGEST_GAP_S, times_s[-1] + LONGEST_GAP_S)
            )
        )
        known_s = np.array(self._times_s[near])
        if not len(known_s) or np.abs(times_s[:, None] - known_s).min(axis=1).max() > LONGEST_GAP_S / 2:
            return None
        return np.interp(times_s, known_s, self._speeds_m_s[near])

    def speed_m_s(self, at_s: float) -> float | None:
        speeds_m_s = self.speeds_m_s(np.array([at_s]))
        return None if speeds_m_s is None else float(speeds_m_s[0])

    def way_m(self, from_s: float, to_s: float) -> float | None:
        speeds_m_s = self.speeds_m_s(from_s + (to_s - from_s) * (np.arange(8) + 0.5) / 8)
        return None if speeds_m_s is None else float(speeds_m_s.mean() * (to_s - from_s))

    def compare(self, at_s: float, fm_m_s: float, fm95_m_s: float) -> None:
        """With an FM fix's speed. A contradiction stands until the two have agreed while the car moved."""
        if (own_m_s := self.speed_m_s(at_s)) is None or max(own_m_s, fm_m_s) < max(fm95_m_s, WRONG_M_S):
            return
        self._compared.append((own_m_s, fm_m_s))
        if len(self._compared) < COMPARED / 3:
            return
        own_m_s, fm_m_s = np.mean(self._compared, axis=0).tolist()
        # Few epochs must differ by more, and a contradiction ends only at half of what began it.
        allowed_m_s = (
            max(WRONG_M_S, WRONG_SHARE * max(own_m_s, fm_m_s)) * (COMPARED / len(self._compared)) ** 0.5
        )
        if abs(own_m_s - fm_m_s) > allowed_m_s:
            self.contradiction = (
                f"it says {3.6 * own_m_s:.0f} km/h, while the FM fix moves at {3.6 * fm_m_s:.0f}"
            )
        elif abs(own_m_s - fm_m_s) < allowed_m_s / 2:
            self.contradiction = ""


class WheelWitness:
    """Compares the length of a GPS's steps with the wheels'. A drag across the road hardly changes that."""

    def __init__(self, wheels: Wheels) -> None:
        self._wheels = wheels
        self._last: GpsReport | None = None
        self._steps_m_s: deque[tuple[float, float]] = deque(maxlen=WITNESSED)  # the GPS's and the wheels'
        self._scale: float | None = None  # known once the two have agreed on a moving car
        self.objection = ""

    def add(self, report: GpsReport) -> None:
        """Of those that have a place."""
        last = self._last
        if last and 0 <= report.utc_s - last.utc_s < STEP_S:
            return
        self._last = report
        if last is None or not 0 < (seconds := report.utc_s - last.utc_s) < 2 * LONGEST_GAP_S:
            return
        if (way_m := self._wheels.way_m(last.utc_s, report.utc_s)) is None or self._wheels.contradiction:
            self._steps_m_s.clear()
            self.objection = ""
            return
        assert (
            last.lat is not None
            and last.lon is not None
            and report.lat is not None
            and report.lon is not None
        )
        step_m = float(np.hypot(*apart_m((last.lat, last.lon), (report.lat, report.lon))))
        self._steps_m_s.append((step_m / seconds, way_m / seconds))
        if len(self._steps_m_s) == WITNESSED:
            self._judge(*np.array(self._steps_m_s).T)

    def _judge(self, gps_m_s: np.ndarray, wheels_m_s: np.ndarray) -> None:
        speed_m_s = float(np.median(wheels_m_s))
        if speed_m_s < WRONG_M_S:
            return  # a car whose wheels stand may be on a ferry or a train, so they prove nothing
        off_m_s = float(np.median(gps_m_s - wheels_m_s / (self._scale or 1.0)))
        allowed_m_s = GPS_M_S + GPS_SHARE * speed_m_s
        if abs(off_m_s) < allowed_m_s / 2:
            self.objection = ""
            self._scale = (self._scale or 1.0) * (1 - 0.02 * off_m_s / speed_m_s)
        elif abs(off_m_s) > allowed_m_s and self._scale:
            moves = "stands still" if np.median(gps_m_s) < 1 else f"moves at {np.median(gps_m_s):.0f} m/s"
            self.objection = f"it {moves}, while the wheels go at {speed_m_s:.0f} m/s"
