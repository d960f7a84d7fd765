"""The verdicts on a GPS, and what NMEA passes on, beside made-up FM fixes of a car that drives east."""

from dataclasses import replace

import numpy as np
import pynmea2
import pytest

from fmfix.files.truth import distance_m
from fmfix.readout.nmea import Talker
from fusion.fix import Ellipse, Fix, iso_time
from fusion.gps import GpsReport
from fusion.survey.gps_check import GpsCheck
from hardware.sim.route import shifted

ZERO_S, SPEED_M_S, RADIUS_M = 1_767_268_800.0, 15.0, 50.0


def place(point_m):
    return shifted(52.0, -2.0, point_m.real, point_m.imag)


def fm_fix(at_s, checked=True):
    lat, lon = place(SPEED_M_S * at_s + 20j)
    return Fix(
        status="ok",
        mobile="car",
        time=iso_time(ZERO_S + at_s),
        elapsed_s=at_s,
        lat=lat,
        lon=lon,
        height_m=0.0,
        radius95_m=RADIUS_M,
        ellipse=Ellipse(semi_major_m=RADIUS_M, semi_minor_m=RADIUS_M, bearing_deg=0.0),
        speed_m_s=SPEED_M_S,
        speed95_m_s=2.0,
        checked=checked,
    )


def drive(off_m, seconds=60, fm=fm_fix, ahead_s=lambda t: 0.0):
    """The verdict in each second, and the time and error of each place that NMEA gives."""
    check, talker, verdicts, text = GpsCheck(), Talker(), [], ""
    for t in range(seconds):
        if off_m(t) is not None:
            lat, lon = place(SPEED_M_S * t + off_m(t) + 0j)
            report = GpsReport(utc_s=ZERO_S + t, own_utc_s=ZERO_S + t + ahead_s(t), lat=lat, lon=lon)
            check.take(report)
            text += talker.of_report(report)
        verdicts.append(check.judge(fix := fm(t + 0.25)))
        text += talker.of_fix(replace(fix, gps=verdicts[-1]))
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


def test_a_sound_gps_agrees_and_leads_with_its_own_accuracy():
    verdicts, sent = drive(lambda t: 0)
    assert states(verdicts) == "a" * 60
    assert verdicts[-1].apart_m == pytest.approx(20, abs=0.5)
    assert sent[1:, 1].max() < 0.1
    assert (sent[0, 2], sent[-1, 2]) == pytest.approx((RADIUS_M / 19, 10 / 19), abs=0.01)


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


def test_a_lie_from_the_start_never_goes_out():
    verdicts, sent = drive(lambda t: 5000)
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
    verdicts, _ = drive(lambda t: 5000, 3, lambda t: fm_fix(t, checked=False))
    assert "the two disagree" in verdicts[-1].reason and "either may be wrong" in verdicts[-1].reason


def test_without_fm_the_gps_leads_unchecked_until_it_leaps():
    def none(t):
        return Fix(status="no_fix", mobile="car", time=iso_time(ZERO_S + t), elapsed_s=t)

    verdicts, sent = drive(lambda t: 2000 * (t >= 10), 20, none)
    assert states(verdicts) == "u" * 10 + "s" * 10
    assert sent[:, 0].tolist() == list(range(6, 10))


def test_a_fix_that_comes_late_is_not_set_beside_a_much_later_report():
    check = GpsCheck()
    for t in range(30):  # the car stops at 20 s
        lat, lon = place(SPEED_M_S * min(t, 20) + 0j)
        check.take(GpsReport(utc_s=ZERO_S + t, lat=lat, lon=lon))
    check.judge(Fix(status="no_fix", mobile="car", time=iso_time(ZERO_S + 29), elapsed_s=29))
    assert check.judge(fm_fix(2)).state == "unchecked"


def test_fmfix_does_not_take_its_own_output_for_a_gps():
    check = GpsCheck()
    for t in range(4):
        verdict = check.judge(fix := fm_fix(t))
        gga = pynmea2.parse(Talker().of_fix(fix).splitlines()[0])
        check.take(GpsReport(utc_s=ZERO_S + t + 0.3, lat=gga.latitude, lon=gga.longitude))
    assert (verdict.state, "own output" in verdict.reason) == ("lost", True)
