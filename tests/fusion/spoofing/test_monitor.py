"""The verdicts on a GPS, and what NMEA passes on, beside made-up FM fixes of a car that drives east."""

from dataclasses import replace

import numpy as np
import pynmea2
import pytest

from fmfix.files.truth import distance_m
from fmfix.readout.nmea import Talker
from fmfix.sensors.gps_lines import GpsLine
from fusion.events import GpsReport
from fusion.fix import Ellipse, Fix, StationReport, iso_time
from fusion.site import Place, Site
from fusion.spoofing.monitor import GpsMonitor
from hardware.sim.route import shifted

ZERO_S, SPEED_M_S, RADIUS_M = 1_767_268_800.0, 15.0, 50.0


def place(point_m):
    return shifted(52.0, -2.0, point_m.real, point_m.imag)


def fm_fix(at_s, checked=True, off_m=20j, radius_m=RADIUS_M):
    lat, lon = place(SPEED_M_S * at_s + off_m)
    return Fix(
        status="ok",
        mobile="car",
        time=iso_time(ZERO_S + at_s),
        elapsed_s=at_s,
        lat=lat,
        lon=lon,
        height_m=0.0,
        radius95_m=radius_m,
        ellipse=Ellipse(semi_major_m=radius_m, semi_minor_m=radius_m, bearing_deg=0.0),
        speed_m_s=SPEED_M_S,
        speed95_m_s=2.0,
        checked=checked,
    )


def no_fix(at_s):
    return Fix(status="no_fix", mobile="car", time=iso_time(ZERO_S + at_s), elapsed_s=at_s)


def drive(off_m, seconds=60, fm=fm_fix, ahead_s=lambda t: 0.0, agreed_m=None, set_s=lambda t: 0.0):
    """The verdict in each second, and the time, error and HDOP of each place that NMEA gives.

    `ahead_s` is how far the GPS's time is off, and `set_s` the host's. `agreed_m` is of an earlier drive.
    """
    monitor, talker, verdicts, text = GpsMonitor(), Talker(), [], ""
    monitor.set_site(Site(Place(*place(-2000j)), ()))
    monitor.recall_agreement(agreed_m)
    for t in range(seconds):
        utc_s = ZERO_S + t + set_s(t)
        if off_m(t) is not None:
            lat, lon = place(SPEED_M_S * t + off_m(t) + 0j)
            report = GpsReport(
                utc_s=utc_s, own_utc_s=ZERO_S + t + ahead_s(t), clock=int(set_s(t)), lat=lat, lon=lon
            )
            monitor.add_report(report)
            text += talker.of_line(GpsLine(report=report))
        fix = monitor.judged(replace(fm(t + 0.25), time=iso_time(utc_s + 0.25)))
        verdicts.append(fix.gps)
        text += talker.of_fix(fix)
    sent = []
    for gga in (pynmea2.parse(line, check=True) for line in text.splitlines() if "GGA" in line):
        if gga.gps_qual:
            t = gga.timestamp.minute * 60 + gga.timestamp.second + gga.timestamp.microsecond / 1e6
            sent.append(
                (
                    t,
                    distance_m((gga.latitude, gga.longitude), place(SPEED_M_S * t + 0j)),
                    float(gga.horizontal_dil),
                )
            )
    return verdicts, np.array(sent)


def states(verdicts):
    return "".join(verdict.state[0] for verdict in verdicts)


def leaders(verdicts):
    return "".join((verdict.leader or "-")[0] for verdict in verdicts)


def test_a_sound_gps_agrees_and_leads_with_its_own_accuracy():
    verdicts, sent = drive(lambda t: 0)
    assert states(verdicts) == "a" * 60
    assert verdicts[-1].apart_m == pytest.approx(20, abs=0.5)
    assert leaders(verdicts) == "g" * 60 and len(sent) == 59 and sent[:, 1].max() < 0.1
    assert sent[-1, 2] == pytest.approx(10 / 19, abs=0.01)


def test_a_streets_echo_is_forgiven_even_beside_a_sharp_fix():
    sharp = Ellipse(semi_major_m=22.0, semi_minor_m=22.0, bearing_deg=0.0)
    verdicts, _ = drive(lambda t: -40j * (20 <= t < 24), fm=lambda t: replace(fm_fix(t), ellipse=sharp))
    assert states(verdicts) == "a" * 60


def test_a_leap_never_goes_out_and_the_gps_earns_its_way_back():
    verdicts, sent = drive(lambda t: 300j * (10 <= t < 20))
    assert states(verdicts) == "a" * 10 + "s" * 30 + "a" * 20
    assert "it agrees now" in verdicts[30].reason
    assert sent[:, 1].max() < 21
    assert np.diff(sent[:, 0]).min() > 0 and np.diff(sent[:, 0]).max() < 1.3


