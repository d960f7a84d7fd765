import math
from types import SimpleNamespace

import pytest

from fusion.ranging.multipath import TravelWatch


@pytest.mark.parametrize(("depth", "fastest_m_s"), [(0.01, 0.0), (0.05, None), (0.15, math.inf)])
def test_levels_that_stay_prove_a_stop_only_where_the_fading_is_shallow(depth, fastest_m_s):
    watch = TravelWatch()
    for at_s in (0.0, 0.5, 1.0, 1.5):
        run = SimpleNamespace(at_s=at_s, span_s=0.22, level=1.0, fading_depth=depth)
        watch.add([SimpleNamespace(station_hz=hz, at_s=at_s, snapshots=run) for hz in (90e6, 91e6, 92e6)])
    assert watch.fastest_m_s(1.5) == fastest_m_s
