"""Lists of transmitters: the FCC's FM Query text, or a CSV from anywhere."""

import logging
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import lru_cache, partial
from pathlib import Path
from typing import TypeVar

from dateutil import parser as dates

from fmfix.files.datums import in_wgs84
from fmfix.files.list_columns import ALL, BEARINGS, HEIGHTS, LICENSED, POWERS, list_columns
from fmfix.files.site import BAND_MHZ
from fmfix.files.table import Row, Table, cells_of, read_table
from fmfix.files.text import degrees, number, pi_code, read_bytes, text_of
from fmfix.files.workbook import dbase_as_csv, is_dbase, is_zip, tables_in
from hardware.errors import InputError

log = logging.getLogger(__name__)

UNLICENSED = re.compile(
    r"app|cp|vac|rsv|use$|add$|del|off|inactive|plan|rezerw|propos|cancel|expir|silent|closed|unlic"
    r"|uchyl|cofni|wyga[sś]|revok|withdr|surrend|vago|vacant|libre|libero|frei|geplant|inactiv|inativ|caduc"
)
ON_AIR = re.compile(
    r"$|lic|on|act|ati|akt|att|op|in ?(use|op|betrieb|serv|eserc)|en ?(serv|op)"
    r"|vig|author|autor|grant|valid|yes|ok|live"
)
ON_AIR_BANNERS = ("OP", "TO", "O", "")  # ISED's: in operation, for good or for a time

EXAMPLE = "example"  # names the list that comes with fmfix
LIMIT_MB = 48  # the whole of the USA is about 11
ONE_TABLE = "into one CSV table with a row for each transmitter, and the columns name, frequency, lat and lon"
FOOT_M = 0.3048
Item = TypeVar("Item")


def is_licensed(row: Row) -> bool:
    status, banner = row[1].get("status", ""), row[1].get("banner", "OP")
    return not UNLICENSED.match(status.lower()) and banner.upper() in ON_AIR_BANNERS


def warn_of_unknown(path: Path, table: Table) -> None:
    statuses = Counter(cells.get("status", "") for _, cells in table.rows)
    if unknown := [s for s in statuses if not (ON_AIR.match(s.lower()) or UNLICENSED.match(s.lower()))]:
        log.warning(
            "%s: the status codes %s are unknown, so their records are taken to be on the air; delete the"
            " vacant and planned ones, or use plan --scan",
            path,
            ", ".join(f"{status[:20]} ({statuses[status]})" for status in unknown[:5]),
        )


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
    ground_m: float | None = None  # at the mast's foot, above sea level
    pattern_db: tuple[float, ...] = ()  # how much less it sends, in even steps clockwise from north
    facility: str = ""  # the same in a permit and its amendments, where the list tells
    groundless: bool = False  # the list gives the mast's own height, and not the ground's
    pi_codes: tuple[str, ...] = ()  # its own, and one that it switches to


class _OtherBand(ValueError):
    """National lists hold AM, DAB and television too."""


def _hertz(value: float) -> float:
    for unit_hz in (1e6, 1e3, 1.0):
        if BAND_MHZ[0] <= value * unit_hz / 1e6 <= BAND_MHZ[1]:
            return float(round(value * unit_hz))
    raise _OtherBand(f"the frequency {value:g} is outside the FM band")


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


def _coordinate(table: Table, row: Row, axis: str) -> float:
    text = table.text(row, axis)
    if found := re.fullmatch(r"([-NSEW]?) ?(\d{1,3})(\d\d)(\d\d(?:[.,]\d+)?) ?([NSEW]?)", text, re.I):
        text = f"{found[1]}{found[2]} {found[3]} {found[4]}{found[5]}"  # as DDMMSS
    if found := re.fullmatch(r"(\d{1,3})([NSEW])(\d\d)(\d\d(?:[.,]\d+)?)", text, re.I):
        text = f"{found[1]}{found[2]}{found[3]} {found[4]}"  # as the ITU writes them
    if axis == "lat":
        text = re.sub(r"^(\d\d?)E(?=\d\d\D)", r"\1N", text, flags=re.I)  # UKE writes E in latitudes too
    value = table.degrees((row[0], row[1] | {axis: text}), axis)
    return -abs(value) if axis == "lon" and "banner" in table.columns else value  # ISED counts west


def _optional(table: Table, row: Row, column: str, unit: str) -> float | None:
    text = row[1].get(column, "")
    if text.lower() in ("", "-", "na", "n/a"):
        return None
    if not table.decimal_comma and column in (*POWERS, *LICENSED):
        text = re.sub(r"^(\d+\.\d{3}),(\d{3})$", r"\1\2", text)  # Ofcom groups its decimals
    return table.number((row[0], {column: text}), column, unit)


def _power_kw(table: Table, row: Row, column: str) -> float | None:
    unit = column.split("_")[1]
    if (value := _optional(table, row, column, unit)) is None:
        return None
    return 10 ** (min(value, 99) / 10 - 3) if unit == "dbw" else value / 1e3 if unit == "w" else value


