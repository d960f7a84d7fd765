"""Calibrate from recordings or a log: along a drive, or standing at a known place."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fmfix.files.truth import Truth
from fmfix.playback.diagnosis import NothingHeard
from fmfix.playback.recorded import Logged, RecordedPair
from fusion.correlation.pairing import Timing
from fusion.engine import Engine, Settings
from fusion.fix import Fix
from fusion.position.locator import Tracking
from fusion.site import Geometry, Site
from fusion.survey import drive, log_clock
from fusion.survey.standing import Bias, measure_biases
from fusion.survey.towers import misplaced_tower
from hardware.captures.times import parse_time_s
from hardware.errors import InputError

log = logging.getLogger(__name__)

LEG_M, LEG_S = 110.0, 8.0  # a leg ends when it has both; by then its pools are full enough
LEAST_DRIVE_M = 200.0
PLAIN_OFFSET_S = 1.0
HEARD_SHARE = 0.5  # of the legs
SPLITTER_SPREAD_M = 5.0  # two receivers on one antenna show less echo spread than this


class MisplacedTower(Exception):
    """Its error would pass into every station's bias. The message says where it seems to be."""


@dataclass(frozen=True, slots=True)
class Calibration:
    biases: dict[int, Bias]
    remarks: tuple[str, ...] = ()


def _fixes(inputs: RecordedPair | Logged, engine: Engine) -> Iterator[Fix]:
    mobile = None
    for fix in inputs.fixes(engine):
        if any(station.tdoa_ns is not None for station in fix.stations):
            if (mobile := mobile or fix.mobile) != fix.mobile:
                raise InputError(f"{inputs.paths[0]}: holds several mobiles; calibrate with one")
            yield fix
    if mobile is None:
        raise NothingHeard(inputs.explain_no_match(engine.settings))


def standing(
    site: Site, inputs: RecordedPair | Logged, search_s: float, place: tuple[float, float]
) -> Calibration:
    geometry = Geometry(site)
    fixes = list(
        _fixes(inputs, Engine(site, Settings(Timing(1.0, search_s), Tracking(False, by_mast=False))))
    )
    if not (biases := measure_biases(geometry, geometry.ground.point_m(*place), fixes)):
        raise NothingHeard(f"{inputs.paths[0]}: too little was heard; record for ten seconds or more")
    spreads_m = [s.echo_spread_m for fix in fixes for s in fix.stations if s.echo_spread_m is not None]
    if (spread_m := float(np.median(spreads_m))) > SPLITTER_SPREAD_M:
        log.warning(
            "%s: the two receivers hear different echoes (a spread of %.0f m), which cannot be told"
            " from their filters' delay and may make fixes worse; feed both from one antenna, or"
            " calibrate by a drive with --truth",
            inputs.paths[-1],
            spread_m,
        )
    return Calibration(biases)


def _legs(fixes: Iterator[Fix], engine: Engine, way: log_clock.Way) -> tuple[list[drive.Leg], float]:
    """The legs, and how far the mobile went by the log."""
    legs, part, times_s, leg_m, total_m = [], [], list[float](), 0.0, 0.0
    for fix in fixes:
        part.append(fix)
        times_s.append(parse_time_s(fix.time) if fix.time else np.nan)
        step_m = float(np.nan_to_num(np.hypot(*np.ptp(way(np.array(times_s[-1:]) - (1, 0)), axis=0))))
        leg_m, total_m = leg_m + step_m, total_m + step_m
        if leg_m >= LEG_M and len(part) >= LEG_S:
            legs.append(drive.Leg(np.array(times_s), part))
            part, times_s, leg_m = [], [], 0.0
            engine.restart_tracks()
    return legs + [drive.Leg(np.array(times_s), part)] * bool(part), total_m


def driving(
    site: Site, inputs: RecordedPair | Logged, search_s: float, truth: Truth, log_name: str
) -> Calibration:
    geometry, settings = Geometry(site), Settings(Timing(1.0, search_s), Tracking(by_mast=False))
    shifts: list[np.ndarray] = []
    engine = Engine(site, settings, lambda epoch, _: shifts.append(log_clock.shifts_of(epoch)))
    way = truth.way(geometry.ground)
    assert way is not None
    legs, driven_m = _legs(_fixes(inputs, engine), engine, way)
    if truth.covers(np.nan_to_num(np.concatenate([leg.times_s for leg in legs]))).mean() < 0.3:
        raise InputError(f"{log_name}: {truth.why_not([fix.time for leg in legs for fix in leg.fixes])}")
    offset = log_clock.find_offset(geometry, shifts, way)
    found = [misses for leg in legs if (misses := drive.leg_misses(geometry, leg, way, offset))]
    if driven_m < LEAST_DRIVE_M:
        raise InputError(
            f"{log_name}: the drive is too short: {int(driven_m)} m with both signals and a log; drive at"
            f" least {LEAST_DRIVE_M:.0f} m, and better a few kilometres with some turns"
        )
    if len(found) < 2:
        raise InputError(
            f"{log_name}: the drive is too brief: {sum(len(leg.fixes) for leg in legs)} s with signals, which"
            f" give {len(found)} of the 2 legs needed, each of {LEG_S:.0f} s and {LEG_M:.0f} m;"
            " drive for some minutes"
        )
    heard = np.isfinite([misses.variances_m2 for misses in found]).sum(axis=0)
    if rare := [
        f'"{s.name}"'
        for s, count in zip(site.stations, heard, strict=True)
        if count < max(2, HEARD_SHARE * len(found))
    ]:
        raise InputError(
            f"{inputs.paths[-1]}: station {', '.join(rare)} was hardly heard on this drive; leave it"
            " out of the site file, or drive where it comes in"
        )
    if tower := misplaced_tower(geometry, found):
        names = ", ".join(f'"{site.stations[k].name}"' for k in tower.stations)
        lat, lon = geometry.ground.lat_lon(tower.point_m)
        raise MisplacedTower(
            f"the tower of {names} is not where it is listed; it seems to be {tower.off_m:.0f} m away, at"
            f" {lat:.5f}, {lon:.5f} ± {tower.radius95_m:.0f} m. Correct its place or leave it out, and"
            " calibrate again"
        )
    before_m, after_m = drive.errors_m(geometry, found, offset)
    clock = f"the log's clock is {offset.offset_s:+.1f} ± {offset.sigma_s:.1f} s from the recording's"
    if offset.sigma_s > PLAIN_OFFSET_S:
        clock += "; more turns and stops would show it better"
    errors = (
        f"median error on each of {len(found)} legs, left out of the fit in turn: {before_m:.0f} m"
        f" before, {after_m:.0f} m after"
    )
    return Calibration(dict(enumerate(drive.fit_biases(geometry, found, offset))), (clock, errors))
