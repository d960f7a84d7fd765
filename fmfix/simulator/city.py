"""A whole list of transmitters on the air, and made-up lists of made-up cities."""

import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace

from fmfix.files.list_columns import BEARINGS
from fmfix.files.station_list import Record
from fmfix.planner.propagation import CAR_LOSS_DB, USUAL_HAAT_M, levels_db, offsets_m, terrain_db
from fusion.site import MAST_M, Ground, Place, group_masts
from hardware.sim.route import shifted
from hardware.sim.scenario import Listener, Scenario, Transmitter

CENTRE = (35.0, -100.0)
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

    def on_air(station: Transmitter, k: int) -> Transmitter:
        sound = _programme(np.random.default_rng([scenario.seed, 7, zlib.crc32(station.name.encode())]))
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
        other = Transmitter(
            name=r.name, frequency_mhz=r.frequency_hz / 1e6, listed=False, echoes=False, **place
        )
        stations.append(on_air(other, k))

    def overloading(listener: Listener) -> Listener:
        return replace(listener, compression=COMPRESSION, converter_noise=CONVERTER_NOISE)

    return replace(scenario, station=tuple(stations), reference=overloading(home), mobile=overloading(car))


def _masts(rng: np.random.Generator) -> Iterator[tuple[str, complex, float, float, int]]:
    """Each mast's name, place, height above the terrain, power in kW, and number of programmes."""
    for kind, count, ranges_km, heights_m, powers_kw, most in (
        ("Main", int(rng.integers(4, 7)), (14, 45), (150, 350), (4, 80), (3, 7)),
        ("Local", int(rng.integers(10, 18)), (4, 25), (30, 90), (0.03, 1.5), (1, 3)),
        ("Far", 20, (55, 150), (150, 400), (5, 150), (3, 6)),
    ):
        for k in range(count):
            place_m = 1e3 * rng.uniform(*ranges_km) * np.exp(2j * np.pi * (k + rng.uniform(0, 1.5)) / count)
            power_kw = float(np.exp(rng.uniform(*np.log(powers_kw))))
            yield (
                f"{kind} {k + 1}",
                place_m,
                round(rng.uniform(*heights_m)),
                power_kw,
                int(rng.integers(*most)),
            )


def made_up_list(seed: int) -> str:
    """As CSV. Near stations keep 200 kHz apart, and far ones fall where they may."""
    rng, taken = np.random.default_rng([seed, 8]), list[int]()
    lines = [",".join(["name,frequency_mhz,lat,lon,height_m,haat_m,erp_kw", *BEARINGS])]
    for mast, place_m, haat_m, power_kw, programmes in _masts(rng):
        lat, lon = shifted(*CENTRE, place_m.real, place_m.imag)
        back = (1 - np.cos(np.radians(np.array(BEARINGS, float)) - rng.uniform(0, 2 * np.pi))) / 2
        pattern_db = rng.uniform(6, 25) * back**2 * (rng.uniform() < 0.4)
        for letter in "ABCDEF"[:programmes]:
            free = [c for c in range(877, 1080) if "Far" in mast or all(abs(c - t) > 1 for t in taken)]
            taken.append(channel := int(rng.choice(free)))
            cells = f"{mast}{letter},{channel / 10},{lat:.5f},{lon:.5f},{haat_m + 10},{haat_m},{power_kw:.3g}"
            lines.append(
                ",".join([cells, *(f"{loss_db:.0f}" * (loss_db > 0.5) for loss_db in pattern_db.tolist())])
            )
    return "\n".join(lines) + "\n"