def _radiated(table: Table, row: Row) -> tuple[float | None, tuple[float, ...]]:
    """The power of the two polarizations together, and their joint pattern."""
    powers_kw = {int(c.endswith("_2")): kw for c in POWERS if (kw := _power_kw(table, row, c)) is not None}
    if not any(powers_kw.values()):
        powers_kw |= {run: kw for run, c in enumerate(LICENSED, 2) if (kw := _power_kw(table, row, c))}
    total_kw = sum(powers_kw.values()) if powers_kw else None
    if not total_kw or "loss_0_0" not in table.columns:
        return total_kw, ()
    shares = [0.0] * len(BEARINGS)
    for run, kw in powers_kw.items():
        listed = run if f"loss_{run}_0" in table.columns else 0
        for k, bearing in enumerate(BEARINGS):
            loss_db = min(abs(_optional(table, row, f"loss_{listed}_{bearing}", "db") or 0.0), 99)
            shares[k] += kw / total_kw * 10 ** (-loss_db / 10)
    pattern_db = tuple(round(-10 * math.log10(max(share, 1e-9)), 2) for share in shares)
    return total_kw, pattern_db if any(pattern_db) else ()


@lru_cache(maxsize=1 << 14)
def date_number(text: str, month_first: bool = False) -> int:
    """A permit's date as a number that sorts. Zero if it is no date."""
    if re.fullmatch(r"[3-6]\d{4}([.,]\d+)?", text):  # a spreadsheet's count of days
        return (datetime(1899, 12, 30) + timedelta(int(text[:5]))).toordinal()
    try:
        day_first = not (month_first or text[:4].isdecimal())
        return 0 if text.isdecimal() else dates.parse(text, dayfirst=day_first, ignoretz=True).toordinal()
    except (ValueError, OverflowError):
        return 0


def _month_comes_first(table: Table) -> bool | None:
    """Whether dates such as 03/01/2021 begin with the month. None if no date of the table shows it."""
    for _, cells in table.rows:
        found = re.match(r"(\d\d?)([-/.])(\d\d?)\2\d\d", cells.get("issued", ""))
        if found and (found[2] == "." or max(int(found[1]), int(found[3])) > 12):
            return int(found[3]) > 12
    return None


def _current(records: list[Record]) -> list[Record]:
    """Of the decisions on one facility only the latest holds, be it an amendment or a revocation."""
    latest: dict[object, Record] = {}
    for k, record in sorted(enumerate(records), key=lambda pair: pair[1].serial):
        latest[record.facility or k, record.frequency_hz] = record
    kept = set(map(id, latest.values()))
    return [record for record in records if id(record) in kept]


def _csv_record(table: Table, row: Row, month_first: bool) -> Record:
    frequency_hz, service = _hertz(table.number(row, "frequency", "mhz")), row[1].get("service", "").upper()
    height_m, haat_m, ground_m, mast_m = (
        value and value * (FOOT_M if re.search(r"(?<![a-z])(ft|feet)\b", table.columns[column], re.I) else 1)
        for column in HEIGHTS
        for value in [_optional(table, row, column, "m")]
    )
    if not height_m and ground_m is not None and (mast_m or ground_m):
        height_m = ground_m + (mast_m or 0.0)
    erp_kw, pattern_db = _radiated(table, row)
    return Record(
        row[1].get("name") or f"{frequency_hz / 1e6:g} MHz",
        frequency_hz,
        _coordinate(table, row, "lat"),
        _coordinate(table, row, "lon"),
        height_m,
        haat_m or (mast_m if ground_m is None else None),
        erp_kw,
        service if service in ("FS", "FB", "FX", "FL") else "FM",
        is_licensed(row),
        serial=date_number(row[1].get("issued", ""), month_first),
        ground_m=ground_m,
        facility=row[1].get("identifier", ""),
        groundless=height_m is None and mast_m is not None,
        pattern_db=pattern_db,
        pi_codes=tuple(filter(None, (pi_code(row[1].get(column, "")) for column in ("pi", "other_pi")))),
    )


def _readable(
    path: Path, rows: Iterable[tuple[int, Item]], parse: Callable[[tuple[int, Item]], Record]
) -> list[Record]:
    """A national list always has a few broken records. They are counted, and the first is named."""
    records, faults, others, first = [], 0, 0, f"{path}: has no records"
    for row in rows:
        try:
            records.append(parse(row))
        except _OtherBand as error:
            first = first if faults else f"{path}: line {row[0]}: {error}"
            others += 1
        except (ValueError, IndexError) as error:
            if not faults:
                cause = "the record is cut short" if isinstance(error, IndexError) else error
                first = str(error) if isinstance(error, InputError) else f"{path}: line {row[0]}: {cause}"
            faults += 1
    if faults >= len(records):
        raise InputError(f"{first} ({faults + others} lines cannot be read; check the columns)")
    if faults:
        log.warning("%s (%d such lines are left out)", first, faults)
    if others:
        log.info("%s: %d records outside the FM band are left out", path, others)
    return records


