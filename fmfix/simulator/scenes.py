"""Fill a scenario from the real world: a whole list of transmitters on the air, or the way of a GPS log."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace

from fmfix.files.station_list import Record
from fmfix.files.truth import Truth, stretches_of, without_strays
from fmfix.planner.band import CAR_LOSS_DB, USUAL_HAAT_M, levels_db, offsets_m, terrain_db
from fusion.site import MAST_M, Ground, Place, group_masts
from hardware.errors import InputError
from hardware.sim.route import shifted
from hardware.sim.scenario import Broadcaster, Listener, Scenario, Waypoint

BANDWIDTH_KHZ, BANDWIDTHS_KHZ = 18.0, (7.0, 33.0)  # RMS, as captures of real stations show
STATION_DB = 2.0  # by which the stations of one mast differ at a place
LISTED_M = 10.0  # one sigma of a listed place
COMPRESSION, CONVERTER_NOISE = 0.02, 0.5  # third-order products some 45 dB down, and seven effective bits

STEP_S = 1.0
STOPPED_M_S = 0.4  # a GPS that stands still wanders more slowly than this
FASTEST_M_S = 300.0
LONGEST_S = 86_400


def _programme(rng: np.random.Generator) -> dict[str, Any]:
    kind = ("music", "music", "music", "talk", "speech")[rng.integers(5)]
    bandwidth_khz = float(np.clip(BANDWIDTH_KHZ * np.exp(0.4 * rng.normal()), *BANDWIDTHS_KHZ))
    return {"programme": kind, "bandwidth_khz": round(bandwidth_khz, 1), "stereo": bool(rng.uniform() > 0.15)}


def with_band(scenario: Scenario, records: Sequence[Record]) -> Scenario:
    """Put these transmitters on the air. The scenario's own stations take their levels from them."""
    home, car, rng = scenario.reference, scenario.mobile, np.random.default_rng([scenario.seed, 6])
    towers_m, ground = offsets_m(records, (home.lat, home.lon))[:, :2], Ground(Place(home.lat, home.lon), 0.0)
    masts = group_masts(towers_m)
    heard_db = levels_db(records, towers_m, np.array([[0, 0], ground.point_m(car.lat, car.lon)]))
    heard_db += terrain_db(rng.normal(size=(3, len(records))))[:, masts].T - (0, CAR_LOSS_DB)
    heard_db = np.clip(heard_db + rng.normal(0, STATION_DB, heard_db.shape), -30, 90).round(1)
    listed_off_m = rng.normal(0, LISTED_M, towers_m.shape).round(1)[masts]
    frequencies_mhz = np.array([r.frequency_hz / 1e6 for r in records])
    stations = []
    others = heard_db.max(axis=1) > 0

    def on_air(station: Broadcaster, k: int) -> Broadcaster:
        sound = _programme(np.random.default_rng([scenario.seed, 7, zlib.crc32(station.name.encode())]))
        sound["pi"] = next(iter(records[k].pi_codes), station.pi)
        return replace(station, snr_db=float(heard_db[k, 0]), mobile_snr_db=float(heard_db[k, 1]), **sound)

    for station in scenario.station:
        apart_m = np.linalg.norm(towers_m - ground.point_m(station.lat, station.lon), axis=1)
        if (same := (np.abs(frequencies_mhz - station.frequency_mhz) < 0.05) & (apart_m < MAST_M)).any():
            k, others = int(np.where(same, heard_db[:, 0], -np.inf).argmax()), others & ~same
            lat, lon = shifted(station.lat, station.lon, *-listed_off_m[k])
            station = replace(
                on_air(station, k), lat=lat, lon=lon, listed_off_m=tuple(listed_off_m[k].tolist())
            )
        stations.append(station)
    for k, r in ((k, records[k]) for k in np.flatnonzero(others).tolist()):
        place: dict[str, Any] = {
            "lat": r.lat,
            "lon": r.lon,
            "height_m": r.height_m or home.height_m + (r.haat_m or USUAL_HAAT_M),
        }
        other = Broadcaster(
            name=r.name, frequency_mhz=r.frequency_hz / 1e6, listed=False, echoes=False, **place
        )
        stations.append(on_air(other, k))

    def overloading(listener: Listener) -> Listener:
        return replace(listener, compression=COMPRESSION, converter_noise=CONVERTER_NOISE)

    return replace(scenario, station=tuple(stations), reference=overloading(home), mobile=overloading(car))


def following(scenario: Scenario, log: Truth, name: str) -> Scenario:
    """The log's way is set down at the mobile's starting place, and begins at time zero."""
    if log.times_s is None or not 2 * STEP_S <= np.ptp(log.times_s) <= LONGEST_S:
        raise InputError(f"{name}: is no track of between 2 s and a day; give --route a GPS log of a journey")
    # With no FM fixes to say which side of a leap is true, the way ends at the first one.
    log = Truth.of_points(stretches_of(without_strays(name, stretches_of(log.points)))[0])
    if log.times_s is None or np.ptp(log.times_s) < 2 * STEP_S:
        raise InputError(f"{name}: leaps at its start; cut that part out of the log")
    track_m = Ground(Place(log.lats[0], log.lons[0]), 0.0).point_m(log.lats, log.lons)
    times_s = np.arange(0, np.ptp(log.times_s) + 1e-3, STEP_S)
    east_m_s, north_m_s = (
        np.gradient(np.interp(times_s, log.times_s - log.times_s[0], axis_m), STEP_S) for axis_m in track_m
    )
    speeds_m_s = np.hypot(east_m_s, north_m_s)
    if speeds_m_s.max() > FASTEST_M_S:
        raise InputError(
            f"{name}: leaps at {times_s[speeds_m_s.argmax()]:.0f} s; cut that part out of the log"
        )
    moving = speeds_m_s > STOPPED_M_S
    headings_deg = np.zeros(len(times_s))
    if moving.any():
        # A stop has no heading of its own.
        turned_deg = np.degrees(np.unwrap(np.arctan2(east_m_s, north_m_s)[moving]))
        headings_deg = np.interp(times_s, times_s[moving], turned_deg)
    rows = np.column_stack([times_s, speeds_m_s * moving, headings_deg]).round(2).tolist()
    route = tuple(Waypoint(at_s=at_s, speed_m_s=speed, heading_deg=heading) for at_s, speed, heading in rows)
    return replace(scenario, mobile=replace(scenario.mobile, route=route))
