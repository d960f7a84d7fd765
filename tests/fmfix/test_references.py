"""The choice among two references, over stand-ins for their links."""

from collections import deque
from types import SimpleNamespace

import pytest

from fmfix.car.references import Membership, References
from receiver import wire
from testbed.two_cities import place, setting_of


class StandIn:
    def __init__(self, city, down):
        self.address, self._down = city, down
        self.notes, self.used_bytes = deque([wire.Note(kind="setting", body=setting_of(city))]), 0

    @property
    def plan(self):
        return None if self.address in self._down else SimpleNamespace(clock_s=1.7e9, reference="")

    def exchange(self, hello):
        assert hello.visiting and hello.receiver == "visitor"

    def close(self, linger_ms):
        self._down = {self.address}


@pytest.fixture
def drive(monkeypatch):
    """Takes a place for each second. Gives the city that serves in it, and the warning."""
    clock = SimpleNamespace(perf_counter=lambda: 0.0)
    monkeypatch.setattr("fmfix.car.references.time", clock)

    def run(easts_km, down_at=lambda second: ()):
        down, found = set(), []
        references = References([Membership(lambda city=city: StandIn(city, down)) for city in (0, 1)])
        link = references.present.call()
        references.present.learn(setting_of(0))
        for second, east_km in enumerate(easts_km):
            clock.perf_counter = lambda second=second: float(second)
            down.clear()
            down.update(down_at(second))
            references.note_place(place(1e3 * east_km))
            link = references.chosen(link)
            found.append((link.address, references.warning))
        return found

    return run


def test_on_100_km_there_and_back_it_changes_once_each_way_past_the_middle(drive):
    cities = [city for city, _ in drive([*range(100), *range(100, 0, -1)])]
    there, back = (k for k in range(1, 200) if cities[k] != cities[k - 1])
    assert 50 < there < 56 and 44 < 200 - back < 50


def test_the_worse_one_serves_while_the_better_one_is_down(drive):
    cities = [city for city, _ in drive([30] * 40, lambda second: {0} if 10 <= second < 25 else ())]
    assert cities == [0] * 12 + [1] * 13 + [0] * 15


def test_the_car_says_when_it_nears_the_edge_and_when_it_is_beyond(drive):
    near, edge, beyond = (warning for _, warning in drive([-5, -21, -90]))
    assert near is None and "near the edge" in edge and "no backup" in beyond
