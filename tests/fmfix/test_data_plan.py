from dataclasses import replace

import pytest

from fmfix.car.data_plan import DataPlan
from fusion.events import GpsReport
from fusion.fix import Fix, GpsVerdict
from hardware.sim.route import shifted

AGREES = GpsVerdict(state="agrees", reason="", leader="gps", apart_m=20.0)


def rates(seconds, verdict_at=lambda t: AGREES, speed_m_s=15.0, is_settled=True, **keywords):
    plan, found = DataPlan(0.0, **keywords), []
    for t in range(seconds):
        lat, lon = shifted(52.0, -2.0, speed_m_s * t, 0.0)
        plan.add_report(GpsReport(utc_s=t, lat=lat, lon=lon), t)
        fix = Fix(status="ok", mobile="car", time=None, elapsed_s=t, radius95_m=60.0, gps=verdict_at(t))
        plan.add_fix(fix, is_settled, t)
        found.append(plan.wanted(t))
    return found


def test_a_car_whose_gps_agrees_takes_under_300_kbps_and_under_100_when_parked():
    driving, parked = rates(600), rates(600, speed_m_s=0.0)
    assert driving[10] == ("full", None) and set(driving[30:]) == {("thin", 285)}
    assert 40 < sum(kbps for _, kbps in parked[100:]) / 500 < 85


@pytest.mark.parametrize("doubt", [{"state": "lost"}, {"state": "suspect"}, {"apart_m": 90.0}])
def test_any_doubt_of_the_gps_brings_the_full_rate_at_once_and_for_a_while(doubt):
    found = rates(100, lambda t: replace(AGREES, **doubt) if t == 50 else AGREES)
    assert [t for t in range(30, 100) if found[t][0] == "full"] == list(range(50, 70))


def test_a_survey_or_a_log_takes_all_and_a_fixed_rate_stays():
    assert set(rates(200, is_settled=False) + rates(200, wants_all=True)) == {("full", None)}
    assert set(rates(200, lambda t: replace(AGREES, state="lost"), fixed_kbps=500.0)) == {("fixed", 500)}
