"""How far echoes disturb a station's carrier, judged by how its strength varies.

An echo moves the logarithm of the amplitude and the phase in radians by equal amounts, a quarter
turn apart. The amplitude can be watched without knowing the motion.
"""

from collections import deque

from fusion.observation import Carrier

MEMORY_S = 4.0


class Fading:
    def __init__(self) -> None:
        self._recent: deque[Carrier] = deque()

    def add(self, carrier: Carrier) -> None:
        self._recent.append(carrier)
        while self._recent[0].at_s < carrier.at_s - MEMORY_S:
            self._recent.popleft()

    def variances(self) -> tuple[float, float]:
        """Of a run's mean phase in rad², and of its rate in (rad/s)²."""
        count = len(self._recent)
        mean = sum(c.level for c in self._recent) / count
        spread = sum((c.level - mean) ** 2 for c in self._recent) / count
        rate = sum(c.level_per_s**2 for c in self._recent) / count
        return spread, rate