def test_a_lie_from_the_start_never_goes_out_once_the_installation_has_agreed_with_a_gps():
    verdicts, sent = drive(lambda t: 5000, agreed_m=70.0)
    assert states(verdicts) == "s" * 60
    assert len(sent) == 60 and sent[:, 1].max() < 21


def test_fmfix_fills_a_jammed_stretch_and_a_gps_that_returns_false_is_held_back():
    verdicts, sent = drive(lambda t: 0 if t < 10 else None if t < 40 else 800j)
    assert states(verdicts) == "a" * 12 + "l" * 28 + "s" * 20
    assert verdicts[20].lat is None
    assert sent[:, 1].max() < 21 and np.diff(sent[:, 0]).max() < 2.3


def test_a_drag_is_caught_within_three_radii():
    verdicts, sent = drive(lambda t: -3j * max(0, t - 10))
    assert 3 * (states(verdicts).index("s") - 10) < 2 * RADIUS_M
    assert set(states(verdicts).lstrip("a")) == {"s"}
    assert sent[:, 1].max() < 2 * RADIUS_M


def test_a_frozen_place_shows_by_its_speed_even_within_a_wide_radius():
    wide = Ellipse(semi_major_m=900.0, semi_minor_m=900.0, bearing_deg=0.0)
    verdicts, _ = drive(lambda t: -SPEED_M_S * max(0, t - 10), fm=lambda t: replace(fm_fix(t), ellipse=wide))
    assert states(verdicts) == "a" * 18 + "s" * 42
    assert "stands still" in verdicts[-1].reason


def test_a_false_time_is_suspect_but_an_old_receivers_week_is_not():
    verdicts, _ = drive(lambda t: 0, ahead_s=lambda t: 3600 * (t >= 10))
    assert states(verdicts) == "a" * 10 + "s" * 50
    assert "3600 s ahead" in verdicts[-1].reason
    assert states(drive(lambda t: 0, ahead_s=lambda t: -1024 * 604_800)[0]) == "a" * 60


def test_an_unchecked_fix_does_not_claim_to_be_the_right_one():
    verdicts, _ = drive(lambda t: 5000, 8, lambda t: fm_fix(t, checked=False), agreed_m=70.0)
    assert leaders(verdicts) == "-----ggg"
    assert "the two disagree" in verdicts[-1].reason and "either may be wrong" in verdicts[-1].reason


def test_without_fm_the_gps_leads_unchecked_until_it_leaps():
    verdicts, sent = drive(lambda t: 2000 * (t >= 10), 20, no_fix)
    assert states(verdicts) == "u" * 10 + "s" * 10
    assert sent[:, 0].tolist() == list(range(1, 10))


def test_a_fix_that_comes_late_is_not_set_beside_a_much_later_report():
    monitor = GpsMonitor()
    for t in range(30):  # the car stops at 20 s
        lat, lon = place(SPEED_M_S * min(t, 20) + 0j)
        monitor.add_report(GpsReport(utc_s=ZERO_S + t, lat=lat, lon=lon))
    monitor.judged(no_fix(29))
    assert monitor.judged(fm_fix(2)).gps.state == "unchecked"


def test_fmfix_does_not_take_its_own_output_for_a_gps():
    monitor = GpsMonitor()
    for t in range(4):
        verdict = monitor.judged(fix := fm_fix(t)).gps
        gga = pynmea2.parse(Talker().of_fix(fix).splitlines()[0])
        monitor.add_report(GpsReport(utc_s=ZERO_S + t + 0.3, lat=gga.latitude, lon=gga.longitude))
    assert (verdict.state, "own output" in verdict.reason) == ("lost", True)


@pytest.mark.parametrize("slip_m", [120, 330, 5000])
def test_beside_a_mistyped_reference_the_gps_leads_although_the_first_rough_fixes_agree(slip_m):
    verdicts, sent = drive(
        lambda t: 0, fm=lambda t: fm_fix(t, off_m=1j * slip_m, radius_m=max(50, 500 - 40 * t))
    )
    assert leaders(verdicts) == "g" * 60 and len(sent) == 59 and sent[:, 1].max() < 0.1
    assert verdicts[-1].state == "suspect" and "reference's place" in verdicts[-1].reason


def test_a_fix_that_the_gps_has_contradicted_does_not_stand_in_for_it():
    verdicts, sent = drive(lambda t: 0 if t < 20 else None, fm=lambda t: fm_fix(t, off_m=330j))
    assert leaders(verdicts) == "g" * 22 + "-" * 38 and sent[:, 1].max() < 0.1


