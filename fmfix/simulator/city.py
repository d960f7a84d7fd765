"""A whole list of transmitters on the air, for `simulate --list`."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace

from fmfix.files.station_list import Record
from fmfix.planner.propagation import CAR_LOSS_DB, USUAL_HAAT_M, levels_db, offsets_m, terrain_db
from fusion.site import MAST_M, Ground, Place, group_masts
from hardware.sim.route import shifted
from hardware.sim.scenario import Broadcaster, Listener, Scenario

BANDWIDTH_KHZ, BANDWIDTHS_KHZ = 18.0, (7.0, 33.0)  # RMS, as captures of real stations show
STATION_DB = 2.0  # by which the stations of one mast differ at a place
LISTED_M = 10.0  # one sigma of a listed place
COMPRESSION, CONVERTER_NOISE = 0.02, 0.5  # third-order products some 45 dB down, and seven effective bits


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
