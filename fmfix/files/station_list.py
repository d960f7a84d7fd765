"""Lists of transmitters: the FCC's FM Query text, or a CSV from anywhere."""

import logging
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from fmfix.files.site import BAND_MHZ
from fmfix.files.table import Row, Table, cells_of, read_table
from fmfix.files.text import degrees, number, read_text
from hardware.errors import InputError

log = logging.getLogger(__name__)

LIMIT_MB = 48  # the whole of the USA is about 11
UNLICENSED = re.compile(
    r"app|cp|vac|rsv|use$|add$|del|off|inactive|plan|propos|cancel|expir|silent|closed|unlic"
)
COLUMNS = {
    "name": "call callsign station stationname transmitter site sitename programme program",
    "frequency": (
        "freq frequencymhz freqmhz mhz frequencykhz freqkhz frequencyhz frequenz fréquence frecuencia"
    ),
    "lat": "latitude latdeg latd latdegrees latitudedeg latitudedegrees latitudedms",
    "lon": "longitude long lng londeg lond londegrees longitudedeg longitudedegrees longitudedms",
    **{
        f"{axis}_{part}": " ".join(axis + word for word in words)
        for axis in ("lat", "lon")
        for part, words in (
            ("min", ("m", "minutes")),
            ("sec", ("s", "seconds")),
            ("side", ("dir", "direction", "ns", "ew")),
        )
    },
    "height_m": "height amsl amslm altitude altitudem antennaheight antennaheightm",
    "haat_m": "haat",
    "erp_kw": "erp power powerkw kw",
    "erp_w": "powerw watts",
    "status": "",
    "service": "",
}
Item = TypeVar("Item")


@dataclass(frozen=True, slots=True)
class Record:
    name: str
    frequency_hz: float
    lat: float
    lon: float
    height_m: float | None = None  # of the antenna, above sea level
    haat_m: float | None = None  # above the average terrain
    erp_kw: float | None = None
    service: str = "FM"  # the FCC's codes
    licensed: bool = True
    serial: int = 0  # higher is newer


def _hertz(value: float) -> float:
    for unit_hz in (1e6, 1e3, 1.0):
        if BAND_MHZ[0] <= value * unit_hz / 1e6 <= BAND_MHZ[1]:
            return float(round(value * unit_hz))
    raise ValueError(f"the frequency {value:g} is outside the FM band")


def _fcc_record(row: tuple[int, list[str]]) -> Record:
    f = row[1][1:] if "mhz" in row[1][2].lower() else row[1]  # a line opens with the separator

    def largest(*places: int) -> float | None:
        """Of the two polarizations. An unused one reads 0 or -."""
        values = (number(text) for k in places if (text := f[k].lower().rstrip("kwm ")) not in ("", "-"))
        return max(filter(None, values), default=None)

    lat, lon = degrees(" ".join(f[18:22]), "lat"), degrees(" ".join(f[22:26]), "lon")
    serial = int(f[36]) if len(f) > 36 and f[36].isdecimal() else 0
    frequency_hz = _hertz(number(f[1].lower().removesuffix("mhz")))
    return Record(
        f[0],
        frequency_hz,
        lat,
        lon,
        largest(30, 31),
        largest(15, 16),
        largest(13, 14),
        f[2].upper(),
        f[8].upper() == "LIC",
        serial,
    )


def _csv_record(table: Table, row: Row) -> Record:
    def optional(column: str, unit: str) -> float | None:
        return (
            table.number(row, column, unit)
            if row[1].get(column, "").lower() not in ("", "-", "na", "n/a")
            else None
        )

    frequency_hz = _hertz(table.number(row, "frequency", "mhz"))
    erp_w, service = optional("erp_w", "w"), row[1].get("service", "").upper()
    return Record(
        row[1].get("name") or f"{frequency_hz / 1e6:g} MHz",
        frequency_hz,
        table.degrees(row, "lat"),
        table.degrees(row, "lon"),
        optional("height_m", "m"),
        optional("haat_m", "m"),
        optional("erp_kw", "kw") if erp_w is None else erp_w / 1e3,
        service if service in ("FS", "FB", "FX", "FL") else "FM",
        not UNLICENSED.match(row[1].get("status", "").lower()),
    )


def _readable(
    path: Path, rows: Iterable[tuple[int, Item]], parse: Callable[[tuple[int, Item]], Record]
) -> list[Record]:
    """A national list always has a few broken records. They are counted, and the first is named."""
    records, faults, first = [], 0, f"{path}: has no records"
    for row in rows:
        try:
            records.append(parse(row))
        except (ValueError, IndexError) as error:
            if not faults:
                cause = "the record is cut short" if isinstance(error, IndexError) else error
                first = str(error) if isinstance(error, InputError) else f"{path}: line {row[0]}: {cause}"
            faults += 1
    if faults >= len(records):
        raise InputError(f"{first} ({faults} lines cannot be read; check the columns)")
    if faults:
        log.warning("%s (%d such lines are left out)", first, faults)
    return records


def read_list(path: Path) -> list[Record]:
    text = read_text(path, LIMIT_MB)
    if found := re.search(r"\d *MHz[ \"]*([|;,\t])[ \"]*F[A-Z][ \"]*\1[ \"]*\d{3}\b", text[:100_000], re.I):
        # Its own form has no quoting, and a licensee's name may hold a quotation mark.
        rows = cells_of(path, text.replace('"', "") if found[1] == "|" else text, found[1])
        return _readable(
            path,
            (row for row in rows if "mhz" in "".join(row[1][1:3]).lower() and len(row[1]) > 2),
            _fcc_record,
        )
    table = read_table(
        path,
        text,
        COLUMNS,
        [("frequency", "lat", "lon")],
        ("frequency", "lat", "lon", "height_m", "haat_m", "erp_kw", "erp_w"),
    )
    return _readable(path, table.rows, lambda row: _csv_record(table, row))
