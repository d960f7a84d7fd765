"""What a fix says of each station."""

import math
from collections.abc import Sequence
from dataclasses import replace

from fusion.fix import StationReport
from fusion.observable import Observable
from fusion.position.integrity import Verdict
from fusion.position.ranges import Ranges, Viewpoint
from fusion.site import RADIO_SPEED_M_S, Geometry


def _nanoseconds(length_m: float) -> float:
    return round(1e9 * float(length_m) / RADIO_SPEED_M_S, 2)


def _decibels(ratio: float | None) -> float | None:
    return None if ratio is None else round(10 * math.log10(ratio + 1e-6), 1)


def unused(geometry: Geometry, observables: Sequence[Observable]) -> tuple[StationReport, ...]:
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


def measured(
    view: Viewpoint, observables: Sequence[Observable], ranges: Ranges, verdict: Verdict
) -> tuple[StationReport, ...]:
    geometry, solution = view.geometry, verdict.solution
    reports = list(unused(geometry, observables))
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
