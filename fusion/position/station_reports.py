"""What a fix says of each station."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fusion.fix import StationReport
from fusion.observation import Echoes
from fusion.position.integrity import Verdict
from fusion.position.ranges import Ranges
from fusion.site import RADIO_SPEED_M_S, Geometry


def _nanoseconds(length_m: float) -> float:
    return round(1e9 * float(length_m) / RADIO_SPEED_M_S, 2)


def measured(
    geometry: Geometry,
    blank: Sequence[StationReport],
    echoes: Echoes,
    ranges: Ranges,
    verdict: Verdict,
    point_m: np.ndarray,
) -> tuple[StationReport, ...]:
    reports, solution = list(blank), verdict.solution
    modelled_m = geometry.differences_m(solution.point_m if solution else point_m)[0]
    # Without a position the clocks' offset is unknown, so the delays are given about their mean.
    residuals_m = ranges.ranges_m - (solution.offset_m if solution else 0.0) - modelled_m[ranges.stations]
    for members, used, residual_m, variance_m2 in zip(
        ranges.members, verdict.used.tolist(), residuals_m.tolist(), ranges.measured_m2, strict=True
    ):
        fault = f"{abs(residual_m):.0f} m off the others: a misplaced tower, an echo or another transmitter"
        for k in members:
            reports[k] = replace(
                reports[k],
                used=used and solution is not None,
                reason="no fix" if solution is None else None if used else fault,
                tdoa_ns=_nanoseconds(residual_m + modelled_m[k] + geometry.biases_m[k]),
                sigma_ns=_nanoseconds(abs(variance_m2) ** 0.5),
                residual_m=round(residual_m, 3) if solution else None,
                echo_spread_m=round(float(echoes.spreads_m[k]), 1),
            )
    for k, off_m in echoes.misfits_m.items():
        reason = (
            f"{abs(off_m):.0f} m off the other stations of its mast: another antenna, a booster or a"
            f" wrong bias_m"
        )
        reports[k] = replace(reports[k], reason=reason, echo_spread_m=round(float(echoes.spreads_m[k]), 1))
    return tuple(reports)
