"""Each station's observable in each epoch, exported as a flat row for other people's solvers."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import fmean

from fusion.bias import Calibration
from fusion.fix import Fix
from fusion.observable import Run
from fusion.position.outcome import Outcome
from fusion.site import Geometry


@dataclass(frozen=True, slots=True, kw_only=True)
class Observation:
    """range_difference_m = |mobile − tower| − |tower| + bias_m + clock_offset_m, give or take sigma_m.

    Places in metres count from the reference. What a station did not give in this epoch is None.
    """

    mobile: str
    time: str | None
    elapsed_s: float
    station: str
    frequency_hz: float
    used: bool  # in the fix
    range_difference_m: float | None  # of the first path, before the filter
    sigma_m: float | None
    doppler_hz: float | None  # measured; the crystals' share, which the filter gives, is taken out
    snr_db: float | None
    sir_db: float | None
    delay_spread_m: float | None
    clock_offset_m: float | None  # filtered: it comes with the fix
    bias_m: float
    tower_lat_deg: float
    tower_lon_deg: float
    tower_height_m: float
    tower_east_m: float
    tower_north_m: float
    tower_up_m: float
    version: int = 1
    measured_s: float | None = None  # the elapsed time at which it was measured; the same one may serve again


def _rounded(value: float | None) -> float | None:
    return None if value is None else round(float(value), 3)


def observations(
    geometry: Geometry,
    fix: Fix,
    outcome: Outcome,
    calibration: Calibration,
    doppler_hz: Callable[[Run], float | None],
) -> list[Observation]:
    """`doppler_hz` gives a run's Doppler shift with the crystals' share taken out."""
    rows = []
    for row, (observable, report) in enumerate(zip(outcome.observables, fix.stations, strict=True)):
        station = geometry.site.stations[row]
        east_m, north_m, up_m = geometry.towers_m[row].round(3).tolist()
        range_m = sigma_m = shift_hz = measured_s = None
        if (measured := observable.measured) and observable.first_path:
            range_m = measured.range_m / outcome.scale
            sigma_m = (measured.noise_m2 + observable.first_path.echo_m2) ** 0.5
            shifts_hz = [hz for run in measured.runs if (hz := doppler_hz(run)) is not None]
            shift_hz = fmean(shifts_hz) if shifts_hz else None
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
            )
        )
    return rows
