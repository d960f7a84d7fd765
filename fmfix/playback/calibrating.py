"""Calibrate from recordings or a log: along a drive, or standing at a known place."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from fmfix.files.truth import Truth
from fmfix.playback.recorded import Logged, RecordedPair
from fusion.correlation.pairing import Timing
from fusion.engine import Engine, Settings
from fusion.fix import Fix
from fusion.position.locator import Tracking
from fusion.site import Geometry, Site
from fusion.survey import drive, log_clock
from fusion.survey.standing import Bias, measure_biases
from hardware.captures.times import parse_time_s
from hardware.errors import InputError

log = logging.getLogger(__name__)

LEG_M, LEG_S = 110.0, 8.0  # a leg ends when it has both; by then its pools are full enough
LEAST_DRIVE_M = 200.0
PLAIN_OFFSET_S = 1.0
HEARD_SHARE = 0.5  # of the legs
SPLITTER_SPREAD_M = 5.0  # two receivers on one antenna show less echo spread than this


class NothingHeard(Exception):
    """The two receivers had no signal in common. The message says why."""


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


def _way_m(truth: Truth, track_m: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    points_m = np.column_stack([np.interp(times_s, np.asarray(truth.times_s), axis_m) for axis_m in track_m])
    return np.where(truth.covers(times_s)[:, None], points_m, np.nan)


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
    way = partial(_way_m, truth, geometry.ground.point_m(truth.lats, truth.lons))
    legs, driven_m = _legs(_fixes(inputs, engine), engine, way)
    if truth.covers(np.nan_to_num(np.concatenate([leg.times_s for leg in legs]))).mean() < 0.3:
        raise InputError(f"{log_name}: {truth.why_not([fix.time for leg in legs for fix in leg.fixes])}")
    offset = log_clock.find_offset(geometry, shifts, way)
    found = [misses for leg in legs if (misses := drive.leg_misses(geometry, leg, way, offset))]
    if driven_m < LEAST_DRIVE_M or len(found) < 2:
        raise InputError(
            f"{log_name}: the drive is too short: {driven_m:.0f} m with both signals and a log; drive at"
            f" least {LEAST_DRIVE_M:.0f} m and {2 * LEG_S:.0f} s, and better a few kilometres with some turns"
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
    before_m, after_m = drive.errors_m(geometry, found, offset)
    clock = f"the log's clock is {offset.offset_s:+.1f} ± {offset.sigma_s:.1f} s from the recording's"
    if offset.sigma_s > PLAIN_OFFSET_S:
        clock += "; more turns and stops would show it better"
    errors = (
        f"median error on each of {len(found)} legs, left out of the fit in turn: {before_m:.0f} m"
        f" before, {after_m:.0f} m after"
    )
    return Calibration(dict(enumerate(drive.fit_biases(geometry, found, offset))), (clock, errors))
