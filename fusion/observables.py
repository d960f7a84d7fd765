"""Each station's measurement in each epoch, as a flat row for other people's solvers."""

from collections.abc import Mapping
from dataclasses import dataclass

from fusion.fix import Fix
from fusion.observation import Measured
from fusion.position.ranges import Clock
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


def _rounded(value: float | None) -> float | None:
    return None if value is None else round(float(value), 3)


def observations(
    geometry: Geometry, fix: Fix, measured: Mapping[int, Measured], clock: Clock | None
) -> list[Observation]:
    rows = []
    for k, (station, report) in enumerate(zip(geometry.site.stations, fix.stations, strict=False)):
        own, (east_m, north_m, up_m) = measured.get(k), geometry.towers_m[k].round(3).tolist()
        rows.append(
            Observation(
                mobile=fix.mobile,
                time=fix.time,
                elapsed_s=fix.elapsed_s,
                station=station.name,
                frequency_hz=station.frequency_hz,
                used=report.used,
                range_difference_m=_rounded(own.range_m if own else None),
                sigma_m=_rounded(own.variance_m2**0.5 if own else None),
                doppler_hz=_rounded(own.doppler_hz if own else None),
                snr_db=report.snr_db,
                sir_db=report.sir_db,
                delay_spread_m=report.echo_spread_m,
                clock_offset_m=_rounded(clock.offset_m if clock else None),
                bias_m=station.bias_m,
                tower_lat_deg=station.place.lat,
                tower_lon_deg=station.place.lon,
                tower_height_m=station.place.height_m,
                tower_east_m=east_m,
                tower_north_m=north_m,
                tower_up_m=up_m,
            )
        )
    return rows