def test_swapped_dongles_are_named_and_leave_the_lead_to_the_gps_on_any_day():
    verdicts, sent = drive(
        lambda t: 0, fm=lambda t: fm_fix(t, off_m=-2 * SPEED_M_S * t - 4000j), agreed_m=70.0
    )
    assert "seem to be swapped" in verdicts[-1].reason
    assert len(sent) > 50 and sent[:, 1].max() < 0.1


def test_an_unchecked_fix_that_runs_off_never_overrules_the_gps():
    verdicts, sent = drive(lambda t: 0, fm=lambda t: fm_fix(t, t < 20, 20j + 10j * max(0, t - 20)))
    assert verdicts[-1].state == "suspect" and leaders(verdicts) == "g" * 60 and sent[:, 1].max() < 0.1


@pytest.mark.parametrize("set_s", [lambda t: -2820, lambda t: 2820 * (t < 20), lambda t: -900 * (t < 20)])
def test_a_hosts_wrong_clock_costs_no_place_and_nmea_has_the_gpss_time(set_s):
    verdicts, sent = drive(lambda t: 0 if t < 50 else None, set_s=set_s)
    assert states(verdicts) == "a" * 52 + "l" * 8
    assert len(sent) >= 58 and np.diff(sent[:, 0]).min() > 0 and sent[-1, 0] == 59.25
    assert sent[:, 1].max() < 21


def test_a_report_that_is_dated_in_the_future_holds_up_no_other():
    monitor = GpsMonitor()
    monitor.add_report(GpsReport(utc_s=ZERO_S + 2820, trouble="it has not spoken yet"))
    lat, lon = place(0j)
    monitor.add_report(GpsReport(utc_s=ZERO_S, clock=1, lat=lat, lon=lon))
    assert monitor.judged(fm_fix(0.25)).gps.state == "agrees"


@pytest.mark.parametrize(("off_m", "leader"), [(1000j, "f"), (100j, "g")])
def test_a_gps_that_returns_in_a_gap_of_the_fixes_is_judged_by_how_far_the_car_can_have_got(off_m, leader):
    verdicts, _ = drive(
        lambda t: 0 if t < 10 else None if t < 43 else off_m,
        120,
        lambda t: fm_fix(t) if t < 40 else no_fix(t),
    )
    assert leaders(verdicts)[43:] == leader * 77


def test_one_outlier_costs_one_place_where_no_fm_fix_can_vouch_for_the_gps():
    _, sent = drive(lambda t: 500j * (t == 10), fm=no_fix)
    assert len(sent) == 57 and sent[:, 1].max() < 0.1


def test_a_lie_from_the_start_waits_for_a_first_fix_that_is_near():
    def fm(at_s, first_s):
        if at_s < first_s:
            return replace(no_fix(at_s), stations=(StationReport(name="heard", tdoa_ns=100.0),))
        return fm_fix(at_s)

    _, sent = drive(lambda t: 1000j, fm=lambda at_s: fm(at_s, 2), agreed_m=70.0)
    assert sent[0, 0] == 2.25 and sent[:, 1].max() < 21
    _, sent = drive(lambda t: 0, fm=lambda at_s: fm(at_s, np.inf), agreed_m=70.0)
    assert sent[:, 0].tolist() == list(range(3, 60))


@pytest.mark.parametrize("instant_s", [0.1, 0.5, 0.7, 0.9])
def test_the_first_fix_after_the_last_of_a_jammed_gps_goes_out_without_waiting_for_a_verdict(instant_s):
    """A live fix comes 0.4 s after its instant, so either it or the GPS's "no fix" may come first."""
    monitor, talker, out = GpsMonitor(), Talker(), []
    arrivals = [(t, "gps") for t in range(16)] + [(t + instant_s + 0.4, "fm") for t in range(15)]
    for now_s, source in sorted(arrivals):
        if source == "fm":
            text = talker.of_fix(monitor.judged(fm_fix(round(now_s - 0.4, 1))))
        else:
            lat, lon = place(SPEED_M_S * now_s + 0j) if now_s <= 10 else (None, None)
            monitor.add_report(report := GpsReport(utc_s=ZERO_S + now_s, lat=lat, lon=lon))
            text = talker.of_line(GpsLine(report=report))
        out += [(now_s, pynmea2.parse(line).timestamp) for line in text.splitlines() if "GGA" in line]
    stamps_s = [stamp.second + stamp.microsecond / 1e6 for now_s, stamp in out if now_s >= 10]
    assert stamps_s == pytest.approx([10, *(t + instant_s for t in range(10, 15))])
    assert np.diff([now_s for now_s, _ in out]).max() <= 1.4
