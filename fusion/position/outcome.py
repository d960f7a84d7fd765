"""What position makes of one epoch, and its public forms: a Fix, and an Observation of each station."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean

import numpy as np

from fusion.channel import RADIO_SPEED_M_S
from fusion.fix import Ellipse, Fix, Observation, StationReport, withheld
from fusion.observable import Observable, Run
from fusion.position.raim import Verdict
from fusion.position.ranges import Clock, Ranges, Viewpoint
from fusion.position.solver import radius95_m
from fusion.position.track import Doppler, Motion, Track
from fusion.site import Calibration, Geometry, Ground


@dataclass(slots=True)
class Outcome:
    at_s: float
    reason: str = ""  # why it has no point
    stations: tuple[StationReport, ...] = ()
    observables: Sequence[Observable] = ()  # from which it was made
    point_m: np.ndarray | None = None
    covariance_m2: np.ndarray = field(default_factory=lambda: np.zeros((2, 2)))
    motion: Motion | None = None
    hdop: float = 0.0
    checked: bool = False
    protection_m: float = math.inf
    track: Track | None = None
    clock: Clock | None = None
    scale: float = 1.0  # a measured delay over the true one

    @property
    def diffuse(self) -> float:
        return max((observable.diffuse for observable in self.observables), default=0.0)


def _nanoseconds(length_m: float) -> float:
    return round(1e9 * float(length_m) / RADIO_SPEED_M_S, 2)


def _decibels(ratio: float | None) -> float | None:
    return None if ratio is None else round(10 * math.log10(ratio + 1e-6), 1)


def unused_reports(geometry: Geometry, observables: Sequence[Observable]) -> tuple[StationReport, ...]:
    """Of every station, as if it gave no range."""
    stations, reports = geometry.site.stations, []
    for station, mast, observable in zip(stations, geometry.masts, observables, strict=True):
        reason, spread_m = observable.status.trouble, None
        if observable.misfit_m is not None:
            reason = (
                f"{abs(observable.misfit_m):.0f} m off the other stations of its mast: another antenna,"
                " a booster or a wrong bias_m"
            )
        if observable.first_path or observable.misfit_m is not None:
            spread_m = round(observable.spread_m, 1)
        reports.append(
            StationReport(
                name=station.name,
                reason=reason,
                snr_db=_decibels(observable.status.snr),
                sir_db=_decibels(observable.status.sir),
                echo_spread_m=spread_m,
                mast=stations[mast].name,
            )
        )
    return tuple(reports)


def measured_reports(
    view: Viewpoint, observables: Sequence[Observable], ranges: Ranges, verdict: Verdict
) -> tuple[StationReport, ...]:
    geometry, solution = view.geometry, verdict.solution
    reports = list(unused_reports(geometry, observables))
    modelled_m = geometry.differences_m(solution.point_m if solution else view.point_m)[0]
    # Without a position the clocks' offset is unknown, so the delays are given about their mean.
    residuals_m = ranges.ranges_m - (solution.offset_m if solution else 0.0) - modelled_m[ranges.stations]
    for members, used, residual_m, variance_m2 in zip(
        ranges.members, verdict.used.tolist(), residuals_m.tolist(), ranges.measured_m2, strict=True
    ):
        reason = None
        if solution is None:
            reason = "no fix"
        elif not used:
            reason = (
                f"{abs(residual_m):.0f} m off the others: a misplaced tower, an echo or another transmitter"
            )
        for row in members:
            bias_m = view.calibration.biases[observables[row].station_hz].bias_m
            reports[row] = replace(
                reports[row],
                used=reason is None,
                reason=reason,
                tdoa_ns=_nanoseconds(residual_m + modelled_m[row] + bias_m),
                sigma_ns=_nanoseconds(abs(variance_m2) ** 0.5),
                residual_m=round(residual_m, 3) if solution else None,
            )
    return tuple(reports)


def located(epoch: Fix, outcome: Outcome, ground: Ground) -> Fix:
    """A fix with the mobile, the time and the receivers of `epoch`, and with this outcome."""
    fix = replace(withheld(epoch, outcome.reason), stations=outcome.stations)
    if outcome.point_m is None:
        return fix
    lat, lon = ground.lat_lon(outcome.point_m)
    turn = ground.to_local_axes(lon)
    fix = replace(
        fix,
        status="ok",
        reason=None,
        lat=round(lat, 9),
        lon=round(lon, 9),
        height_m=ground.height_m,
        radius95_m=round(radius95_m(outcome.covariance_m2), 3),
        ellipse=Ellipse.of((turn @ outcome.covariance_m2 @ turn.T).tolist()),
        hdop=round(outcome.hdop, 2),
        checked=outcome.checked,
        protection_m=round(outcome.protection_m, 1) if outcome.protection_m < math.inf else None,
        coasting_s=0.0,
    )
    if (motion := outcome.motion) is None:
        return fix
    fix = replace(fix, speed_m_s=round(motion.speed_m_s, 3), speed95_m_s=round(motion.speed95_m_s, 3))
    if motion.velocity_m_s is None:
        return fix
    east_m_s, north_m_s = (turn @ motion.velocity_m_s).round(3).tolist()
    bound_m_s = round(motion.velocity95_m_s, 3)
    return replace(fix, velocity_east_m_s=east_m_s, velocity_north_m_s=north_m_s, velocity95_m_s=bound_m_s)


def _rounded(value: float | None) -> float | None:
    return None if value is None else round(float(value), 3)


def observations(
    geometry: Geometry,
    fix: Fix,
    outcome: Outcome,
    calibration: Calibration,
    doppler: Callable[[Run], Doppler | None],
) -> list[Observation]:
    """`doppler` gives a run's shift with the crystals' share taken out."""
    rows = []
    for row, (observable, report) in enumerate(zip(outcome.observables, fix.stations, strict=True)):
        station = geometry.site.stations[row]
        east_m, north_m, up_m = geometry.towers_m[row].round(3).tolist()
        range_m = sigma_m = shift_hz = shift_sigma_hz = measured_s = None
        if (measured := observable.measured) and observable.first_path:
            range_m = measured.range_m / outcome.scale
            sigma_m = (measured.noise_m2 + observable.first_path.echo_m2) ** 0.5
            if shifts := [shift for run in measured.runs if (shift := doppler(run))]:
                # Most of the error is the same in the runs of one epoch, so their mean is no better.
                shift_hz, shift_sigma_hz = (
                    fmean(s.shift_hz for s in shifts),
                    fmean(s.sigma_hz for s in shifts),
                )
            measured_s = fix.elapsed_s + fmean(run.at_s for run in measured.runs) - outcome.at_s
        rows.append(
            Observation(
                mobile=fix.mobile,
                time=fix.time,
                elapsed_s=fix.elapsed_s,
                station=station.name,
                frequency_hz=station.frequency_hz,
                used=report.used,
                range_difference_m=_rounded(range_m),
                sigma_m=_rounded(sigma_m),
                doppler_hz=_rounded(shift_hz),
                snr_db=report.snr_db,
                sir_db=report.sir_db,
                delay_spread_m=report.echo_spread_m,
                clock_offset_m=_rounded(outcome.clock.offset_m if outcome.clock else None),
                bias_m=calibration.biases[station.frequency_hz].bias_m,
                tower_lat_deg=station.place.lat,
                tower_lon_deg=station.place.lon,
                tower_height_m=station.place.height_m,
                tower_east_m=east_m,
                tower_north_m=north_m,
                tower_up_m=up_m,
                measured_s=_rounded(measured_s),
                doppler_sigma_hz=_rounded(shift_sigma_hz),
            )
        )
    return rows
