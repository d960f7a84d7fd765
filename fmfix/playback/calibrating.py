"""Calibrate from recordings or a log: along a drive, or standing at a known place."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fmfix.files.truth import Truth
from fmfix.playback.delay import NothingHeard
from fmfix.playback.recorded import Inputs
from fmfix.playback.replaying import fixes_of
from fusion.calibration import log_clock
from fusion.calibration.biases import errors_m, fit_biases, leg_misses, measure_biases
from fusion.calibration.legs import LEG_M, LEG_S, Leg, LegBuilder
from fusion.calibration.survey import from_place, misplaced_tower, survey_reference
from fusion.correlation.correlator import Timing
from fusion.engine import Engine, Settings
from fusion.fix import iso_time
from fusion.position.locator import Tracking
from fusion.position.solver import radius95_m
from fusion.site import Bias, Geometry, Site, Way
from fusion.stages import EpochResult
from hardware.errors import InputError

LEAST_DRIVE_M = 200.0
PLAIN_OFFSET_S = 1.0
SPLITTER_SPREAD_M = 5.0  # two receivers on one antenna show less echo spread than this


class HarmfulCalibration(Exception):
    """Its biases would make the fixes worse. The message says why."""


@dataclass(frozen=True, slots=True)
class Findings:
    biases: dict[int, Bias]
    remarks: tuple[str, ...] = ()
    reference: tuple[float, float] | None = None  # its lat and lon, if the site had only a rough place


def _results(site: Site, inputs: Inputs, settings: Settings) -> Iterator[EpochResult]:
    """Those of the epochs that measured a range."""
    results: list[EpochResult] = []
    mobile = None
    engine = Engine(site, settings, [results.append], from_peers=inputs.from_peers)
    for _ in fixes_of(engine, inputs.events(settings.timing)):
        while results:
            result = results.pop(0)
            if any(observable.first_path for observable in result.outcome.observables):
                mobile = mobile or result.fix.mobile
                if mobile != result.fix.mobile:
                    raise InputError(f"{inputs.paths[0]}: holds several mobiles; calibrate with one")
                yield result
    if mobile is None:
        raise NothingHeard(inputs.explain_no_match(settings))


def standing(site: Site, inputs: Inputs, search_s: float, place: tuple[float, float]) -> Findings:
    geometry, legs, spreads_m = Geometry(site), [], []
    for result in _results(site, inputs, Settings(Timing(1.0, search_s), Tracking(enabled=False))):
        observables, builder = result.outcome.observables, LegBuilder(site.stations_hz)
        builder.add(np.nan, observables, result.outcome.scale)
        legs.append(builder.leg())
        spreads_m += [observable.spread_m for observable in observables if observable.first_path]
    if not (biases := measure_biases(geometry, geometry.ground.point_m(*place), legs)):
        raise NothingHeard(f"{inputs.paths[0]}: too little was heard; record for ten seconds or more")
    if (spread_m := float(np.median(spreads_m))) > SPLITTER_SPREAD_M:
        raise HarmfulCalibration(
            f"the two receivers hear different echoes (a spread of {spread_m:.0f} m), which cannot be told"
            " from their filters' delay; feed both from one antenna, or calibrate by a drive with --truth"
        )
    return Findings(biases)


@dataclass(slots=True)
class _Drive:
    legs: list[Leg]
    shifts: list[np.ndarray]  # of each epoch
    length_m: float  # by the log


def _drive(results: Iterator[EpochResult], stations_hz: tuple[float, ...], way: Way) -> _Drive:
    found, builder, leg_m = _Drive([], [], 0.0), LegBuilder(stations_hz), 0.0
    for result in results:
        outcome, utc_s = result.outcome, np.nan if result.utc_s is None else result.utc_s
        builder.add(utc_s, outcome.observables, outcome.scale)
        found.shifts.append(log_clock.shifts_of(outcome.observables, utc_s - outcome.at_s))
        before_m, now_m = way(np.array([utc_s - 1, utc_s]))
        step_m = float(np.nan_to_num(np.hypot(*(now_m - before_m))))
        leg_m += step_m
        found.length_m += step_m
        if leg_m >= LEG_M and len(builder) >= LEG_S:
            found.legs.append(builder.leg())
            builder, leg_m = LegBuilder(stations_hz), 0.0
    if len(builder):
        found.legs.append(builder.leg())
    return found


def driving(site: Site, inputs: Inputs, search_s: float, truth: Truth, log_name: str) -> Findings:
    geometry = Geometry(site)
    way = truth.way(geometry.ground)
    assert way is not None
    driven = _drive(_results(site, inputs, Settings(Timing(1.0, search_s))), site.stations_hz, way)
    legs, shifts, driven_m = driven.legs, driven.shifts, driven.length_m
    times_s = np.concatenate([leg.times_s for leg in legs])
    if truth.covers(np.nan_to_num(times_s)).mean() < 0.3:
        times = [iso_time(at_s) if np.isfinite(at_s) else None for at_s in times_s.tolist()]
        raise InputError(f"{log_name}: {truth.why_not(times)}")
    offset = log_clock.find_offset(geometry, shifts, way)
    found = [misses for leg in legs if (misses := leg_misses(geometry, leg, way, offset))]
    if driven_m < LEAST_DRIVE_M:
        raise InputError(
            f"{log_name}: the drive is too short: {int(driven_m)} m with both signals and a log; drive at"
            f" least {LEAST_DRIVE_M:.0f} m, and better a few kilometres with some turns"
        )
    if len(found) < 2:
        raise InputError(
            f"{log_name}: the drive is too brief: {sum(len(leg.times_s) for leg in legs)} s with "
            "signals, which"
            f" give {len(found)} of the 2 legs needed, each of {LEG_S:.0f} s and {LEG_M:.0f} m;"
            " drive for some minutes"
        )
    reference, remarks = None, []
    if site.reference_rounding_deg:
        if (place := survey_reference(geometry, found, offset)) is None:
            raise HarmfulCalibration(
                "the reference's place is rough, and this drive does not show it; correct it"
            )
        found, reference = from_place(geometry, found, place.point_m), geometry.ground.lat_lon(place.point_m)
        radius_m = radius95_m(place.covariance_m2)
        remarks.append(f"surveyed the reference at {reference[0]:.5f}, {reference[1]:.5f} ± {radius_m:.0f} m")
    if not (biases := fit_biases(geometry, found, offset)):
        raise InputError(
            f"{inputs.paths[-1]}: the stations were hardly heard on this drive; run fmfix doctor"
        )
    if tower := misplaced_tower(geometry, found):
        names = ", ".join(f'"{site.stations[k].name}"' for k in tower.stations)
        lat, lon = geometry.ground.lat_lon(tower.point_m)
        raise HarmfulCalibration(
            f"the tower of {names} is not where it is listed; it seems to be {tower.off_m:.0f} m away, at"
            f" {lat:.5f}, {lon:.5f} ± {tower.radius95_m:.0f} m. Correct its place or leave it out, and"
            " calibrate again"
        )
    before_m, after_m = errors_m(geometry, found, offset)
    clock = f"the log's clock is {offset.offset_s:+.1f} ± {offset.sigma_s:.1f} s from the recording's"
    if offset.sigma_s > PLAIN_OFFSET_S:
        clock += "; more turns and stops would show it better"
    errors = (
        f"median error on each of {len(found)} legs, left out of the fit in turn: {before_m:.0f} m"
        f" before, {after_m:.0f} m after"
    )
    return Findings(biases, (*remarks, clock, errors), reference)
