"""What a fix says of each station."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fusion.fix import StationReport
from fusion.integrity import Verdict
from fusion.observation import Observation
from fusion.site import RADIO_SPEED_M_S, Geometry


@dataclass(frozen=True, slots=True)
class Delays:
    stations: np.ndarray
    ranges_m: np.ndarray  # with the clocks' offset
    variances_m2: np.ndarray


def _unmeasured(name: str, snrs: list[float], shared: bool) -> StationReport:
    if snrs:
        snr_db = round(10 * math.log10(sum(snrs) / len(snrs) + 1e-6), 1)
        return StationReport(name=name, reason="heard only across a loss of samples", snr_db=snr_db)
    if shared:
        return StationReport(name=name, reason="no programme in common: off the air, dead air or too weak")
    return StationReport(name=name, reason="not received by both at once")


def _nanoseconds(length_m: float) -> float:
    return round(1e9 * float(length_m) / RADIO_SPEED_M_S, 2)


def station_reports(
    geometry: Geometry,
    recent: Sequence[Observation],
    shared: set[int],
    delays: Delays | None,
    verdict: Verdict | None,
) -> tuple[StationReport, ...]:
    reports = [
        _unmeasured(station.name, [o.snr for o in recent if o.station == k], k in shared)
        for k, station in enumerate(geometry.site.stations)
    ]
    if delays is None:
        return tuple(reports)
    solution = verdict.solution if verdict else None
    # Without a position the clocks' offset is unknown, so the delays are given about their mean.
    tdoas_m = delays.ranges_m - (solution.offset_m if solution else delays.ranges_m.mean())
    for k, tdoa_m, variance_m2 in zip(delays.stations, tdoas_m, np.abs(delays.variances_m2), strict=True):
        reports[k] = replace(
            reports[k], reason="no fix", tdoa_ns=_nanoseconds(tdoa_m), sigma_ns=_nanoseconds(variance_m2**0.5)
        )
    if verdict and solution:
        residuals_m = (
            tdoas_m - (geometry.differences_m(solution.point_m)[0] + geometry.biases_m)[delays.stations]
        )
        for k, used, residual_m in zip(
            delays.stations, verdict.used.tolist(), residuals_m.tolist(), strict=True
        ):
            fault = (
                f"{abs(residual_m):.0f} m off the others: a misplaced tower, an echo or another transmitter"
            )
            reports[k] = replace(
                reports[k], used=used, reason=None if used else fault, residual_m=round(residual_m, 3)
            )
    return tuple(reports)