def read_list(path: Path, named: Mapping[str, str] | None = None, datum: str = "") -> list[Record]:
    """`named` gives, for some columns, the heading or the number that the user says it has.

    `datum` is that of the records that name none.
    """
    if path == Path(EXAMPLE) and not path.exists():
        path = Path(__file__).with_name("made-up-city.csv")
    raw = read_bytes(path, LIMIT_MB)
    if not is_zip(raw):
        return _records(path, raw, named, datum)
    # A regulator's workbook has a sheet for each band.
    tables, faults = tables_in(path, raw), []
    for name, content in sorted(
        tables, key=lambda table: not re.search(r"(?i)(?<![a-z])(fm|vhf|ukw)", table[0])
    ):
        try:
            records = _records(path, content, named, datum)
        except InputError as error:
            faults.append(error)
        else:
            log.info('%s: read "%s"', path, name)
            return records
    names = [name.rpartition("/")[2].lower() for name, _ in tables]
    if "facility.dat" in names:
        raise InputError(
            f"{path}: is the FCC's LMS database, whose tables are linked;"
            " use the text output of the FCC's FM Query"
        )
    if len(tables) > 1 and all("no header found" in str(fault) for fault in faults) and "." in names[0]:
        raise InputError(
            f"{path}: holds {len(tables)} linked tables, and none has all that is needed;"
            f" join them {ONE_TABLE}"
        )
    raise faults[0]


def _records(path: Path, raw: bytes, named: Mapping[str, str] | None, datum: str) -> list[Record]:
    text = dbase_as_csv(path, raw) if is_dbase(raw) else text_of(path, raw)
    if found := re.match(r"\s*(?:(<\?xml|<\w[^>]*>)|[\[{]\s*[\[{\"])", text):
        raise InputError(
            f"{path}: is {'XML' if found[1] else 'JSON'}, which plan does not read; convert it {ONE_TABLE}"
        )
    if re.match(r".*\|\^\|\n", text):
        raise InputError(
            f"{path}: is a table of the FCC's LMS database; use the text output of the FCC's FM Query"
        )
    if found := re.search(r"\d *MHz[ \"]*([|;,\t])[ \"]*F[A-Z][ \"]*\1[ \"]*\d{3}\b", text[:100_000], re.I):
        # Its own form has no quoting, and a licensee's name may hold a quotation mark.
        rows = cells_of(path, text.replace('"', "") if found[1] == "|" else text, found[1])
        records = _readable(
            path,
            (row for row in rows if "mhz" in "".join(row[1][1:3]).lower() and len(row[1]) > 2),
            _fcc_record,
        )
        return _on_wgs84(path, records, [""] * len(records), datum)
    named = named or {}
    needs = [("frequency", "lat", "lon", *named)]
    numeric = ("frequency", "lat", "lon", *HEIGHTS, *POWERS)
    remedy = ", or give their headings as in --columns frequency=QRG,lat=Y,lon=X"
    if named:
        remedy = ", or check the headings in --columns"
    table = read_table(path, text, partial(list_columns, named=named), needs, numeric, remedy)
    taken = (f'{c.removesuffix("_2")} from "{table.columns[c]}"' for c in ALL if c in table.columns)
    log.info("%s: took %s", path, ", ".join(taken))
    datums, serials, month_first = [], [], _month_comes_first(table)

    def parse(row: Row) -> Record:
        record = _csv_record(table, row, bool(month_first))
        serials.append(date_number(row[1].get("issued", ""), month_first=True))
        # In German, Dutch and Czech lists, "Datum" heads a date.
        datums.append("" if date_number(own := row[1].get("datum", "")) else own)
        return record

    records = _readable(path, table.rows, parse)
    warn_of_unknown(path, table)
    if month_first is None:
        _warn_of_dates(path, records, serials)
    return _current(_on_wgs84(path, records, datums, datum))


def _warn_of_dates(path: Path, records: list[Record], month_first_serials: list[int]) -> None:
    other = [replace(r, serial=serial) for r, serial in zip(records, month_first_serials, strict=True)]
    if {replace(r, serial=0) for r in _current(records)} != {replace(r, serial=0) for r in _current(other)}:
        log.warning(
            "%s: its dates were read with the day first, which decides which permit holds; if the month comes"
            " first, write them as 2021-03-01",
            path,
        )


def _on_wgs84(path: Path, records: list[Record], datums: list[str], given: str) -> list[Record]:
    places = in_wgs84(path, [(r.lat, r.lon, own) for r, own in zip(records, datums, strict=True)], given)
    return [replace(r, lat=lat, lon=lon) for r, (lat, lon) in zip(records, places, strict=True)]
